"""Ollama's embedding requests and their answers, from bytes to bytes.

These functions may run in another process, so all but the bytes is small. Nothing here does I/O.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from proxy.core.errors import bad_request
from proxy.gateway.dialects.ollama.requests import CommonFields, Embedding, parse


class Summary(NamedTuple):
    """All that the server's process learns of a request."""

    named: CommonFields
    inputs: int
    dimensions: int | None


class _Item(msgspec.Struct):
    embedding: msgspec.Raw
    index: int = 0


class _Answer(msgspec.Struct):
    data: list[_Item]


def summary_of(body: bytes, *, is_old_form: bool) -> Summary:
    """Parse a request, and keep only what is small. Raises `Failure`."""
    asked = parse(body, Embedding)
    dimensions = None if is_old_form else asked.dimensions
    if (dimensions or 0) < 0:
        raise bad_request("dimensions cannot be negative", "dimensions")
    inputs = _inputs_of(asked, is_old_form=is_old_form)
    return Summary(asked.common_fields(), len(inputs), dimensions or None)


def body_for_engine(
    body: bytes, *, is_old_form: bool, model: str, raw_fields: Mapping[str, object]
) -> bytes:
    """Translate an embedding request. Ollama's old route gives vectors that are not normalised."""
    inputs = _inputs_of(parse(body, Embedding), is_old_form=is_old_form)
    request: dict[str, object] = {"model": model, "input": inputs}
    if is_old_form:
        request.update(raw_fields)
    return msgspec.json.encode(request)


def with_some_inputs(engine_body: bytes, *, which: slice) -> bytes:
    request = msgspec.json.decode(engine_body)
    request["input"] = request["input"][which]
    return msgspec.json.encode(request)


def with_shorter_inputs(engine_body: bytes, *, share: float) -> bytes:
    request = msgspec.json.decode(engine_body)
    request["input"] = [text[: int(len(text) * share)] for text in request["input"]]
    return msgspec.json.encode(request)


def from_response(answer: bytes, size: int | None, *, scales: bool) -> list[bytes]:
    """Return each vector as JSON, cut to `size` numbers, and of unit length if `scales` is set.

    The list is empty if the engine's answer is not in OpenAI's form.
    """
    try:
        items = msgspec.json.decode(answer, type=_Answer).data
        encoded = []
        # Parse one at a time, as a parser holds the interpreter's lock for as long as it runs.
        for item in sorted(items, key=lambda item: item.index):
            vector = msgspec.json.decode(item.embedding, type=list[float])[:size]
            if scales:
                vector = _of_unit_length(vector)
            encoded.append(msgspec.json.encode(vector))
        return encoded
    except (ValueError, RecursionError):
        return []


def _inputs_of(asked: Embedding, *, is_old_form: bool) -> list[str]:
    given = asked.prompt if is_old_form else asked.input
    if not given:
        return []
    return [given] if isinstance(given, str) else given


def _of_unit_length(vector: list[float]) -> list[float]:
    length = math.hypot(*vector) or 1
    return [number / length for number in vector]
