"""A prompt's beginnings, as checksums. Two prompts share as much text as they share of these."""

import zlib
from collections.abc import Iterator
from functools import cache
from typing import Any

import msgspec

from proxy.core.json_text import decode

_LEAST_STEP, _FINENESS = 64, 50
_MOST_REWRITTEN = 8192
_NO_PART_OF_THE_TEXT = ("cache_control", "type")


class Prefix(msgspec.Struct, frozen=True):
    marks: tuple[int, ...]
    turns: int
    opening: int = 0
    """A checksum of the user's first message."""

    @property
    def size(self) -> int:
        return _length_of(len(self.marks))

    def shared_with(self, other: "Prefix") -> int:
        """In bytes."""
        pairs = enumerate(zip(self.marks, other.marks, strict=False))
        whole = min(len(self.marks), len(other.marks))
        return _length_of(next((n for n, (ours, theirs) in pairs if ours != theirs), whole))

    def goes_on_in(self, later: "Prefix") -> bool:
        """Front ends rewrite the end of an earlier turn, as when they drop what they retrieved."""
        lost, size = self.size - self.shared_with(later), self.size
        is_later = later.turns > self.turns and later.opening == self.opening
        return not lost or (is_later and lost <= min(size / 4, _MOST_REWRITTEN))


class _Prompt(msgspec.Struct):
    """In the order in which templates put them."""

    system: Any = None
    instructions: Any = None
    tools: Any = None
    messages: Any = None
    input: Any = None
    input_extra: Any = None
    input_prefix: Any = None
    prompt: Any = None


_PROMPT = msgspec.json.Decoder(_Prompt)


def prefix_of(body: bytes) -> Prefix:
    try:
        prompt = decode(body, _PROMPT)
        text = memoryview(
            "\0".join(_texts(msgspec.structs.astuple(prompt))).encode(errors="replace")
        )
    except (ValueError, RecursionError):
        return Prefix((), 0)
    marks, mark, start = [], 0, 0
    while (end := _next_cut(start)) <= len(text):
        marks.append(mark := zlib.crc32(text[start:end], mark))
        start = end
    turns = prompt.messages or prompt.input
    turns = turns if isinstance(turns, list) else []
    first = next((t for t in turns if isinstance(t, dict) and t.get("role") == "user"), None)
    opening = zlib.crc32("".join(_texts(first)).encode(errors="replace"))
    return Prefix(tuple(marks), len(turns), opening)


def _texts(value: Any) -> Iterator[str]:
    """A client may send the same message as a string in one turn and as parts in the next."""
    if isinstance(value, dict):
        value = [item for name, item in sorted(value.items()) if name not in _NO_PART_OF_THE_TEXT]
    if isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)
    elif value is not None:
        yield str(value)


def _next_cut(start: int) -> int:
    return start + max(_LEAST_STEP, start // _FINENESS)


@cache
def _length_of(marks: int) -> int:
    length = 0
    for _ in range(marks):
        length = _next_cut(length)
    return length
