"""Reading a model's weights into the page cache, before its engine asks for them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from proxy.config import ModelSpec
from proxy.machine import disk
from proxy.machine.system import system
from proxy.models.files import weight_files_in_time

_STEP = 64 * 2**20
_LONGEST_STEP = 10.0


async def files_to_read(spec: ModelSpec) -> dict[Path, int]:
    """Give the size of each of a model's files that its engine will read through the page cache."""
    if not spec.backend.uses_the_page_cache:
        return {}
    return await disk.run(weight_files_in_time, spec)


async def prefetch(
    files: dict[Path, int], start: int, end: int, is_wanted: Callable[[], bool]
) -> int:
    """Read from `start` to `end` in some files, taken as one, and give how far that came.

    It goes in the engine's own order, and stops once it is no longer wanted. Raises `OSError`.
    """
    position = start
    file_start = 0
    for path, size in files.items():
        file_end = min(file_start + size, end)
        while position < file_end:
            if not is_wanted():
                return position
            length = min(_STEP, file_end - position)
            step = partial(_read, path, position - file_start, length)
            await disk.shared(("prefetch", path), step, _LONGEST_STEP)
            position += length
        file_start += size
    return position


def _read(path: Path, offset: int, length: int) -> None:
    """Bring a piece of a file into the page cache."""
    with path.open("rb", buffering=0) as file:
        if system.cache_without_copying(file.fileno(), offset, length):
            return
        buffer = bytearray(min(length, _STEP // 16))
        file.seek(offset)
        while file.tell() < offset + length and file.readinto(buffer):
            pass
