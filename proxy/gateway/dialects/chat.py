"""The neutral form of a request: a chat completion, and the parts that dialects build it from."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import msgspec

from proxy.core.errors import Failure
from proxy.core.json_text import decode_leniently

Json = dict[str, Any]
_S = TypeVar("_S")

MOST_MESSAGES = 50_000
_LONGEST_PREFILL = 2**20
_MOST_LEFT_OUT = 16
_LONGEST_NAME = 100
_OBJECT = msgspec.json.Decoder(Json)
_EFFORTS_ABOVE_HIGH = ("xhigh", "max")
"""Engines and chat templates refuse these, as they know no effort above "high"."""


class ClientTool(NamedTuple):
    """A tool as its client knows it. The engine knows only functions with one name each."""

    name: str
    namespace: str | None = None
    takes_free_text: bool = False


@dataclass
class Chat:
    """A request of another API, as a chat completion."""

    messages: list[Json] = field(default_factory=list)
    tools: list[Json] = field(default_factory=list)
    fields: Json = field(default_factory=dict)
    """These are all the other fields of its body."""
    client_tools: dict[str, ClientTool] = field(default_factory=dict)
    """The key is a function's name, as the model may call it."""
    left_out: list[str] = field(default_factory=list)
    """This names what the request had that only a vendor's cloud could use."""

    def leave_out(self, name: str) -> None:
        name = name[:_LONGEST_NAME]
        if name not in self.left_out and len(self.left_out) < _MOST_LEFT_OUT:
            self.left_out.append(name)

    def require_tool(self, name: str) -> None:
        """Make the model call the function of this name. Raises `Failure` if there is none."""
        if all(tool["function"]["name"] != name for tool in self.tools):
            raise untranslatable(
                f'tool_choice names "{name[:_LONGEST_NAME]}", which is no function'
            )
        self.fields["tool_choice"] = {"type": "function", "function": {"name": name}}

    def offer_only_the_required_tool(self) -> None:
        """Say what `require_tool` says in a way that an engine cannot overlook."""
        choice = self.fields.get("tool_choice")
        if isinstance(choice, dict):
            name = choice["function"]["name"]
            self.tools = [tool for tool in self.tools if tool["function"]["name"] == name]
            self.fields["tool_choice"] = "required"

    def encode(self) -> bytes:
        """Write the request's body. Raises `Failure` if it requires a tool and has none."""
        body = self.fields | {"messages": self.messages}
        if self.tools:
            body["tools"] = self.tools
        else:
            # Engines refuse these two in a request without tools.
            body.pop("parallel_tool_calls", None)
            if body.pop("tool_choice", None) == "required":
                raise untranslatable("tool_choice asks for a call, and there is no function")
        return msgspec.json.encode(body)


def untranslatable(cause: str) -> Failure:
    message = f"this request must go to its engine as a chat completion, and cannot: {cause}"
    return Failure(400, "untranslatable", message)


def fields_in(body: bytes) -> Json:
    return decode_leniently(body, _OBJECT)


def convert(value: object, shape: type[_S], where: str = "") -> _S:
    """Check a part of a request against its shape. Raises `Failure`, which names the place."""
    try:
        return msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        raise untranslatable(f"{where}{str(error)[:500]}") from None


def fields_for_the_engine(given: Json, shape: type[msgspec.Struct], hints: Collection[str]) -> Json:
    """Pick the fields that pass as they are: all but a dialect's own, and `hints` for a cloud.

    That keeps `temperature` and its like, and the fields that only one engine knows.
    """
    known = {*shape.__struct_fields__, *hints}
    return {name: value for name, value in given.items() if name not in known and value is not None}


def streaming_fields() -> Json:
    return {"stream": True, "stream_options": {"include_usage": True}}


def schema_format(schema: Json, name: str = "answer") -> Json:
    return {"type": "json_schema", "json_schema": {"name": name, "schema": schema}}


def reasoning_effort(effort: str) -> str:
    return "high" if effort in _EFFORTS_ABOVE_HIGH else effort


def function_tool(name: str, description: str, parameters: Json | None, *, strict: bool) -> Json:
    function: Json = {
        "name": name,
        "description": description,
        "parameters": parameters or {"type": "object", "properties": {}},
    }
    if strict:
        function["strict"] = True
    return {"type": "function", "function": function}


def tool_call(call_id: str, name: str, arguments: str) -> Json:
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def text_part(text: str) -> Json:
    return {"type": "text", "text": text}


def image_part(url: str) -> Json:
    return {"type": "image_url", "image_url": {"url": url}}


def content_of(parts: list[Any], separator: str = "\n") -> str | list[Json]:
    """Give a message's content. Text alone becomes one string, which every template takes."""
    texts = []
    for part in parts:
        match part:
            case {"type": "text", "text": str(text)}:
                texts.append(text)
            case _:
                return parts
    return separator.join(texts)


def unreadable_file(chat: Chat, kind: str) -> Json:
    """Give the note that stands for a file in a tool's result.

    A refusal would end the agent's whole conversation, since the file stays in its history.
    """
    chat.leave_out(f"a tool's {kind}")
    return text_part(f"[This result is a file that you cannot read ({kind[:_LONGEST_NAME]}).]")


def tool_result(call_id: str, parts: list[Json]) -> tuple[Json, list[Json]]:
    """Give a tool's message, and then its images, which only a user's message can hold."""
    texts = [part["text"] for part in parts if part["type"] == "text"]
    images = [part for part in parts if part["type"] != "text"]
    return {"role": "tool", "tool_call_id": call_id, "content": "\n".join(texts)}, images


def prefill_of(role: str, content: object) -> str:
    """Give the text of a chat's last message, if with that the client has begun the answer."""
    if role == "assistant" and isinstance(content, str) and len(content) <= _LONGEST_PREFILL:
        return content
    return ""
