"""The inputs of an embedding request, so that it can be merged with others or cut into pieces."""

import hashlib
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from proxy.core.json_text import Span, spans

_MOST_FIELDS = 100
_LONGEST_PARAMETERS = 64 * 1024
_JSON_FORMATS = (b"null", b'"float"', b'"base64"')


class Layout(NamedTuple):
    """Where the value of `input` lies in an embedding request's body, and each item of it."""

    field: Span
    items: list[Span]
    merge_key: bytes
    """Two bodies share this if they have the same parameters, and both have text or both tokens."""


class Inputs:
    """The inputs of one embedding request, as views into its body."""

    def __init__(self, body: bytes, layout: Layout) -> None:
        view = memoryview(body)
        self.merge_key = layout.merge_key
        self.items = [view[start:end] for _, start, end in layout.items]
        self._before = view[: layout.field.start]
        self._after = view[layout.field.end :]

    def body_for(self, items: Iterable[memoryview]) -> bytes:
        """Make a body like this request's, with other inputs."""
        return b"".join([self._before, b"[", b",".join(items), b"]", self._after])


def layout_of(body: bytes, most: int) -> Layout | None:
    """Find the inputs in an embedding request's body. Of more than `most`, only one more is listed.

    Gives None for a body of any unusual shape, which is for the engine to take or refuse.
    """
    fields = list(islice(spans(body), _MOST_FIELDS + 1))
    input_fields = [field for field in fields if field.key.casefold() == "input"]
    if len(fields) > _MOST_FIELDS or [field.key for field in input_fields] != ["input"]:
        return None
    field = input_fields[0]
    if len(body) - (field.end - field.start) > _LONGEST_PARAMETERS:
        return None  # Every piece would carry a copy of the parameters.
    parameters = {key: body[start:end] for key, start, end in fields if key != "input"}
    if parameters.get("encoding_format", b"null") not in _JSON_FORMATS:
        return None  # vLLM has formats that are not JSON.
    items = _item_spans(body, field, most)
    first_bytes = bytes({body[item.start] for item in items})
    if first_bytes not in (b'"', b"["):
        return None  # The inputs must be all text, or all lists of tokens.
    digest = hashlib.sha256(ascii(sorted(parameters.items())).encode()).digest()
    return Layout(field, items, first_bytes + digest)


def _item_spans(body: bytes, field: Span, most: int) -> list[Span]:
    """Find each input in the value of `input`. A lone text, or a list of tokens, is one input."""
    if body[field.start] != ord("["):
        return [field]
    value = body[field.start : field.end]
    begins_with_a_token = value[1:].lstrip()[:1].isdigit()
    if begins_with_a_token:
        has_only_tokens = value.translate(None, b"0123456789, \t\r\n") == b"[]"
        return [field] if has_only_tokens else []
    items = islice(spans(value), most + 1)
    return [Span("", field.start + start, field.start + end) for _, start, end in items]
