"""A prompt's beginnings, as checksums. Two prompts share as much text as they share of these."""

import zlib
from collections.abc import Iterator
from functools import cache
from typing import Any

import msgspec

from proxy.core.json_text import decode

_LEAST_STEP = 64
_FINENESS = 50
_MOST_REWRITTEN = 8192
_OPENING_OF_PLAIN_TEXT = 1024
_NO_PART_OF_THE_TEXT = ("cache_control", "type")


class Prefix(msgspec.Struct, frozen=True):
    """Stands for a prompt, to tell how much of its beginning another prompt shares."""

    marks: tuple[int, ...]
    """These are the checksums of ever longer beginnings of its text."""
    turns: int
    opening: int = 0
    """This is a checksum of the user's first message."""
    conversation: int | None = None
    """This checksum stays the same through a conversation's turns, if the prompt shows one."""
    has_history: bool = False
    """Whether an engine may hold earlier turns of it, which is worth a short wait."""

    @property
    def size(self) -> int:
        """The number of bytes of text that its marks cover."""
        return _length_of(len(self.marks))

    def shared_with(self, other: "Prefix") -> int:
        """Give the number of bytes with which both prompts are known to begin."""
        for count, (ours, theirs) in enumerate(zip(self.marks, other.marks, strict=False)):
            if ours != theirs:
                return _length_of(count)
        return _length_of(min(len(self.marks), len(other.marks)))

    def is_continued_by(self, later: "Prefix") -> bool:
        """Whether `later` is a later turn of the same conversation, or begins with all of this.

        Front ends rewrite the end of an earlier turn, as when they drop what they retrieved.
        """
        size = self.size
        lost = size - self.shared_with(later)
        is_later = later.turns > self.turns and later.opening == self.opening
        return not lost or (is_later and lost <= min(size / 4, _MOST_REWRITTEN))


class _Prompt(msgspec.Struct):
    """The fields of a request that make up its prompt, in the order in which templates put them."""

    system: Any = None
    instructions: Any = None
    tools: Any = None
    messages: Any = None
    input: Any = None
    input_extra: Any = None
    input_prefix: Any = None
    prompt: Any = None
    prompt_cache_key: Any = None
    """This is the client's own name for the conversation, which is no part of the text."""


_PROMPT = msgspec.json.Decoder(_Prompt)


def prefix_of(body: bytes) -> Prefix:
    """Read a request's prompt. One that cannot be read shares nothing with any other."""
    try:
        prompt = decode(body, _PROMPT)
        *parts, _ = msgspec.structs.astuple(prompt)
        text = _joined(parts, "\0")
    except (ValueError, RecursionError):
        return Prefix((), 0)
    turns = prompt.messages or prompt.input
    if not isinstance(turns, list):
        turns = []
    opening_turns = _up_to_the_users_first(turns)
    opening = zlib.crc32(_joined(opening_turns[-1:], ""))
    conversation, has_history = _conversation_of(prompt, turns, opening_turns)
    return Prefix(_marks_of(text), len(turns), opening, conversation, has_history)


def _conversation_of(
    prompt: _Prompt, turns: list[Any], opening_turns: list[Any]
) -> tuple[int | None, bool]:
    """Give a checksum for the prompt's conversation, and whether that has had earlier turns."""
    if prompt.prompt_cache_key and isinstance(prompt.prompt_cache_key, str):
        return zlib.crc32(_joined(prompt.prompt_cache_key, "")), True
    if opening_turns:
        return zlib.crc32(_joined(opening_turns, "\0")), len(turns) > len(opening_turns)
    if text := _joined(prompt.prompt, "\0"):
        return zlib.crc32(text[:_OPENING_OF_PLAIN_TEXT]), len(text) >= _OPENING_OF_PLAIN_TEXT
    return None, False


def _up_to_the_users_first(turns: list[Any]) -> list[Any]:
    """List the messages up to and including the user's first, or none if the user has none."""
    for count, turn in enumerate(turns, 1):
        if isinstance(turn, dict) and turn.get("role") == "user":
            return turns[:count]
    return []


def _marks_of(text: bytes) -> tuple[int, ...]:
    """Give the checksums of ever longer beginnings of `text`."""
    view = memoryview(text)
    marks = []
    mark = 0
    start = 0
    while (end := _next_cut(start)) <= len(text):
        mark = zlib.crc32(view[start:end], mark)
        marks.append(mark)
        start = end
    return tuple(marks)


def _joined(value: Any, separator: str) -> bytes:
    """Join all the text in a JSON value."""
    return separator.join(_texts(value)).encode(errors="replace")


def _texts(value: Any) -> Iterator[str]:
    """Yield all the text in a JSON value, whatever its shape.

    A client may send the same message as a string in one turn and as parts in the next.
    """
    if isinstance(value, dict):
        value = [item for name, item in sorted(value.items()) if name not in _NO_PART_OF_THE_TEXT]
    if isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)
    elif value is not None:
        yield str(value)


def _next_cut(start: int) -> int:
    """Give the end of the piece of text that begins at `start`. Later pieces are longer."""
    return start + max(_LEAST_STEP, start // _FINENESS)


@cache
def _length_of(marks: int) -> int:
    """Give the number of bytes that so many marks cover."""
    length = 0
    for _ in range(marks):
        length = _next_cut(length)
    return length
