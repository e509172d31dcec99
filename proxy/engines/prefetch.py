"""A waiting model's weights, read into the page cache while the others drain."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from proxy.config import ModelSpec
from proxy.machine import disk
from proxy.machine.hardware.memory import free_ram
from proxy.models.files import weight_files_in_time

_STEP = 16 * 2**20
_SHARE_OF_FREE_RAM = 0.8
_LONGEST_STEP = 10.0


async def prefetch(spec: ModelSpec, running: list[ModelSpec], wanted: Callable[[], object]) -> None:
    """Read a model's weights for as long as `wanted` says so, if they fit into free RAM."""
    with suppress(OSError):
        buffer = bytearray(_STEP)
        for path in await disk.run(_files_that_fit, spec, running):
            offset = 0
            while wanted():
                step = partial(_read, path, offset, buffer)
                count = await disk.shared(("prefetch", path), step, _LONGEST_STEP)
                if not count:
                    break
                offset += count


def _files_that_fit(spec: ModelSpec, running: Iterable[ModelSpec]) -> list[Path]:
    """List a model's weights, or nothing if they do not fit beside those of the running models."""
    files = weight_files_in_time(spec)
    # Running engines map their weights, which the system counts as free and we must not push out.
    mapped: dict[Path, int] = {}
    for other in running:
        mapped |= weight_files_in_time(other)
    free = free_ram() - sum(mapped.values())
    return list(files) if sum(files.values()) <= free * _SHARE_OF_FREE_RAM else []


def _read(path: Path, offset: int, buffer: bytearray) -> int:
    """Read one piece of a file into `buffer`, and give its size."""
    with path.open("rb", buffering=0) as file:
        file.seek(offset)
        return file.readinto(buffer) or 0
