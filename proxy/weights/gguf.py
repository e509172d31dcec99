"""The few facts that we need from the head of a GGUF file.

The `gguf` package parses a whole vocabulary before it tells anything, which takes seconds.
"""

import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

_FORMATS = dict(zip((0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12), "BbHhIif?Qqd", strict=True))
_STRING, _ARRAY = 8, 9
_MOST_KEYS = 1000
_LONGEST_VALUE = 2**20
PART = re.compile(r"-(\d{5})-of-(\d{5})(?=\.gguf$)", re.IGNORECASE)


def read_header(path: Path) -> dict[str, Any]:
    """The keys ahead of the tokenizer, less the architecture's prefix. Empty if it is no GGUF."""
    found: dict[str, Any] = {}
    try:
        with path.open("rb") as file:
            magic, _version, _tensors, keys = struct.unpack("<4sIQQ", file.read(24))
            for _ in range(min(keys, _MOST_KEYS) if magic == b"GGUF" else 0):
                key = _read(file, _STRING)
                if key.startswith("tokenizer.") and "block_count" in found:
                    break
                prefix = f"{found.get('general.architecture')}."
                found[key.removeprefix(prefix)] = _read(file, _read(file, 4))
    except (OSError, KeyError, ValueError, RecursionError, struct.error):
        pass
    return found


def parts_of(path: Path) -> list[Path]:
    """All the files of a model, given its first."""
    if not (part := PART.search(path.name)):
        return [path]
    numbers = range(1, int(part[2]) + 1)
    return [path.with_name(PART.sub(f"-{n:05}-of-{part[2]}", path.name)) for n in numbers]


def _read(file: BinaryIO, kind: int) -> Any:
    if kind in _FORMATS:
        layout = f"<{_FORMATS[kind]}"
        return struct.unpack(layout, file.read(struct.calcsize(layout)))[0]
    item = _read(file, 4) if kind == _ARRAY else None
    length = _read(file, 10)
    if length > _LONGEST_VALUE:
        raise ValueError("implausible length")
    if item is None:
        return file.read(length).decode(errors="replace")
    return [_read(file, item) for _ in range(length)]
