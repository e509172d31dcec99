"""The head of a GGUF file.

The `gguf` package builds a whole vocabulary before it tells anything, which takes seconds.
"""

import math
import os
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, BinaryIO, TypeVar

_P = TypeVar("_P", bound=PurePath)
MAGIC = b"GGUF"
PART = re.compile(r"-(\d{5})-of-(\d{5})(?=\.gguf$)", re.IGNORECASE)
_FORMATS = dict(zip((0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12), "BbHhIif?Qqd", strict=True))
_UINT32, _STRING, _ARRAY, _UINT64 = 4, 8, 9, 10
_MOST_KEYS, _MOST_TENSORS, _MOST_DIMENSIONS = 1000, 10**5, 8
_MOST_ITEMS_KEPT, _MOST_STRINGS = 1024, 2**22
_MOST_TEXT_KEPT, _LONGEST_NAME, _LONGEST_STRING = 4 * 2**20, 2**16, 2**26
_STEP = 2**20
_MALFORMED = (KeyError, TypeError, ValueError, ZeroDivisionError, OverflowError)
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


@dataclass
class Head:
    metadata: dict[str, Any] = field(default_factory=dict)
    """Long arrays are empty."""
    stops_at_vocabulary: bool = False
    """Then nothing below is known."""
    least_size: int | None = None
    """How long the file must at least be. None if that cannot be told."""
    parameters: int = 0
    tensor_groups: set[str] = field(default_factory=set)
    """How its tensors' names begin, as in `token_embd` or `blk.0`."""


def read(path: Path, *, past_vocabulary: bool = True) -> Head:
    """Empty if it is no GGUF. Raises `OSError`."""
    head = Head()
    with path.open("rb") as file:
        try:
            if MAGIC.startswith(file.read(4)):
                _Reader(file, head).read(past_vocabulary)
        except struct.error:  # It ends inside its head.
            head.least_size = os.fstat(file.fileno()).st_size + 1
        except _MALFORMED:
            pass
    return head


def parts_of(path: _P) -> list[_P]:
    """All the files of a model, given its first."""
    if not (part := PART.search(path.name)):
        return [path]
    numbers = range(1, int(part[2]) + 1)
    return [path.with_name(PART.sub(f"-{n:05}-of-{part[2]}", path.name)) for n in numbers]


class _Reader:
    def __init__(self, file: BinaryIO, head: Head) -> None:
        self._file, self._head = file, head
        self._size = os.fstat(file.fileno()).st_size
        self._room, self._strings_left = _MOST_TEXT_KEPT, _MOST_STRINGS

    def read(self, past_vocabulary: bool) -> None:
        head, (version, tensors, keys) = self._head, self._unpack("IQQ")
        if version not in (2, 3) or tensors > _MOST_TENSORS or keys > _MOST_KEYS:
            raise ValueError("not as we know it")
        for _ in range(keys):
            key, kind = self._text(_LONGEST_NAME), self._value(_UINT32)
            if kind != _ARRAY:
                head.metadata[key] = self._value(kind)
                continue
            kind, count = self._unpack("IQ")
            if count <= _MOST_ITEMS_KEPT:
                head.metadata[key] = [self._value(kind) for _ in range(count)]
            elif past_vocabulary:
                head.metadata[key] = []
                self._skip(kind, count)
            else:
                head.stops_at_vocabulary = True
                return
        end = max((self._end_of_a_tensor() for _ in range(tensors)), default=0)
        alignment = int(head.metadata.get("general.alignment", 32)) if tensors else 1
        head.least_size = -(-self._file.tell() // alignment) * alignment + end

    def _end_of_a_tensor(self) -> int:
        first, second, *_ = f"{self._text(_LONGEST_NAME)}.".split(".", 2)
        self._head.tensor_groups.add(f"blk.{second}" if first == "blk" else first)
        dimensions = min(self._value(_UINT32), _MOST_DIMENSIONS)
        *shape, kind, offset = self._unpack(f"{dimensions}QIQ")
        self._head.parameters += math.prod(shape)
        numbers, size = BLOCKS.get(kind, (math.prod(shape), 1))
        return int(offset + math.prod(shape) // numbers * size)

    def _value(self, kind: int) -> Any:
        return self._text(_LONGEST_STRING) if kind == _STRING else self._unpack(_FORMATS[kind])[0]

    def _text(self, longest: int) -> str:
        """Empty once too much has been kept."""
        if (length := self._value(_UINT64)) > longest:
            raise ValueError("implausible length")
        if length > self._room:
            self._file.seek(length, os.SEEK_CUR)
            return ""
        self._room -= length * (length > 100)
        return self._file.read(length).decode(errors="replace")

    def _skip(self, kind: int, count: int) -> None:
        if kind != _STRING:
            self._seek(self._file.tell() + count * struct.calcsize(_FORMATS[kind]))
            return
        self._strings_left -= count
        if self._strings_left < 0:
            raise ValueError("implausible vocabulary")
        length_at = struct.Struct("<Q").unpack_from
        while count:
            start, data = self._file.tell(), self._file.read(_STEP)
            at, last = 0, max(len(data) - 8, 0)
            while count and at <= last:
                at += 8 + length_at(data, at)[0]
                count -= 1
            self._seek(start + at)

    def _seek(self, position: int) -> None:
        if position > self._size + _LONGEST_STRING:
            raise ValueError("implausible length")
        self._file.seek(position)

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(f"<{layout}", self._file.read(struct.calcsize(f"<{layout}")))
