"""A request to Anthropic's Messages API, as a chat completion."""

from typing import Annotated, Any, Literal

import msgspec

from proxy.gateway.dialects import chat
from proxy.gateway.dialects.chat import Chat, Json, untranslatable

_HINTS_FOR_THE_CLOUD = (
    *("metadata", "service_tier", "speed", "inference_geo", "cache_control", "diagnostics"),
    *("context_management", "fallbacks"),
)
_STATE_IN_THE_CLOUD = ("container", "compaction", "thread")
_CLOUD_TOOLS = ("web_search", "web_fetch", "code_execution", "tool_search", "advisor", "mcp_")
"""The types of the tools that Anthropic runs itself begin with these."""
_BILLING_LINE = "x-anthropic-billing-header:"
"""Claude Code opens with this line. It is not for the model, and it can change with each turn."""
_TOOL_CHOICES = {"auto": "auto", "any": "required", "none": "none"}


class _Block(msgspec.Struct, tag_field="type"):
    """A part of a message. One of a type that has no class here is refused, by that type."""


class _Text(_Block, tag="text"):
    text: str


class _Source(msgspec.Struct):
    type: str
    media_type: str = ""
    data: str = ""
    url: str = ""
    content: "str | list[_Text | _Image]" = ""


class _Image(_Block, tag="image"):
    source: _Source


class _Document(_Block, tag="document"):
    source: _Source
    title: str | None = None
    context: str | None = None


class _SearchResult(_Block, tag="search_result"):
    source: str
    title: str
    content: list[_Text]


class _ToolReference(_Block, tag="tool_reference"):
    tool_name: str


_Content = _Text | _Image | _Document | _SearchResult | _ToolReference


class _Thinking(_Block, tag="thinking"):
    thinking: str


class _RedactedThinking(_Block, tag="redacted_thinking"):
    pass


class _ToolUse(_Block, tag="tool_use"):
    id: str
    name: str
    input: Any = None


class _ToolResult(_Block, tag="tool_result"):
    tool_use_id: str
    content: str | list[_Content] | None = None
    is_error: bool | None = None


class _Tool(msgspec.Struct):
    type: str | None = None
    name: str = ""
    description: str | None = None
    input_schema: Json | None = None
    input_examples: list[Any] | None = None
    strict: bool | None = None


class _ChangedTool(msgspec.Struct):
    name: str = ""
    definition: _Tool | None = None


class _ToolAddition(_Block, tag="tool_addition"):
    tool: _ChangedTool


class _ToolRemoval(_Block, tag="tool_removal"):
    tool: _ChangedTool


_Part = (
    _Content | _Thinking | _RedactedThinking | _ToolUse | _ToolResult | _ToolAddition | _ToolRemoval
)


class _Message(msgspec.Struct):
    role: Literal["user", "assistant", "system"]
    content: str | list[_Part] = ""


class _ToolChoice(msgspec.Struct):
    type: Literal["auto", "any", "none", "tool"]
    name: str = ""
    disable_parallel_tool_use: bool | None = None


class _ThinkingSettings(msgspec.Struct):
    type: str
    budget_tokens: int | None = None


class _Format(msgspec.Struct):
    schema: Json


class _OutputConfig(msgspec.Struct):
    effort: str | None = None
    format: _Format | None = None


class _Request(msgspec.Struct):
    messages: Annotated[list[_Message], msgspec.Meta(max_length=chat.MOST_MESSAGES)]
    system: str | list[_Text] | None = None
    tools: list[_Tool] | None = None
    tool_choice: _ToolChoice | None = None
    mcp_servers: list[Any] | None = None
    stop_sequences: list[str] | None = None
    stream: bool | None = None
    thinking: _ThinkingSettings | None = None
    output_config: _OutputConfig | None = None
    output_format: _Format | None = None
    """This is the older place of `output_config.format`."""


def is_basic(given: Json) -> bool:
    """Whether a request has only plain functions and no document, and forces no tool or format."""
    match given:
        case {"output_config": {"format": dict()}} | {"output_format": dict()}:
            return False
        case {"tool_choice": {"type": "tool" | "none"}} | {"mcp_servers": [_, *_]}:
            return False
        case {"tools": list(tools)} if not all(map(_is_a_plain_function, tools)):
            return False
    return _has_basic_content(given.get("messages"))


def _is_a_plain_function(tool: object) -> bool:
    return not isinstance(tool, dict) or tool.get("type") in (None, "custom")


def _has_basic_content(value: object) -> bool:
    """Whether messages or blocks, and all that they hold, are free of documents and new tools."""
    match value:
        case list(items):
            return all(map(_has_basic_content, items))
        case {"type": "document" | "search_result"} | {"tool": {"definition": dict()}}:
            return False
        case {"content": content}:
            return _has_basic_content(content)
    return True


def as_chat(given: Json) -> Chat:
    """Translate a request. Raises `Failure`, with the name of whatever a chat cannot carry."""
    for name in _STATE_IN_THE_CLOUD:
        if given.get(name):
            raise untranslatable(f'only Anthropic can serve "{name}"')
    asked = chat.convert(given, _Request)
    result = Chat(fields=chat.fields_for_the_engine(given, _Request, _HINTS_FOR_THE_CLOUD))
    for tool in asked.tools or ():
        _add_tool(result, tool)
    if asked.mcp_servers:
        result.leave_out("mcp_servers")
    if system := _system_prompt(asked.system or ""):
        result.messages.append({"role": "system", "content": system})
    for message in asked.messages:
        _add_message(result, message)
    if asked.tool_choice:
        _set_tool_choice(result, asked.tool_choice)
    if asked.thinking:
        _set_thinking(result.fields, asked.thinking)
    result.fields |= _output_fields(asked)
    return result


def _system_prompt(system: str | list[_Text]) -> str:
    """Join the blocks as llama.cpp does, so that its cache outlasts the start of translation."""
    if isinstance(system, str):
        return system
    return "".join(block.text for block in system if not block.text.startswith(_BILLING_LINE))


def _add_tool(result: Chat, tool: _Tool) -> None:
    """Offer a tool to the model. One that the client has marked as deferred is offered at once."""
    if tool.type and tool.type.startswith(_CLOUD_TOOLS):
        result.leave_out(tool.name or tool.type)
        return
    if tool.type not in (None, "custom"):
        raise untranslatable(f'only Claude knows the tool of the type "{tool.type[:100]}"')
    if not tool.name:
        raise untranslatable("a tool has no name")
    description = tool.description or ""
    if tool.input_examples:
        description += f"\nExamples of its input: {_as_text(tool.input_examples)}"
    strict = bool(tool.strict)
    result.tools.append(
        chat.function_tool(tool.name, description, tool.input_schema, strict=strict)
    )


def _add_message(result: Chat, message: _Message) -> None:
    """Add a message, after one for each tool's result that it holds."""
    if isinstance(message.content, str):
        result.messages.append({"role": message.role, "content": message.content})
        return
    parts: list[Json] = []
    more: Json = {}
    for block in message.content:
        match block:
            case _ToolResult():
                tool_message, images = _tool_result(result, block)
                result.messages.append(tool_message)
                parts += images
            case _ToolUse():
                call = chat.tool_call(block.id, block.name, _as_text(block.input or {}))
                more.setdefault("tool_calls", []).append(call)
            case _Thinking():
                more["reasoning_content"] = more.get("reasoning_content", "") + block.thinking
            case _RedactedThinking():
                result.leave_out("redacted_thinking")
            case _ToolAddition() | _ToolRemoval():
                parts.append(_change_tools(result, block))
            case _:
                parts += _parts_of(block)
    if parts or more:
        result.messages.append({"role": message.role, "content": chat.content_of(parts), **more})


def _tool_result(result: Chat, block: _ToolResult) -> tuple[Json, list[Json]]:
    content = block.content or ""
    if isinstance(content, str):
        parts = [chat.text_part(content)]
    else:
        parts = [part for item in content for part in _parts_of_a_result(result, item)]
    message, images = chat.tool_result(block.tool_use_id, parts)
    if block.is_error:  # A chat has no field for this.
        message["content"] = f"Error: {message['content']}"
    return message, images


def _parts_of_a_result(result: Chat, block: _Content) -> list[Json]:
    if isinstance(block, _Document) and block.source.type not in ("text", "content"):
        return [chat.unreadable_file(result, block.source.media_type or "document")]
    return _parts_of(block)


def _change_tools(result: Chat, block: _ToolAddition | _ToolRemoval) -> Json:
    """Tell the model that a tool has come or gone. It stays listed, or the cache would miss."""
    name = block.tool.name
    if definition := block.tool.definition:
        name = definition.name
        _add_tool(result, definition)
    if isinstance(block, _ToolRemoval):
        return chat.text_part(f"The tool {name} is no longer available.")
    return _now_available(name)


def _now_available(tool: str) -> Json:
    return chat.text_part(f"The tool {tool} is now available.")


def _parts_of(block: _Content) -> list[Json]:
    match block:
        case _Text():
            return [chat.text_part(block.text)]
        case _Image():
            return [chat.image_part(_image_url(block.source))]
        case _Document():
            headings = [chat.text_part(text) for text in (block.title, block.context) if text]
            return headings + _document_parts(block.source)
        case _SearchResult():
            lines = [block.title, block.source, *(item.text for item in block.content)]
            return [chat.text_part("\n".join(lines))]
        case _ToolReference():
            return [_now_available(block.tool_name)]


def _image_url(source: _Source) -> str:
    if source.type == "base64":
        return f"data:{source.media_type};base64,{source.data}"
    if source.type == "url":
        return source.url
    raise untranslatable(f'an image has a source of the type "{source.type[:100]}"')


def _document_parts(source: _Source) -> list[Json]:
    if source.type == "text":
        return [chat.text_part(source.data)]
    if source.type != "content":
        kind = source.media_type or source.type
        raise untranslatable(f'a document must be plain text, and not "{kind[:100]}"')
    if isinstance(source.content, str):
        return [chat.text_part(source.content)]
    return [part for block in source.content for part in _parts_of(block)]


def _set_tool_choice(result: Chat, choice: _ToolChoice) -> None:
    if choice.type == "tool":
        result.require_tool(choice.name)
    else:
        result.fields["tool_choice"] = _TOOL_CHOICES[choice.type]
    if choice.disable_parallel_tool_use:
        result.fields["parallel_tool_calls"] = False


def _set_thinking(fields: Json, thinking: _ThinkingSettings) -> None:
    """Switch thinking on or off. Any other type, such as "adaptive", leaves that to the model."""
    if thinking.type not in ("enabled", "disabled"):
        return
    given = chat.convert(fields.get("chat_template_kwargs", {}), Json, "chat_template_kwargs: ")
    fields["chat_template_kwargs"] = {"enable_thinking": thinking.type == "enabled"} | given
    if thinking.budget_tokens:
        fields["thinking_budget_tokens"] = thinking.budget_tokens


def _output_fields(asked: _Request) -> Json:
    fields = chat.streaming_fields() if asked.stream else {}
    if asked.stop_sequences:
        fields["stop"] = asked.stop_sequences
    config = asked.output_config or _OutputConfig()
    if config.effort:
        fields["reasoning_effort"] = chat.reasoning_effort(config.effort)
    if output_format := config.format or asked.output_format:
        fields["response_format"] = chat.schema_format(output_format.schema)
    return fields


def _as_text(value: object) -> str:
    return msgspec.json.encode(value).decode()
