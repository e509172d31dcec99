"""The one object through which a body is read or changed. `offload` says where that work runs."""

import codecs
from collections.abc import Sequence
from typing import Self

import msgspec

from proxy.core import json_text
from proxy.core.errors import bad_request
from proxy.core.json_text import Edit
from proxy.engines import prompts
from proxy.engines.prefix import Prefix, prefix_of
from proxy.gateway.body import form
from proxy.gateway.body.inputs import Inputs, layout_of
from proxy.machine import offload

_LONGEST_NAME = 1024


class Body(msgspec.Struct, gc=False):
    """As such, bytes that swapyard does not look into."""

    data: bytes = b""
    model: str | None = None
    """What the engine would take for the model's name. None: the request passes unread."""
    streams: bool = False

    @property
    def is_big(self) -> bool:
        return len(self.data) > offload.BIG

    async def edited(self, model: str, edits: Sequence[Edit]) -> bytes:
        """With `model` as its only name for a model."""
        return self.data

    async def tokens(self) -> int:
        """An estimate of the prompt and its answer, which errs high."""
        return len(self.data)

    async def prefix(self) -> Prefix | None:
        return None

    async def inputs(self, most: int) -> Inputs | None:
        """Those of an embedding request. Of more than `most`, only one more is listed."""
        return None


class FormBody(Body, gc=False):
    """Filters do not apply to a form, so only its name changes."""

    boundary: bytes = b""

    @classmethod
    async def read(cls, data: bytes, content_type: str) -> Self:
        boundary = form.boundary_in(content_type)
        return cls(data, *await offload.run(form.envelope_of, data, boundary), boundary)

    async def edited(self, model: str, edits: Sequence[Edit]) -> bytes:
        return await offload.run(form.with_model, self.data, self.boundary, model)


class JsonBody(Body, gc=False):
    @classmethod
    async def read(cls, data: bytes) -> Self:
        """Raises `Failure` unless it is an object."""
        data = data.removeprefix(codecs.BOM_UTF8)
        envelope = _usual_envelope(data) if len(data) <= offload.BIG else None
        if envelope is None:
            envelope = await offload.run(envelope_of, data)
        return cls(data, *envelope)

    async def edited(self, model: str, edits: Sequence[Edit]) -> bytes:
        naming = Edit(["model"], msgspec.json.encode(model))
        return await offload.run(json_text.edited, self.data, [*edits, naming])

    async def tokens(self) -> int:
        size = await offload.run_on_values(prompts.size_of, self.data)
        return int(size.prompt + (size.answer or 0))

    async def prefix(self) -> Prefix | None:
        return await offload.run_on_values(prefix_of, self.data)

    async def inputs(self, most: int) -> Inputs | None:
        layout = await offload.run(layout_of, self.data, most)
        return Inputs(self.data, layout) if layout else None


class _Fields(msgspec.Struct):
    model: str | None = None
    stream: msgspec.Raw = msgspec.Raw()


_FIELDS = msgspec.json.Decoder(_Fields)
_TRUE = msgspec.Raw(b"true")


def envelope_of(data: bytes) -> tuple[str, bool]:
    """A JSON body's model, and whether it asks for a stream. Raises `Failure`."""
    if envelope := _usual_envelope(data):
        return envelope
    try:
        json_text.decode(data, _FIELDS)
        fields = json_text.fields(data)
        name = msgspec.json.decode(fields.get("model", b"null"), type=str | None)
    except msgspec.ValidationError as error:
        if "$.model" in str(error):
            raise bad_request('"model" must be a string', "model") from None
        raise bad_request("the body must be a JSON object") from None
    except RecursionError:
        raise bad_request("the body's JSON is nested too deeply") from None
    except ValueError as error:
        raise bad_request(f"the body is not valid JSON: {error}") from None
    return (name or "")[:_LONGEST_NAME], fields.get("stream") == _TRUE


def _usual_envelope(data: bytes) -> tuple[str, bool] | None:
    try:
        fields = _FIELDS.decode(data)
    except (ValueError, RecursionError):
        return None
    return (fields.model or "")[:_LONGEST_NAME], fields.stream == _TRUE
