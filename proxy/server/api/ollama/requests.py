"""Ollama's requests, as those of an OpenAI-style engine. Nothing here does I/O."""

import base64
import codecs
import math
import re
from collections.abc import Collection
from itertools import accumulate, chain
from typing import Annotated, Any, TypeVar

import msgspec

from proxy.config.fields import seconds
from proxy.core.errors import bad_request
from proxy.core.json_text import decode_leniently
from proxy.models.stores.ollama_options import sampling_fields

_S = TypeVar("_S")
Json = dict[str, Any]
_ONLY_THE_PROMPT = re.compile(r"(\{\{-?\s*\.Prompt\s*-?\}\})?")
_IMAGE_TYPES = {b"\x89PNG": "png", b"GIF8": "gif", b"RIFF": "webp", b"BM": "bmp"}
_SUBSECOND = re.compile(r"[\d.]+(ns|us|µs)")
_ANY_JSON = msgspec.json.Decoder()
_HOLD_FIELDS = ("messages", "tool_calls", "tools", "function")
_Duration = Annotated[str, msgspec.Meta(max_length=64)]


class _Function(msgspec.Struct):
    name: str = ""
    arguments: Any = None


class _ToolCall(msgspec.Struct):
    function: _Function
    id: str | None = None


class Message(msgspec.Struct):
    role: str
    content: str | None = None
    thinking: str | None = None
    images: list[str] | None = None
    tool_calls: list[_ToolCall] | None = None
    tool_name: str | None = None
    tool_call_id: str | None = None


class Named(msgspec.Struct):
    """What every request may say. It is small, however big the request is."""

    model: str | None = None
    name: str | None = None
    """Its older spelling."""
    stream: bool | None = None
    keep_alive: float | _Duration | None = None
    truncate: bool | None = None

    @property
    def wanted(self) -> str:
        if not (name := self.model or self.name):
            raise bad_request("model is required", "model")
        return name[:1024]

    def without_the_rest(self) -> "Named":
        return Named(self.wanted, None, self.stream, self.keep_alive, self.truncate)

    @property
    def ttl(self) -> float | None:
        """`keep_alive` in seconds, where infinity is for ever."""
        if self.keep_alive is None or self.keep_alive == "":
            return None
        text = (
            _SUBSECOND.sub("0s", self.keep_alive.strip())
            if isinstance(self.keep_alive, str)
            else ""
        )
        try:
            amount = (
                seconds(text.lstrip("+-")) * (-1 if text[0] == "-" else 1)
                if text
                else float(self.keep_alive)
            )
        except ValueError:
            raise bad_request('keep_alive must be seconds, or a duration such as "5m"') from None
        return amount if 0 <= amount < 2**31 else math.inf


class Generation(Named):
    """For /api/chat and /api/generate."""

    messages: Annotated[list[Message], msgspec.Meta(max_length=50_000)] | None = None
    tools: list[Json] | None = None
    prompt: str | None = None
    system: str | None = None
    images: list[str] | None = None
    suffix: str | None = None
    raw: bool | None = None
    template: str | None = None
    format: str | Json | None = None
    options: Json | None = None
    think: bool | str | None = None
    logprobs: bool | None = None
    top_logprobs: int | None = None


class Embedding(Named):
    input: str | list[str] | None = None
    prompt: str | None = None
    dimensions: int | None = None


def parse(body: bytes, shape: type[_S]) -> _S:
    """Raises `Failure`."""
    try:
        given = decode_leniently(body.removeprefix(codecs.BOM_UTF8), _ANY_JSON)
        return msgspec.convert(_in_lower_case(given), shape)
    except (ValueError, RecursionError) as error:
        raise bad_request(f"the body is not as expected: {error}") from None


def as_chat(asked: Generation, messages: list[Message]) -> Json:
    fields = {"messages": _messages(messages), **_shared_fields(asked)}
    # Raycast has types of its own, and its remote tools are not for the model to call.
    tools = [
        _as_llama_cpp_takes(t) | {"type": "function"}
        for t in asked.tools or ()
        if t.get("type") != "remote_tool"
    ]
    fields |= {"tools": tools} if tools else {}
    if asked.think is not None:
        effort = {"reasoning_effort": asked.think} if isinstance(asked.think, str) else {}
        fields["chat_template_kwargs"] = {"enable_thinking": bool(asked.think), **effort}
    if asked.logprobs:
        fields |= {"logprobs": True, "top_logprobs": max(asked.top_logprobs or 0, 1)}
    return fields


def as_completion(asked: Generation) -> Json:
    fields = {"prompt": asked.prompt, **_shared_fields(asked)}
    fields |= {"logprobs": max(asked.top_logprobs or 0, 1)} if asked.logprobs else {}
    return fields | ({"suffix": asked.suffix} if asked.suffix else {})


def as_infill(asked: Generation) -> Json:
    """llama.cpp's own route, as it takes no suffix on the other."""
    return {"input_prefix": asked.prompt, "input_suffix": asked.suffix, **_shared_fields(asked)}


def check_template(asked: Generation) -> None:
    if not _ONLY_THE_PROMPT.fullmatch(asked.template or ""):
        raise bad_request("a template of one's own is not supported; fill it in and set raw")
    if (asked.raw or asked.template) and asked.images:
        raise bad_request("a raw prompt cannot have images")


def without_the_oldest(messages: list[Message], share: float) -> list[Message] | None:
    """About that share of the text stays, from a user's turn on. None if nothing more can go."""
    sizes = [len(msgspec.json.encode(msgspec.structs.replace(m, images=None))) for m in messages]
    turns = [n for n, message in enumerate(messages) if message.role.lower() == "user"][1:]
    if not turns:
        return None
    gone = list(
        accumulate(0 if _is_system(m) else size for m, size in zip(messages, sizes, strict=True))
    )
    enough = sum(sizes) * (1 - share)
    start = next((turn for turn in turns if gone[turn - 1] >= enough), turns[-1])
    return [message for n, message in enumerate(messages) if n >= start or _is_system(message)]


def lifted_defaults(asked: Generation, defaults: Collection[str]) -> Json:
    """An option that means "no limit" is left out, and must not let a model's default in."""
    options, fields = asked.options or {}, dict[str, Any]()
    if "max_tokens?" in defaults and options.get("num_predict") is not None:
        fields["max_tokens"] = None
    if "stop?" in defaults and options.get("stop") is not None:
        fields["stop"] = []
    return fields


def _in_lower_case(value: Any) -> Any:
    """Ollama takes its fields' names in any case. A tool's own names stay as they are."""
    if isinstance(value, list):
        return [*map(_in_lower_case, value)]
    if not isinstance(value, dict):
        return value
    fields = {name.lower(): item for name, item in value.items()}
    return fields | {name: _in_lower_case(fields[name]) for name in _HOLD_FIELDS if name in fields}


def _as_llama_cpp_takes(value: Any) -> Any:
    """It refuses a tool with an empty `enum`, or a null that is no constant or default."""
    if not isinstance(value, dict):
        return value
    cleaned = {
        key: _as_llama_cpp_takes(item)
        for key, item in value.items()
        if (item is not None or key in ("const", "default")) and (key, item) != ("enum", [])
    }
    if isinstance(kinds := cleaned.get("type"), str) and ", " in kinds:
        cleaned["type"] = kinds.split(", ")  # Ollama's client for Python writes a union so.
    return cleaned


def _is_system(message: Message) -> bool:
    return message.role.lower() == "system"


def _shared_fields(asked: Generation) -> Json:
    fields = sampling_fields(asked.options or {})
    if asked.stream is not False:
        fields |= {"stream": True, "stream_options": {"include_usage": True}}
    if isinstance(asked.format, dict):
        schema = {"name": "answer", "schema": asked.format}
        fields["response_format"] = {"type": "json_schema", "json_schema": schema}
    elif asked.format == "json":
        fields["response_format"] = {"type": "json_object"}
    elif asked.format:
        raise bad_request('format must be "json" or a JSON Schema', "format")
    return fields


def _messages(messages: list[Message]) -> list[Json]:
    """Many clients give calls no ids, so results are paired with them by name and order."""
    translated, unanswered = [], dict[str, str]()
    for place, message in enumerate(messages):
        role = message.role.lower()
        fields: Json = {"role": role, "content": _content(message)}
        fields |= {"reasoning_content": message.thinking} if message.thinking else {}
        if message.tool_calls:
            calls = [_call(call, place, index) for index, call in enumerate(message.tool_calls)]
            unanswered = {call["id"]: call["function"]["name"] for call in calls}
            fields["tool_calls"] = calls
        if role == "tool":
            by_name = (its_id for its_id, name in unanswered.items() if name == message.tool_name)
            its_id = message.tool_call_id
            if its_id not in unanswered:
                its_id = next(chain(by_name, unanswered), its_id or _invented_id(place, 0))
            name = unanswered.pop(its_id, message.tool_name)
            fields |= {"tool_call_id": its_id} | ({"name": name} if name else {})
        translated.append(fields)
    return translated


def _call(call: _ToolCall, place: int, index: int) -> Json:
    given = call.function.arguments
    arguments = given if isinstance(given, str) else msgspec.json.encode(given or {}).decode()
    function = {"name": call.function.name, "arguments": arguments}
    return {"id": call.id or _invented_id(place, index), "type": "function", "function": function}


def _invented_id(place: int, index: int) -> str:
    """Mistral's templates take only nine letters and digits."""
    return f"c{place % 10**5:05}{index % 1000:03}"


def _content(message: Message) -> str | list[Json]:
    if not message.images:
        return message.content or ""
    images: list[Json] = [
        {"type": "image_url", "image_url": {"url": _data_url(i)}} for i in message.images
    ]
    return [*images, {"type": "text", "text": message.content or ""}]


def _data_url(image: str) -> str:
    """Never an address, which the engine would fetch."""
    encoded = "".join(image.rpartition(";base64,")[2].split())
    try:
        start = base64.b64decode(encoded[:64], validate=True)
    except ValueError:
        raise bad_request("an image must be given in Base64", "images") from None
    kind = next((kind for magic, kind in _IMAGE_TYPES.items() if start.startswith(magic)), "jpeg")
    return f"data:image/{kind};base64,{encoded}"
