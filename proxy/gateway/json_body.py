"""Reading and changing a JSON body without building its object tree."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import msgspec

from proxy.errors import bad_request


class Envelope(msgspec.Struct):
    model: str
    streams: bool


class _Fields(msgspec.Struct):
    model: str | None = None
    stream: msgspec.Raw = msgspec.Raw()


_TRUE = msgspec.Raw(b"true")
_ENVELOPE = msgspec.json.Decoder(_Fields)
_LONGEST_NAME = 1024
_ONE_LEVEL = msgspec.json.Decoder(dict[str, msgspec.Raw] | list[msgspec.Raw])
_ABSENT = object()


def envelope_of(body: bytes) -> Envelope:
    try:
        fields = _ENVELOPE.decode(body)
        return Envelope((fields.model or "")[:_LONGEST_NAME], fields.stream == _TRUE)
    except msgspec.ValidationError as error:
        if "$.model" in str(error):
            raise bad_request('"model" must be a string', "model") from None
        raise bad_request("the body must be a JSON object") from None
    except RecursionError:
        raise bad_request("the body's JSON is nested too deeply") from None
    except ValueError as error:
        if lenient := _as_python_reads_it(body):
            return lenient
        raise bad_request(f"the body is not valid JSON: {error}") from None


def _as_python_reads_it(body: bytes) -> Envelope | None:
    """Engines written in Python take `-Infinity`, and the half emoji that JavaScript may leave."""
    with suppress(ValueError, RecursionError, AttributeError):
        fields = json.loads(body.decode())
        name = fields.get("model").encode().decode()
        return Envelope(name[:_LONGEST_NAME], fields.get("stream") is True)
    return None


def rewrite(body: bytes, strip: Iterable[str], assign: Iterable[tuple[str, Any]]) -> bytes:
    """Remove and set dotted paths. Every value that they do not name keeps its bytes."""
    try:
        root = _ONE_LEVEL.decode(body)
        for path, value in [*((path, _ABSENT) for path in strip), *assign]:
            _change(root, path.split("."), value)
        return msgspec.json.encode(root)
    except (ValueError, RecursionError) as error:
        raise bad_request(f"the body is not valid JSON: {error}") from None


def _change(parent: Any, path: list[str], value: Any) -> None:
    key: Any = path[0]
    if isinstance(parent, list):
        if not path[0].isdecimal() or int(key) >= len(parent):
            return
        key = int(key)
    elif key not in parent and value is _ABSENT:
        return

    if len(path) == 1:
        if value is _ABSENT:
            del parent[key]
        else:
            parent[key] = value
        return
    child = _opened(parent[key] if isinstance(parent, list) else parent.get(key))
    if child is None and value is _ABSENT:
        return
    parent[key] = {} if child is None else child
    _change(parent[key], path[1:], value)


def _opened(value: Any) -> Any:
    """A container that may be changed, or None. The config's own values are copied."""
    if isinstance(value, msgspec.Raw):
        return _ONE_LEVEL.decode(value) if memoryview(value)[0] in b"{[" else None
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, list) else None
