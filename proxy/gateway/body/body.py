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
    """A request's body. This base class stands for bytes that swapyard does not look into."""

    data: bytes = b""
    model: str | None = None
    """This is what the engine would take for the model's name, or None if it passes unread."""
    streams: bool = False

    @property
    def is_big(self) -> bool:
        return len(self.data) > offload.BIG

    async def edited(self, model: str, edits: Sequence[Edit]) -> bytes:
        """Give its bytes with the edits applied, and with `model` as their only model's name."""
        return self.data

    async def tokens(self) -> int:
        """Estimate the tokens of the prompt and its answer, erring high."""
        return len(self.data)

    async def prefix(self) -> Prefix | None:
        """Identify how its prompt begins, so that a conversation can keep to one instance."""
        return None

    async def inputs(self, most: int) -> Inputs | None:
        """Find an embedding request's inputs. Of more than `most`, only one more is listed."""
        return None


class FormBody(Body, gc=False):
    """A multipart form. Filters do not apply to it, so only its model's name ever changes."""

    boundary: bytes = b""

    @classmethod
    async def read(cls, data: bytes, content_type: str) -> Self:
        """Find the model that a form names. Raises `Failure` if the form is malformed."""
        boundary = form.boundary_in(content_type)
        model, streams = await offload.run(form.envelope_of, data, boundary)
        return cls(data, model, streams, boundary)

    async def edited(self, model: str, edits: Sequence[Edit]) -> bytes:
        return await offload.run(form.with_model, self.data, self.boundary, model)


class JsonBody(Body, gc=False):
    """A JSON object, which is parsed only as far as each question about it needs."""

    @classmethod
    async def read(cls, data: bytes) -> Self:
        """Find the model that a body names. Raises `Failure` unless it is a JSON object."""
        data = data.removeprefix(codecs.BOM_UTF8)
        envelope = None
        if len(data) <= offload.BIG:
            envelope = _envelope_if_standard(data)
        if envelope is None:
            envelope = await offload.run(envelope_of, data)
        return cls(data, *envelope)

    async def edited(self, model: str, edits: Sequence[Edit]) -> bytes:
        set_model = Edit(["model"], msgspec.json.encode(model))
        return await offload.run(json_text.edited, self.data, [*edits, set_model])

    async def tokens(self) -> int:
        size = await offload.run_on_values(prompts.size_of, self.data)
        return int(size.prompt + (size.answer or 0))

    async def prefix(self) -> Prefix | None:
        return await offload.run_on_values(prefix_of, self.data)

    async def inputs(self, most: int) -> Inputs | None:
        layout = await offload.run(layout_of, self.data, most)
        if layout is None:
            return None
        return Inputs(self.data, layout)


class _Envelope(msgspec.Struct):
    model: str | None = None
    stream: msgspec.Raw = msgspec.Raw()


_ENVELOPE_DECODER = msgspec.json.Decoder(_Envelope)
_TRUE = msgspec.Raw(b"true")


def envelope_of(data: bytes) -> tuple[str, bool]:
    """Read a JSON body's model, and whether it asks for a stream. Raises `Failure`."""
    if envelope := _envelope_if_standard(data):
        return envelope
    try:
        json_text.decode(data, _ENVELOPE_DECODER)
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


def _envelope_if_standard(data: bytes) -> tuple[str, bool] | None:
    """Read the model and the stream flag quickly. Gives None if a strict parser cannot do so."""
    try:
        fields = _ENVELOPE_DECODER.decode(data)
    except (ValueError, RecursionError):
        return None
    return (fields.model or "")[:_LONGEST_NAME], fields.stream == _TRUE
