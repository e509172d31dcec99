"""A request to OpenAI's Responses API, as a chat completion."""

from typing import Annotated, Literal

import msgspec

from proxy.gateway.dialects import chat
from proxy.gateway.dialects.chat import Chat, Json, untranslatable
from proxy.gateway.dialects.responses import tools
from proxy.gateway.dialects.responses.tools import Tool

_HINTS_FOR_THE_CLOUD = (
    *("store", "metadata", "client_metadata", "user", "safety_identifier", "service_tier"),
    *("prompt_cache_key", "prompt_cache_retention", "prompt_cache_options", "stream_options"),
    *("truncation", "context_management", "max_tool_calls", "background", "top_logprobs"),
)
_STATE_IN_THE_CLOUD = ("previous_response_id", "conversation", "prompt", "background")
_LOGPROBS = "message.output_text.logprobs"


class _Part(msgspec.Struct):
    type: str
    text: str = ""
    refusal: str = ""
    image_url: str | None = None


class _Message(msgspec.Struct):
    role: Literal["user", "assistant", "system", "developer"]
    content: str | list[_Part] | None = None


class _Reasoning(msgspec.Struct):
    content: list[_Part] | None = None
    summary: list[_Part] | None = None
    encrypted_content: str | None = None


class _Call(msgspec.Struct):
    call_id: str
    name: str
    namespace: str | None = None
    arguments: str = ""
    input: str | None = None
    """A tool that takes free text has this in place of `arguments`."""


class _Output(msgspec.Struct):
    call_id: str
    output: str | list[_Part] = ""


class _MoreTools(msgspec.Struct):
    tools: list[Tool]


class _ChosenTool(msgspec.Struct):
    type: str
    name: str = ""
    namespace: str | None = None


class _ReasoningSettings(msgspec.Struct):
    effort: str | None = None


class _Format(msgspec.Struct):
    type: Literal["text", "json_object", "json_schema"]
    name: str = "answer"
    schema: Json = {}
    description: str | None = None
    strict: bool | None = None


class _TextSettings(msgspec.Struct):
    format: _Format | None = None


class _Request(msgspec.Struct):
    input: str | Annotated[list[Json], msgspec.Meta(max_length=chat.MOST_MESSAGES)]
    instructions: str | None = None
    tools: list[Tool] | None = None
    tool_choice: Literal["auto", "none", "required"] | _ChosenTool | None = None
    max_output_tokens: int | None = None
    reasoning: _ReasoningSettings | None = None
    text: _TextSettings | None = None
    include: list[str] | None = None
    stream: bool | None = None


def is_basic(given: Json) -> bool:
    """Whether a request has only plain functions for tools, and forces no tool and no format."""
    match given:
        case {"text": {"format": {"type": "json_schema" | "json_object"}}}:
            return False
        case {"tool_choice": dict()}:
            return False
    listed = [given.get("tools"), given.get("input")]
    return all(_is_basic(item) for items in listed if isinstance(items, list) for item in items)


def _is_basic(item: object) -> bool:
    """Whether a tool or an item of the input is of a basic type, and spelt out in full."""
    match item:
        case {"namespace": str()}:
            return False
        case {"type": "reasoning", "content": [_, *_]}:
            return True
        case {"type": item_type}:
            return item_type in ("function", "message", "function_call", "function_call_output")
        case {"role": "assistant"}:
            return False
    return True


def as_chat(given: Json) -> Chat:
    """Translate a request. Raises `Failure`, with the name of whatever a chat cannot carry."""
    for name in _STATE_IN_THE_CLOUD:
        if given.get(name):
            cause = (
                f'"{name}" needs a server that stores responses, so send the whole input instead'
            )
            raise untranslatable(cause)
    asked = chat.convert(given, _Request)
    if given.get("top_logprobs") or _LOGPROBS in (asked.include or ()):
        raise untranslatable("logprobs are not translated")
    result = Chat(fields=chat.fields_for_the_engine(given, _Request, _HINTS_FOR_THE_CLOUD))
    tools.add_tools(result, asked.tools or [])
    if asked.instructions:
        result.messages.append({"role": "system", "content": asked.instructions})
    if isinstance(asked.input, str):
        result.messages.append({"role": "user", "content": asked.input})
    else:
        _add_items(result, asked.input)
    tools.add_short_names(result)
    if asked.tool_choice:
        _set_tool_choice(result, asked.tool_choice)
    result.fields |= _output_fields(asked)
    return result


def _add_items(result: Chat, items: list[Json]) -> None:
    """Add the input's items. The images in tools' outputs follow the last of those outputs."""
    images: list[Json] = []
    for index, item in enumerate(items):
        where = f"input[{index}]: "
        if item.get("type") in ("function_call_output", "custom_tool_call_output"):
            message, its_images = _tool_result(result, chat.convert(item, _Output, where))
            result.messages.append(message)
            images += its_images
            continue
        if images:
            result.messages.append({"role": "user", "content": images})
            images = []
        _add_item(result, item, where)
    if images:
        result.messages.append({"role": "user", "content": images})


def _tool_result(result: Chat, output: _Output) -> tuple[Json, list[Json]]:
    if isinstance(output.output, str):
        return chat.tool_result(output.call_id, [chat.text_part(output.output)])
    parts = [
        chat.unreadable_file(result, part.type) if part.type == "input_file" else _part_of(part)
        for part in output.output
    ]
    return chat.tool_result(output.call_id, parts)


def _add_item(result: Chat, item: Json, where: str) -> None:
    match item.get("type") or "message":
        case "message":
            _add_message(result, chat.convert(item, _Message, where))
        case "reasoning":
            _add_reasoning(result, chat.convert(item, _Reasoning, where))
        case "function_call" | "custom_tool_call":
            _add_call(result, chat.convert(item, _Call, where))
        case "additional_tools":
            tools.add_tools(result, chat.convert(item, _MoreTools, where).tools)
        case "web_search_call":  # It holds none of what was found.
            result.leave_out("web_search_call")
        case other:
            raise untranslatable(f'{where}a chat has nothing of the type "{other!s:.100}"')


def _assistants_turn(result: Chat) -> Json:
    """Give the message that takes the assistant's next item. A chat has one for a whole turn."""
    if not result.messages or result.messages[-1]["role"] != "assistant":
        result.messages.append({"role": "assistant", "content": ""})
    return result.messages[-1]


def _add_message(result: Chat, message: _Message) -> None:
    parts = _parts_of(message.content or "")
    if message.role != "assistant":
        result.messages.append({"role": message.role, "content": chat.content_of(parts)})
        return
    if any(part["type"] != "text" for part in parts):
        raise untranslatable("an assistant's message cannot hold an image")
    turn = _assistants_turn(result)
    turn["content"] += "".join(part["text"] for part in parts)


def _add_reasoning(result: Chat, reasoning: _Reasoning) -> None:
    text = "\n\n".join(part.text for part in reasoning.content or reasoning.summary or ())
    if text:
        turn = _assistants_turn(result)
        turn["reasoning_content"] = turn.get("reasoning_content", "") + text
    elif reasoning.encrypted_content:
        result.leave_out("encrypted reasoning")


def _add_call(result: Chat, call: _Call) -> None:
    name = tools.function_name(call.name, call.namespace)
    arguments = call.arguments or "{}"
    if call.input is not None:
        arguments = tools.free_text_arguments(call.input)
    calls = _assistants_turn(result).setdefault("tool_calls", [])
    calls.append(chat.tool_call(call.call_id, name, arguments))


def _parts_of(content: str | list[_Part]) -> list[Json]:
    if isinstance(content, str):
        return [chat.text_part(content)]
    return [_part_of(part) for part in content]


def _part_of(part: _Part) -> Json:
    if part.type in ("input_text", "output_text", "text", "refusal"):
        return chat.text_part(part.text or part.refusal)
    if part.type != "input_image":
        raise untranslatable(f'a chat has no content of the type "{part.type[:100]}"')
    if not part.image_url:
        raise untranslatable('an input_image needs an "image_url", and a "file_id" will not do')
    return chat.image_part(part.image_url)


def _set_tool_choice(result: Chat, choice: str | _ChosenTool) -> None:
    if isinstance(choice, str):
        result.fields["tool_choice"] = choice
    elif choice.type in ("function", "custom"):
        result.require_tool(tools.function_name(choice.name, choice.namespace))
    else:
        raise untranslatable(f'a chat has no tool_choice of the type "{choice.type[:100]}"')


def _output_fields(asked: _Request) -> Json:
    fields = chat.streaming_fields() if asked.stream else {}
    if asked.max_output_tokens is not None:
        fields["max_tokens"] = asked.max_output_tokens
    if asked.reasoning and asked.reasoning.effort:
        fields["reasoning_effort"] = chat.reasoning_effort(asked.reasoning.effort)
    if asked.text and asked.text.format and asked.text.format.type != "text":
        fields["response_format"] = _response_format(asked.text.format)
    return fields


def _response_format(wanted: _Format) -> Json:
    if wanted.type == "json_object":
        return {"type": "json_object"}
    response_format = chat.schema_format(wanted.schema, wanted.name)
    if wanted.description:
        response_format["json_schema"]["description"] = wanted.description
    if wanted.strict:
        response_format["json_schema"]["strict"] = True
    return response_format
