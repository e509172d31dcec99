"""JSON as text: where its values lie, and changes that leave every other byte as it was.

It accepts all that engines accept. Those written in Python read `NaN`, `-Infinity`, and the half of
an emoji that JavaScript may leave. msgspec is quick but refuses these, so it is given a copy of the
text with *stand-ins* in their place. Broken text raises `ValueError` or `RecursionError`.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec import Raw

_T = TypeVar("_T")
_ONE_LEVEL = msgspec.json.Decoder(dict[str, Raw] | list[Raw])
_ANY_VALUE = msgspec.json.Decoder(Raw)
_OBJECT = msgspec.json.Decoder(dict[str, Raw])
_OBJECTS = msgspec.json.Decoder(list[dict[str, Raw]])
_OPENING = re.compile(rb"\s*([{\[])(\s*[}\]])?")
"""Group 1 is the opening bracket. Group 2 is the closing one, if nothing lies between them."""
_KEY = re.compile(rb'\s*("(?:[^"\\]++|\\.)*+")\s*:\s*')
_SPACE = re.compile(rb"\s*")
_SEPARATOR = re.compile(rb"\s*([,}\]])")
_SLOW_DECODER = json.JSONDecoder(parse_int=float)
# Each stand-in is as long as what it replaces, and harmless inside a string.
_STAND_INS = {
    b"NaN": b"[0]",
    b"-Infinity": b"[0      ]",
    b"Infinity": b"[0     ]",
    b"\\ud": b"\\u1",
    b"\\uD": b"\\u1",
}


class Span(NamedTuple):
    """Where one value of an object or an array lies in the text, as offsets in bytes."""

    key: str
    """The key is empty for an item of an array."""
    start: int
    end: int


class Edit(NamedTuple):
    """A change that sets or removes the value at a path of keys and array indexes."""

    path: Sequence[str]
    value: bytes | None
    """The new value as JSON text, or None to remove the value."""
    is_a_default: bool = False
    """A default leaves alone a value that is there already."""


def decode(text: bytes, decoder: msgspec.json.Decoder[_T]) -> _T:
    """Decode text for a check or an estimate only, since the result may hold stand-ins."""
    return _decode(text, decoder)[0]


def decode_leniently(text: bytes, decoder: msgspec.json.Decoder[_T]) -> _T:
    """Decode values that will be used. Half an emoji becomes "?", and NaN becomes null."""
    try:
        return decoder.decode(text)
    except msgspec.ValidationError:
        raise
    except ValueError:
        values = json.loads(text.decode(errors="replace"), parse_constant=lambda _: None)
        return decoder.decode(json.dumps(values, ensure_ascii=False).encode(errors="replace"))


def fields(text: bytes) -> dict[str, Raw]:
    """Split an object into its values, each with exactly the bytes that it has in `text`."""
    values, strict_text = _decode_if_keys_are_utf8(text, _OBJECT)
    if values and strict_text is text:
        return dict(values)
    return {
        key.encode(errors="replace").decode(): Raw(text[start:end])
        for key, start, end in spans(text)
    }


def items(text: bytes) -> list[bytes]:
    """Split an array into its items, each with exactly the bytes that it has in `text`."""
    return [text[start:end] for _, start, end in spans(text)]


def objects(text: bytes) -> list[dict[str, Raw]]:
    """Split an array of objects into the `fields` of each."""
    values, strict_text = _decode_if_keys_are_utf8(text, _OBJECTS)
    if values and strict_text is text:
        return list(values)
    return list(map(fields, items(text)))


def on_one_line(text: bytes) -> bytes:
    """Remove the line breaks from JSON text, and keep its values as they are written."""
    _, strict_text = _decode(text, _ANY_VALUE)
    if strict_text is text:
        return msgspec.json.format(text, indent=-1)
    return text.translate(None, b"\r\n")


def spans(text: bytes) -> Iterator[Span]:
    """Find where an object's or an array's values lie, those of repeated keys included."""
    values, strict_text = _decode_if_keys_are_utf8(text, _ONE_LEVEL)
    opening = _expect(_OPENING, text, 0)
    position = opening.end()
    index = 0
    latin1_text = ""
    has_more = not opening[2]
    while has_more:
        if opening[1] == b"[":
            key = ""
            start = _expect(_SPACE, text, position).end()
            value = values[index]
        else:
            key_match = _expect(_KEY, text, position)
            key = json.loads(key_match[1].decode(errors="replace"))
            start = key_match.end()
            value = values.get(key, b"?")  # No value begins with "?", so that fails the next test.
        end = start + len(value)
        if not (strict_text.startswith(value, start) and _SEPARATOR.match(text, end)):
            # msgspec kept a later value of this key, or none, so Python's parser finds the end.
            if not latin1_text:
                latin1_text = text.decode("latin-1")  # In Latin-1, a character is a byte.
            _, end = _SLOW_DECODER.raw_decode(latin1_text, start)
        yield Span(key, start, end)
        separator = _expect(_SEPARATOR, text, end)
        position = separator.end()
        index += 1
        has_more = separator[1] == b","


def edited(text: bytes, edits: Iterable[Edit]) -> bytes:
    """Apply the edits in order, and leave every other byte of the text as it was."""
    root = _Container(text)
    for edit in edits:
        # Some decoders take a field in upper or lower case, so no other spelling may stay.
        root.change(edit, any_case=True)
    return b"".join(root.pieces())


def _decode(text: bytes, decoder: msgspec.json.Decoder[_T]) -> tuple[_T, bytes]:
    """Decode text, with stand-ins if it needs them, and also return the text that was decoded.

    That is the very same object as `text` if no stand-in was needed.
    """
    try:
        return decoder.decode(text), text
    except msgspec.ValidationError:
        raise
    except msgspec.DecodeError:
        for nonstandard, stand_in in _STAND_INS.items():
            text = text.replace(nonstandard, stand_in)
        return decoder.decode(text), text


def _decode_if_keys_are_utf8(text: bytes, decoder: msgspec.json.Decoder[Any]) -> tuple[Any, bytes]:
    """Decode as `_decode` does, but give no values if a key is not UTF-8.

    Such a key is for the engine to refuse.
    """
    try:
        return _decode(text, decoder)
    except msgspec.ValidationError:
        raise
    except ValueError:
        _, strict_text = _decode(text, _ANY_VALUE)
        return {}, strict_text


def _expect(pattern: re.Pattern[bytes], text: bytes, position: int) -> re.Match[bytes]:
    if found := pattern.match(text, position):
        return found
    raise ValueError(f"JSON is malformed (byte {position})")


@dataclass(eq=False, slots=True)
class _Member:
    """One value of an object or an array, with the text around it."""

    key: str
    before: bytes
    """The text from the previous comma up to the value, which includes any key."""
    value: "bytes | memoryview | _Container"
    after: bytes = b""
    """The white space between the value and the next comma."""


class _Container:
    """An object or an array that is split into its members, so that they can be edited.

    A member's value stays text until an edit reaches into it.
    """

    def __init__(self, text: bytes) -> None:
        opening = _expect(_OPENING, text, 0)
        view = memoryview(text)
        position = opening.end(1)
        self._is_object = opening[1] == b"{"
        self._opening = text[:position]
        self._members: list[_Member] = []
        for key, start, end in spans(text):
            if self._members:
                comma = text.index(b",", position)
                self._members[-1].after = text[position:comma]
                position = comma + 1
            self._members.append(_Member(key, text[position:start], view[start:end]))
            position = end
        self._closing = text[position:]

    def change(self, edit: Edit, *, any_case: bool = False) -> None:
        """Apply an edit whose path begins at this container.

        Of the members that the path's last key matches, only the one that gets the value is kept.
        With `any_case`, the first key also matches those that differ from it only in case.
        """
        name, *rest = edit.path
        value = edit.value
        matches = self._members_named(name, any_case=any_case)
        exact_matches = [member for member in matches if member.key == name or not self._is_object]
        if edit.is_a_default and exact_matches and not rest:
            return
        if self._is_object and value is not None and not exact_matches:
            added = _Member(name, msgspec.json.encode(name) + b":", b"{}")
            exact_matches = [added]
            self._members += exact_matches
            matches += exact_matches
        if rest:
            for member in matches:
                _change_within(member, edit._replace(path=rest))
            return
        unwanted = set(matches)
        if value is not None and exact_matches:
            kept = exact_matches[-1]
            kept.value = value
            unwanted.remove(kept)
        self._members = [member for member in self._members if member not in unwanted]

    def pieces(self) -> Iterator[bytes | memoryview]:
        """Yield the container's JSON text, with its edits, in pieces to be joined."""
        yield self._opening
        for index, member in enumerate(self._members):
            if index == 0:
                yield member.before
            else:
                yield b"," + member.before
            if isinstance(member.value, _Container):
                yield from member.value.pieces()
            else:
                yield member.value
            yield member.after
        yield self._closing

    def _members_named(self, name: str, *, any_case: bool) -> list[_Member]:
        """Find the members with this key, or in an array the one with this index."""
        if not self._is_object:
            if not name.isdecimal():
                return []
            index = int(name)
            return self._members[index : index + 1]
        if any_case:
            return [member for member in self._members if member.key.casefold() == name.casefold()]
        return [member for member in self._members if member.key == name]


def _change_within(member: _Member, edit: Edit) -> None:
    """Apply an edit inside a member's value. To set something in a scalar, make it an object."""
    if not isinstance(member.value, _Container):
        if member.value[0] in b"{[":
            member.value = _Container(bytes(member.value))
        elif edit.value is None:
            return
        else:
            member.value = _Container(b"{}")
    member.value.change(edit)
