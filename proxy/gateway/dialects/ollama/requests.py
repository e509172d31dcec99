"""Ollama's requests, as those of an OpenAI-style engine."""

import base64
import codecs
import math
import re
from collections.abc import Collection
from typing import Annotated, Any, TypeVar

import msgspec

from proxy.config.fields import seconds
from proxy.core.errors import bad_request
from proxy.core.json_text import decode_leniently
from proxy.gateway.dialects import chat
from proxy.gateway.dialects.chat import Json
from proxy.models.stores.ollama_options import sampling_fields

_S = TypeVar("_S")
_ONLY_THE_PROMPT = re.compile(r"(\{\{-?\s*\.Prompt\s*-?\}\})?")
_IMAGE_TYPES = {b"\x89PNG": "png", b"GIF8": "gif", b"RIFF": "webp", b"BM": "bmp"}
_SUBSECOND = re.compile(r"[\d.]+(ns|us|µs)")
_ANY_JSON = msgspec.json.Decoder()
_NESTED_FIELDS = ("messages", "tool_calls", "tools", "function")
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


class CommonFields(msgspec.Struct):
    """The fields that every request may have. They are small, however big the request is."""

    model: str | None = None
    name: str | None = None
    """This is the older spelling of `model`."""
    stream: bool | None = None
    keep_alive: float | _Duration | None = None
    truncate: bool | None = None

    @property
    def wanted(self) -> str:
        """The name of the model that the client asks for. Raises `Failure` if it gives none."""
        name = self.model or self.name
        if not name:
            raise bad_request("model is required", "model")
        return name[:1024]

    def common_fields(self) -> "CommonFields":
        """Return a copy without a subclass's fields, which may be big."""
        return CommonFields(self.wanted, None, self.stream, self.keep_alive, self.truncate)

    @property
    def ttl(self) -> float | None:
        """`keep_alive` in seconds. A negative or huge one means for ever, and gives infinity."""
        if self.keep_alive is None or self.keep_alive == "":
            return None
        try:
            amount = _signed_seconds(self.keep_alive)
        except ValueError:
            raise bad_request('keep_alive must be seconds, or a duration such as "5m"') from None
        return amount if 0 <= amount < 2**31 else math.inf


def _signed_seconds(duration: float | str) -> float:
    """Read a number, or a duration such as "-5m". Units below a millisecond count as nothing."""
    if not isinstance(duration, str):
        return float(duration)
    text = _SUBSECOND.sub("0s", duration.strip())
    if not text:
        raise ValueError("the duration is blank")
    amount = seconds(text.lstrip("+-"))
    return -amount if text.startswith("-") else amount


class Generation(CommonFields):
    """A request to /api/chat or /api/generate."""

    messages: Annotated[list[Message], msgspec.Meta(max_length=chat.MOST_MESSAGES)] | None = None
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


class Embedding(CommonFields):
    """A request to /api/embed or /api/embeddings."""

    input: str | list[str] | None = None
    prompt: str | None = None
    dimensions: int | None = None


def parse(body: bytes, shape: type[_S]) -> _S:
    """Decode a request's body as leniently as Ollama does. Raises `Failure`."""
    try:
        given = decode_leniently(body.removeprefix(codecs.BOM_UTF8), _ANY_JSON)
        return msgspec.convert(_in_lower_case(given), shape)
    except (ValueError, RecursionError) as error:
        raise bad_request(f"the body is not as expected: {error}") from None


def as_chat(asked: Generation, messages: list[Message]) -> Json:
    """Translate a request into the fields of an OpenAI chat completion."""
    fields = {"messages": _translate_messages(messages), **_shared_fields(asked)}
    # Raycast has types of its own, and its remote tools are not for the model to call.
    tools = [
        _clean_tool_schema(tool) | {"type": "function"}
        for tool in asked.tools or ()
        if tool.get("type") != "remote_tool"
    ]
    if tools:
        fields["tools"] = tools
    if asked.think is not None:
        template_arguments: Json = {"enable_thinking": bool(asked.think)}
        if isinstance(asked.think, str):
            template_arguments["reasoning_effort"] = asked.think
        fields["chat_template_kwargs"] = template_arguments
    if asked.logprobs:
        fields["logprobs"] = True
        fields["top_logprobs"] = max(asked.top_logprobs or 0, 1)
    return fields


def as_completion(asked: Generation) -> Json:
    """Translate a request into the fields of an OpenAI completion, which uses no chat template."""
    fields = {"prompt": asked.prompt, **_shared_fields(asked)}
    if asked.logprobs:
        fields["logprobs"] = max(asked.top_logprobs or 0, 1)
    if asked.suffix:
        fields["suffix"] = asked.suffix
    return fields


def as_infill(asked: Generation) -> Json:
    """Translate a request for llama.cpp's /infill, since its completions take no suffix."""
    return {"input_prefix": asked.prompt, "input_suffix": asked.suffix, **_shared_fields(asked)}


def check_template(asked: Generation) -> None:
    """Raise a 400 for a template that is more than the prompt, or for a raw prompt with images."""
    if not _ONLY_THE_PROMPT.fullmatch(asked.template or ""):
        raise bad_request("a template of one's own is not supported; fill it in and set raw")
    if (asked.raw or asked.template) and asked.images:
        raise bad_request("a raw prompt cannot have images")


def without_the_oldest(messages: list[Message], share: float) -> list[Message] | None:
    """Drop a chat's oldest turns, so that about `share` of its text stays.

    What stays begins with a user's turn, and system messages always stay. Return None if only one
    turn is left already.
    """
    sizes = [_size_without_images(message) for message in messages]
    turns = [index for index, message in enumerate(messages) if message.role.lower() == "user"]
    if len(turns) < 2:
        return None
    to_drop = sum(sizes) * (1 - share)
    dropped = 0
    start = turns[-1]
    for index, message in enumerate(messages):
        if index > turns[0] and message.role.lower() == "user" and dropped >= to_drop:
            start = index
            break
        if not _is_system(message):
            dropped += sizes[index]
    return [message for message in messages[:start] if _is_system(message)] + messages[start:]


def _size_without_images(message: Message) -> int:
    return len(msgspec.json.encode(msgspec.structs.replace(message, images=None)))


def no_limit_fields(asked: Generation, defaults: Collection[str]) -> Json:
    """Return fields that keep a model's `defaults` from limits that the client has set itself.

    An option that means "no limit" is left out in translation, which would let the default in.
    """
    options = asked.options or {}
    fields: Json = {}
    if "max_tokens?" in defaults and options.get("num_predict") is not None:
        fields["max_tokens"] = None
    if "stop?" in defaults and options.get("stop") is not None:
        fields["stop"] = []
    return fields


def _in_lower_case(value: Any) -> Any:
    """Put the names of Ollama's fields in lower case, since it takes them in any case.

    A tool's own names stay as they are.
    """
    if isinstance(value, list):
        return list(map(_in_lower_case, value))
    if not isinstance(value, dict):
        return value
    fields = {name.lower(): item for name, item in value.items()}
    for name in _NESTED_FIELDS:
        if name in fields:
            fields[name] = _in_lower_case(fields[name])
    return fields


def _clean_tool_schema(value: Any) -> Any:
    """Copy a tool's schema without the fields that llama.cpp refuses, at any depth."""
    if not isinstance(value, dict):
        return value
    cleaned = {
        key: _clean_tool_schema(item) for key, item in value.items() if not _is_refused(key, item)
    }
    types = cleaned.get("type")
    if isinstance(types, str) and ", " in types:
        cleaned["type"] = types.split(", ")  # Ollama's client for Python writes a union so.
    return cleaned


def _is_refused(key: str, value: object) -> bool:
    """Return whether llama.cpp refuses a tool whose schema has this field."""
    if value is None:
        return key not in ("const", "default")
    return key == "enum" and value == []


def _is_system(message: Message) -> bool:
    return message.role.lower() == "system"


def _shared_fields(asked: Generation) -> Json:
    """Translate what all of the engine's routes take: sampling, streaming and the format."""
    fields = sampling_fields(asked.options or {})
    if asked.stream is not False:
        fields |= chat.streaming_fields()
    if isinstance(asked.format, dict):
        fields["response_format"] = chat.schema_format(asked.format)
    elif asked.format == "json":
        fields["response_format"] = {"type": "json_object"}
    elif asked.format:
        raise bad_request('format must be "json" or a JSON Schema', "format")
    return fields


def _translate_messages(messages: list[Message]) -> list[Json]:
    """Translate a chat's messages, and tie each tool's result to its call."""
    translated = []
    unanswered: dict[str, str] = {}  # It maps the ids of the latest calls to their tools' names.
    for position, message in enumerate(messages):
        role = message.role.lower()
        fields: Json = {"role": role, "content": _content(message)}
        if message.thinking:
            fields["reasoning_content"] = message.thinking
        if message.tool_calls:
            calls = [
                _translate_call(call, position, index)
                for index, call in enumerate(message.tool_calls)
            ]
            unanswered = {call["id"]: call["function"]["name"] for call in calls}
            fields["tool_calls"] = calls
        if role == "tool":
            call_id = _answered_call_id(message, position, unanswered)
            fields["tool_call_id"] = call_id
            if name := unanswered.pop(call_id, message.tool_name):
                fields["name"] = name
        translated.append(fields)
    return translated


def _answered_call_id(result: Message, position: int, unanswered: dict[str, str]) -> str:
    """Return the id of the call that a tool's result answers.

    Many clients give calls no ids, so results are paired with them by name, and then by order.
    """
    if result.tool_call_id in unanswered:
        return result.tool_call_id
    for call_id, name in unanswered.items():
        if name == result.tool_name:
            return call_id
    if unanswered:
        return next(iter(unanswered))
    return result.tool_call_id or _invented_id(position, 0)


def _translate_call(call: _ToolCall, position: int, index: int) -> Json:
    """Translate the call at `index` in the message at `position`, with its arguments as text."""
    arguments = call.function.arguments
    if not isinstance(arguments, str):
        arguments = msgspec.json.encode(arguments or {}).decode()
    return chat.tool_call(call.id or _invented_id(position, index), call.function.name, arguments)


def _invented_id(position: int, index: int) -> str:
    """Make up an id for a tool call. Mistral's templates take only nine letters and digits."""
    return f"c{position % 10**5:05}{index % 1000:03}"


def _content(message: Message) -> str | list[Json]:
    """Return a message's text, or a list of parts if it has images."""
    if not message.images:
        return message.content or ""
    images = [chat.image_part(_data_url(image)) for image in message.images]
    return [*images, chat.text_part(message.content or "")]


def _data_url(image: str) -> str:
    """Turn an image in Base64 into a data URL. Refuse an address, which the engine would fetch."""
    encoded = "".join(image.rpartition(";base64,")[2].split())
    try:
        start = base64.b64decode(encoded[:64], validate=True)
    except ValueError:
        raise bad_request("an image must be given in Base64", "images") from None
    return f"data:image/{_image_type(start)};base64,{encoded}"


def _image_type(start: bytes) -> str:
    """Tell an image's type from its first bytes, and take an unknown one for JPEG."""
    for magic, image_type in _IMAGE_TYPES.items():
        if start.startswith(magic):
            return image_type
    return "jpeg"
