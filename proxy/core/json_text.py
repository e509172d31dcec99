"""JSON as text: where its values lie, and changes that leave every other byte as it was.

It takes all that engines take. Those written in Python read `NaN`, `-Infinity`, and the half of an
emoji that JavaScript may leave. Broken text raises `ValueError` or `RecursionError`.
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
_WHOLE = msgspec.json.Decoder(Raw)
_OBJECT = msgspec.json.Decoder(dict[str, Raw])
_OBJECTS = msgspec.json.Decoder(list[dict[str, Raw]])
_OPENING = re.compile(rb"\s*([{\[])(\s*[}\]])?")
_KEY = re.compile(rb'\s*("(?:[^"\\]++|\\.)*+")\s*:\s*')
_SPACE = re.compile(rb"\s*")
_SEPARATOR = re.compile(rb"\s*([,}\]])")
_SKIPPER = json.JSONDecoder(parse_int=float)
# Each stand-in is as long as what it replaces, and harmless inside a string.
_STAND_INS = {
    b"NaN": b"[0]",
    b"-Infinity": b"[0      ]",
    b"Infinity": b"[0     ]",
    b"\\ud": b"\\u1",
    b"\\uD": b"\\u1",
}


class Span(NamedTuple):
    key: str
    """Empty in an array."""
    start: int
    end: int


class Edit(NamedTuple):
    path: Sequence[str]
    value: bytes | None
    """As JSON. None removes it."""
    is_a_default: bool = False
    """It leaves a value that is there already."""


def decode(text: bytes, decoder: msgspec.json.Decoder[_T]) -> _T:
    """For checks and estimates only, as the result may hold stand-ins."""
    return _decode(text, decoder)[0]


def decode_leniently(text: bytes, decoder: msgspec.json.Decoder[_T]) -> _T:
    """For values that will be used. Half an emoji becomes a question mark, and NaN null."""
    try:
        return decoder.decode(text)
    except msgspec.ValidationError:
        raise
    except ValueError:
        values = json.loads(text.decode(errors="replace"), parse_constant=lambda _: None)
        return decoder.decode(json.dumps(values, ensure_ascii=False).encode(errors="replace"))


def fields(text: bytes) -> dict[str, Raw]:
    """An object's values, each with the bytes that it has in `text`."""
    values, standard = _open(text, _OBJECT)
    if values and standard is text:
        return dict(values)
    return {k.encode(errors="replace").decode(): Raw(text[a:b]) for k, a, b in spans(text)}


def items(text: bytes) -> list[bytes]:
    """Likewise an array's."""
    return [text[start:end] for _, start, end in spans(text)]


def objects(text: bytes) -> list[dict[str, Raw]]:
    """Likewise an array of objects."""
    values, standard = _open(text, _OBJECTS)
    return list(values if values and standard is text else map(fields, items(text)))


def on_one_line(text: bytes) -> bytes:
    if _decode(text, _WHOLE)[1] is text:
        return msgspec.json.format(text, indent=-1)
    return text.translate(None, b"\r\n")


def spans(text: bytes) -> Iterator[Span]:
    """Where an object's or an array's values lie, those of repeated keys included."""
    values, standard = _open(text, _ONE_LEVEL)
    opening = _expect(_OPENING, text, 0)
    at, index, as_text, goes_on = opening.end(), 0, "", not opening[2]
    while goes_on:
        if opening[1] == b"[":
            key, at, value = "", _expect(_SPACE, text, at).end(), values[index]
        else:
            found = _expect(_KEY, text, at)
            key, at = json.loads(found[1].decode(errors="replace")), found.end()
            value = values.get(key, b"?")
        end = at + len(value)
        if not (standard.startswith(value, at) and _SEPARATOR.match(text, end)):
            # The quick parser kept a later value of this key. In Latin-1, a character is a byte.
            as_text = as_text or text.decode("latin-1")
            end = _SKIPPER.raw_decode(as_text, at)[1]
        yield Span(key, at, end)
        separator = _expect(_SEPARATOR, text, end)
        at, index, goes_on = separator.end(), index + 1, separator[1] == b","


def edited(text: bytes, edits: Iterable[Edit]) -> bytes:
    root = _Container(text)
    for edit in edits:
        # Some decoders take a field by any spelling, so no other may stand beside ours.
        root.change(edit, any_case=True)
    return b"".join(root.pieces())


def _decode(text: bytes, decoder: msgspec.json.Decoder[_T]) -> tuple[_T, bytes]:
    try:
        return decoder.decode(text), text
    except msgspec.ValidationError:
        raise
    except msgspec.DecodeError:
        for odd, stand_in in _STAND_INS.items():
            text = text.replace(odd, stand_in)
        return decoder.decode(text), text


def _open(text: bytes, decoder: msgspec.json.Decoder[Any]) -> tuple[Any, bytes]:
    """No values if a key is not UTF-8, which is for the engine to refuse."""
    try:
        return _decode(text, decoder)
    except msgspec.ValidationError:
        raise
    except ValueError:
        return {}, _decode(text, _WHOLE)[1]


def _expect(pattern: re.Pattern[bytes], text: bytes, at: int) -> re.Match[bytes]:
    if found := pattern.match(text, at):
        return found
    raise ValueError(f"JSON is malformed (byte {at})")


@dataclass(eq=False, slots=True)
class _Member:
    key: str
    before: bytes
    """From the comma to the value."""
    value: "bytes | memoryview | _Container"
    after: bytes = b""


class _Container:
    """An object or an array, opened one level deep."""

    def __init__(self, text: bytes) -> None:
        opening, view = _expect(_OPENING, text, 0), memoryview(text)
        self._is_object, at = opening[1] == b"{", opening.end(1)
        self._opening, self._members = text[:at], list[_Member]()
        for key, start, end in spans(text):
            if self._members:
                comma = text.index(b",", at)
                self._members[-1].after, at = text[at:comma], comma + 1
            self._members.append(_Member(key, text[at:start], view[start:end]))
            at = end
        self._closing = text[at:]

    def change(self, edit: Edit, *, any_case: bool = False) -> None:
        (name, *rest), value = edit.path, edit.value
        named = self._named(name, any_case=any_case)
        exact = [member for member in named if member.key == name or not self._is_object]
        if edit.is_a_default and exact and not rest:
            return
        if self._is_object and value is not None and not exact:
            exact = [_Member(name, msgspec.json.encode(name) + b":", b"{}")]
            self._members += exact
            named += exact
        if rest:
            for member in named:
                _change_within(member, edit._replace(path=rest))
            return
        unwanted = set(named)
        if value is not None and exact:
            exact[-1].value = value
            unwanted.remove(exact[-1])
        self._members = [member for member in self._members if member not in unwanted]

    def pieces(self) -> Iterator[bytes | memoryview]:
        yield self._opening
        for index, member in enumerate(self._members):
            yield b"," + member.before if index else member.before
            if isinstance(member.value, _Container):
                yield from member.value.pieces()
            else:
                yield member.value
            yield member.after
        yield self._closing

    def _named(self, name: str, *, any_case: bool) -> list[_Member]:
        if not self._is_object:
            return self._members[int(name) : int(name) + 1] if name.isdecimal() else []
        if any_case:
            return [member for member in self._members if member.key.casefold() == name.casefold()]
        return [member for member in self._members if member.key == name]


def _change_within(member: _Member, edit: Edit) -> None:
    if not isinstance(member.value, _Container):
        opens = member.value[0] in b"{["
        if not opens and edit.value is None:
            return
        member.value = _Container(bytes(member.value) if opens else b"{}")
    member.value.change(edit)
