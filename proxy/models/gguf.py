"""Reading the header of a GGUF file.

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
"""This matches a part's number, and the count of parts, in the name of a split model's file."""

# GGUF gives the type of each value as a number.
_UINT32 = 4
_STRING = 8
_ARRAY = 9
_UINT64 = 10
_STRUCT_FORMATS = {
    0: "B",
    1: "b",
    2: "H",
    3: "h",
    _UINT32: "I",
    5: "i",
    6: "f",
    7: "?",
    _UINT64: "Q",
    11: "q",
    12: "d",
}

# These limits keep a damaged file from taking much time or memory.
_MOST_KEYS = 2**16
_MOST_TENSORS = 10**5
_MOST_DIMENSIONS = 8
_MOST_ITEMS_KEPT = 1024
_MOST_ITEMS_IN_ALL = 2**20
_MOST_STRINGS_SKIPPED = 2**22
_MOST_TEXT_KEPT = 4 * 2**20
_LONGEST_UNCOUNTED_TEXT = 100
_LONGEST_NAME = 2**16
_LONGEST_STRING = 2**26

_CHUNK_SIZE = 2**20
_MALFORMED = (KeyError, TypeError, ValueError, ZeroDivisionError, OverflowError)

# For each of ggml's tensor types, this gives how many numbers a block holds, and its bytes.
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
class GgufHeader:
    """What a GGUF file says before the data of its tensors begins."""

    metadata: dict[str, Any] = field(default_factory=dict)
    """Long arrays, such as the vocabulary, are left empty."""
    tensor_count: int = 0
    fault: str = ""
    """This says why the header of a GGUF file could not be read to its end."""
    stops_at_vocabulary: bool = False
    """If reading stopped at the first long array, the fields below are not known."""
    least_size: int | None = None
    """The file must be at least this long. It is None if that cannot be told."""
    parameters: int = 0
    tensor_groups: set[str] = field(default_factory=set)
    """These are the beginnings of its tensors' names, such as `token_embd` or `blk.0`."""


def read(path: Path, *, past_vocabulary: bool = True) -> GgufHeader:
    """Read as much of a file's header as makes sense, which is nothing if it is no GGUF file.

    Raises `OSError`.
    """
    header = GgufHeader()
    with path.open("rb") as file:
        try:
            if MAGIC.startswith(file.read(4)):  # A download may have stopped even within these.
                _HeaderReader(file, header).read(past_vocabulary)
        except struct.error:  # The file ends inside its header.
            header.least_size = os.fstat(file.fileno()).st_size + 1
        except _Unreadable as fault:
            header.fault = str(fault)
        except _MALFORMED:
            header.fault = "its GGUF header is damaged; fetch it again"
    return header


def parts_of(path: _P) -> list[_P]:
    """List all the files of a model, given its first."""
    part = PART.search(path.name)
    if not part:
        return [path]
    count = part[2]
    return [
        path.with_name(PART.sub(f"-{number:05}-of-{count}", path.name))
        for number in range(1, int(count) + 1)
    ]


class _Unreadable(Exception):
    """A header is of a form that is not read, for the reason in the message."""


def _check_version(version: int) -> None:
    """Raise `_Unreadable` unless llama.cpp reads this version of the format."""
    if version in (2, 3):
        return
    if version == 1:
        raise _Unreadable("it is GGUF version 1, which llama.cpp no longer reads; get a newer file")
    if version in (1 << 24, 2 << 24, 3 << 24):
        raise _Unreadable("it is a big-endian GGUF file; get the little-endian one")
    raise _Unreadable(f"its GGUF version is {version}, and swapyard reads only 2 and 3")


def _check_count(count: int, most: int, things: str) -> None:
    if count > most:
        raise _Unreadable(f"its header claims {count:,} {things}, and swapyard reads only {most:,}")


class _HeaderReader:
    """Fills in a `GgufHeader` as it reads, so that what was read before an error is kept."""

    def __init__(self, file: BinaryIO, header: GgufHeader) -> None:
        self._file = file
        self._header = header
        self._file_size = os.fstat(file.fileno()).st_size
        self._text_left = _MOST_TEXT_KEPT
        self._strings_left = _MOST_STRINGS_SKIPPED
        self._items_kept = 0

    def read(self, past_vocabulary: bool) -> None:
        """Read all that follows the magic bytes: the counts, the metadata and the tensors' list."""
        version, tensor_count, key_count = self._unpack("IQQ")
        _check_version(version)
        _check_count(tensor_count, _MOST_TENSORS, "tensors")
        _check_count(key_count, _MOST_KEYS, "keys")
        self._header.tensor_count = tensor_count
        self._read_metadata(key_count, past_vocabulary)
        if not self._header.stops_at_vocabulary:
            self._read_tensor_list(tensor_count)

    def _read_metadata(self, key_count: int, past_vocabulary: bool) -> None:
        """Read the keys and their values. A long array is skipped, or else ends the reading."""
        metadata = self._header.metadata
        for _ in range(key_count):
            key = self._read_string(_LONGEST_NAME)
            value_type = self._read_value(_UINT32)
            if value_type != _ARRAY:
                metadata[key] = self._read_value(value_type)
                continue
            item_type, count = self._unpack("IQ")
            if count <= _MOST_ITEMS_KEPT:
                self._items_kept += count
                _check_count(self._items_kept, _MOST_ITEMS_IN_ALL, "values")
                metadata[key] = [self._read_value(item_type) for _ in range(count)]
            elif past_vocabulary:
                metadata[key] = []
                self._skip_array(item_type, count)
            else:
                self._header.stops_at_vocabulary = True
                return

    def _read_tensor_list(self, count: int) -> None:
        """Read the description of each tensor, and work out how long the file must be."""
        if not count:
            self._header.least_size = self._file.tell()
            return
        data_size = max(self._read_tensor() for _ in range(count))
        alignment = int(self._header.metadata.get("general.alignment", 32))
        padding = -self._file.tell() % alignment
        self._header.least_size = self._file.tell() + padding + data_size

    def _read_tensor(self) -> int:
        """Note one tensor's group and parameters, and give the offset at which its data ends."""
        group, _, rest = self._read_string(_LONGEST_NAME).partition(".")
        if group == "blk":
            layer = rest.partition(".")[0]
            group = f"blk.{layer}"
        self._header.tensor_groups.add(group)
        dimensions = min(self._read_value(_UINT32), _MOST_DIMENSIONS)
        *shape, tensor_type, offset = self._unpack(f"{dimensions}QIQ")
        numbers = math.prod(shape)
        self._header.parameters += numbers
        # A tensor of an unknown type takes at least one byte.
        numbers_per_block, block_size = BLOCKS.get(tensor_type, (numbers or 1, 1))
        return int(offset + numbers // numbers_per_block * block_size)

    def _read_value(self, value_type: int) -> Any:
        if value_type == _STRING:
            return self._read_string(_LONGEST_STRING)
        return self._unpack(_STRUCT_FORMATS[value_type])[0]

    def _read_string(self, longest: int) -> str:
        """Read a string, or skip it and give an empty one if too much text would be kept."""
        length = self._read_value(_UINT64)
        if length > longest:
            raise ValueError("implausible length")
        if length > self._text_left:
            self._file.seek(length, os.SEEK_CUR)
            return ""
        if length > _LONGEST_UNCOUNTED_TEXT:
            self._text_left -= length
        return self._file.read(length).decode(errors="replace")

    def _skip_array(self, item_type: int, count: int) -> None:
        if item_type == _STRING:
            self._skip_strings(count)
        else:
            self._seek(self._file.tell() + count * struct.calcsize(_STRUCT_FORMATS[item_type]))

    def _skip_strings(self, count: int) -> None:
        """Move past `count` strings, each of which begins with its length in 8 bytes.

        The file is read in large chunks, as a call for each word of a vocabulary would be slow.
        """
        self._strings_left -= count
        if self._strings_left < 0:
            raise ValueError("implausible vocabulary")
        length_at = struct.Struct("<Q").unpack_from
        while count:
            start = self._file.tell()
            chunk = self._file.read(_CHUNK_SIZE)
            offset = 0
            last_offset = max(len(chunk) - 8, 0)
            while count and offset <= last_offset:
                offset += 8 + length_at(chunk, offset)[0]
                count -= 1
            self._seek(start + offset)

    def _seek(self, position: int) -> None:
        """Move to a position, unless it lies implausibly far beyond the end of the file."""
        if position > self._file_size + _LONGEST_STRING:
            raise ValueError("implausible length")
        self._file.seek(position)

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        """Read little-endian numbers in a `struct` layout. Raises `struct.error` if cut short."""
        return struct.unpack(f"<{layout}", self._file.read(struct.calcsize(f"<{layout}")))
