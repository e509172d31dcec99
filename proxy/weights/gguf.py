"""The few facts that we need from the head of a GGUF file.

The `gguf` package builds a whole vocabulary before it tells anything, which takes seconds.
"""

import math
import os
import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

MAGIC = b"GGUF"
PART = re.compile(r"-(\d{5})-of-(\d{5})(?=\.gguf$)", re.IGNORECASE)
_FORMATS = dict(zip((0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12), "BbHhIif?Qqd", strict=True))
_UINT32, _STRING, _ARRAY, _UINT64 = 4, 8, 9, 10
_MOST_KEYS, _MOST_TENSORS, _MOST_DIMENSIONS = 1000, 10**5, 8
_LONGEST_VALUE = 2**20
_LONGEST_HEADER, _STEP = 32 * 2**20, 2**20
_TEMPLATE_KEY = struct.pack("<Q23sI", 23, b"tokenizer.chat_template", _STRING)
POOLS_BY_RANK = 4
_MALFORMED = (KeyError, TypeError, ValueError, RecursionError, ZeroDivisionError, OverflowError)
# For each of ggml's types, the numbers in a block and its bytes.
BLOCKS = {
    0: (1, 4),
    1: (1, 2),
    24: (1, 1),
    25: (1, 2),
    26: (1, 4),
    27: (1, 8),
    28: (1, 8),
    30: (1, 2),
    2: (32, 18),
    3: (32, 20),
    6: (32, 22),
    7: (32, 24),
    8: (32, 34),
    20: (32, 18),
    39: (32, 17),
    10: (256, 84),
    11: (256, 110),
    12: (256, 144),
    13: (256, 176),
    14: (256, 210),
    16: (256, 66),
    17: (256, 74),
    18: (256, 98),
    19: (256, 50),
    21: (256, 110),
    22: (256, 82),
    23: (256, 136),
    29: (256, 56),
    34: (256, 54),
    35: (256, 66),
    40: (64, 36),
    41: (128, 18),
}


def read_header(path: Path) -> dict[str, Any]:
    """The keys ahead of the tokenizer, less the architecture's prefix. Empty if it is no GGUF."""
    found: dict[str, Any] = {}
    try:
        with path.open("rb") as file:
            magic, _version, _tensors, keys = struct.unpack("<4sIQQ", file.read(24))
            for _ in range(min(keys, _MOST_KEYS) if magic == MAGIC else 0):
                key = _read(file, _STRING)
                if key.startswith("tokenizer.") and "block_count" in found:
                    break
                prefix = f"{found.get('general.architecture')}."
                found[key.removeprefix(prefix)] = _read(file, _read(file, _UINT32))
    except (OSError, struct.error, *_MALFORMED):
        pass
    return found


def embeds(header: dict[str, Any]) -> bool:
    return bool(header.get("pooling_type")) or header.get("attention.causal") is False


def chat_template(path: Path) -> str:
    """It follows the vocabulary, which is searched far sooner than it is parsed."""
    with suppress(OSError, struct.error, ValueError), path.open("rb") as file:
        for start in range(0, _LONGEST_HEADER, _STEP):
            file.seek(start)
            if (at := file.read(_STEP + len(_TEMPLATE_KEY)).find(_TEMPLATE_KEY)) >= 0:
                file.seek(start + at + len(_TEMPLATE_KEY))
                return str(_read(file, _STRING))
    return ""


def least_size(path: Path) -> int | None:
    """How long the file must at least be, by its own header. None if that cannot be told."""
    with path.open("rb") as file:
        if not MAGIC.startswith(file.read(4)):
            return None
        try:
            return _end_of_tensors(file)
        except struct.error:  # It ends inside its header.
            return os.fstat(file.fileno()).st_size + 1
        except _MALFORMED:
            return None


def parts_of(path: Path) -> list[Path]:
    """All the files of a model, given its first."""
    if not (part := PART.search(path.name)):
        return [path]
    numbers = range(1, int(part[2]) + 1)
    return [path.with_name(PART.sub(f"-{n:05}-of-{part[2]}", path.name)) for n in numbers]


def _end_of_tensors(file: BinaryIO) -> int:
    version, tensors, keys = struct.unpack("<IQQ", file.read(20))
    if version not in (2, 3) or tensors > _MOST_TENSORS or keys > _MOST_KEYS:
        raise ValueError("not as we know it")
    alignment, end = 32, 0
    for _ in range(keys):
        key, kind = _read(file, _STRING), _read(file, _UINT32)
        if key == "general.alignment":
            alignment = _read(file, kind)
        else:
            _skip(file, kind)
    for _ in range(tensors):
        _skip(file, _STRING)
        dimensions = min(_read(file, _UINT32), _MOST_DIMENSIONS)
        *shape, kind, offset = struct.unpack(f"<{dimensions}QIQ", file.read(8 * dimensions + 12))
        numbers, size = BLOCKS.get(kind, (math.prod(shape), 1))
        end = max(end, offset + math.prod(shape) // numbers * size)
    return -(-file.tell() // alignment) * alignment + end if tensors else file.tell()


def _skip(file: BinaryIO, kind: int) -> None:
    count = 1
    if kind == _ARRAY:
        kind, count = struct.unpack("<IQ", file.read(12))
    if kind != _STRING:
        file.seek(count * struct.calcsize(_FORMATS[kind]), os.SEEK_CUR)
        return
    length_in = struct.Struct("<Q").unpack
    for _ in range(_plausible(count)):
        file.seek(_plausible(length_in(file.read(8))[0], 64 * _LONGEST_VALUE), os.SEEK_CUR)


def _read(file: BinaryIO, kind: int) -> Any:
    if kind in _FORMATS:
        layout = f"<{_FORMATS[kind]}"
        return struct.unpack(layout, file.read(struct.calcsize(layout)))[0]
    item = _read(file, _UINT32) if kind == _ARRAY else None
    length = _plausible(_read(file, _UINT64))
    if item is None:
        return file.read(length).decode(errors="replace")
    return [_read(file, item) for _ in range(length)]


def _plausible(length: int, most: int = _LONGEST_VALUE) -> int:
    if length > most:
        raise ValueError("implausible length")
    return length
