"""The inputs of an embedding request, so that it can be merged with others or cut into pieces."""

import hashlib
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from proxy.core.json_text import Span, spans

_MOST_FIELDS, _LONGEST_PARAMETERS = 100, 64 * 1024
_JSON_FORMATS = (b"null", b'"float"', b'"base64"')


class Layout(NamedTuple):
    field: Span
    """Where the value of `input` lies."""
    items: list[Span]
    kind: bytes
    """Equal where two may be merged: the same parameters, and both text or both tokens."""


class Inputs:
    def __init__(self, body: bytes, layout: Layout) -> None:
        view = memoryview(body)
        self.kind = layout.kind
        self.items = [view[start:end] for _, start, end in layout.items]
        self._before, self._after = view[: layout.field.start], view[layout.field.end :]

    def body_for(self, items: Iterable[memoryview]) -> bytes:
        """This request's body, with other inputs."""
        return b"".join([self._before, b"[", b",".join(items), b"]", self._after])


def layout_of(body: bytes, most: int) -> Layout | None:
    """None for any other shape, which is for the engine to take or refuse.

    Of more than `most` inputs, only one more is listed.
    """
    fields = list(islice(spans(body), _MOST_FIELDS + 1))
    named = [field for field in fields if field.key.casefold() == "input"]
    if len(fields) > _MOST_FIELDS or [field.key for field in named] != ["input"]:
        return None
    (field,) = named
    if len(body) - (field.end - field.start) > _LONGEST_PARAMETERS:
        return None  # Every piece would carry a copy.
    parameters = {key: body[start:end] for key, start, end in fields if key != "input"}
    if parameters.get("encoding_format", b"null") not in _JSON_FORMATS:
        return None  # vLLM has formats that are not JSON.
    items = _items(body, field, most)
    if (openings := bytes({body[item.start] for item in items})) not in (b'"', b"["):
        return None
    digest = hashlib.sha256(ascii(sorted(parameters.items())).encode()).digest()
    return Layout(field, items, openings + digest)


def _items(body: bytes, field: Span, most: int) -> list[Span]:
    if body[field.start] != ord("["):
        return [field]
    value = body[field.start : field.end]
    if value[1:].lstrip()[:1].isdigit():
        return [] if value.translate(None, b"0123456789, \t\r\n") != b"[]" else [field]  # Tokens.
    inner = islice(spans(value), most + 1)
    return [Span("", field.start + start, field.start + end) for _, start, end in inner]
