"""The tools of OpenAI's Responses API, as the functions that are all that a chat knows."""

import msgspec

from proxy.engines.relay.messages import Broken
from proxy.gateway.dialects import chat
from proxy.gateway.dialects.chat import Chat, ClientTool, Json, untranslatable
from proxy.gateway.dialects.deltas import Call

_CLOUD_TOOLS = (
    *("web_search", "file_search", "code_interpreter", "image_generation", "mcp"),
    *("programmatic_tool_calling", "clock"),
)
"""The types of the tools that OpenAI runs itself begin with these."""
_FREE_TEXT = "input"
"""A tool that takes free text becomes a function with one argument, of this name."""
_FREE_TEXT_PARAMETERS = {
    "type": "object",
    "properties": {_FREE_TEXT: {"type": "string", "description": "The tool's whole input."}},
    "required": [_FREE_TEXT],
}


class _Grammar(msgspec.Struct):
    syntax: str = ""
    definition: str = ""


class Tool(msgspec.Struct):
    type: str
    name: str = ""
    description: str | None = None
    parameters: Json | None = None
    strict: bool | None = None
    format: _Grammar | None = None
    tools: "list[Tool] | None" = None
    execution: str = "server"

    @property
    def runs_in_the_cloud(self) -> bool:
        if self.type == "tool_search":
            return self.execution == "server"
        return self.type.startswith(_CLOUD_TOOLS)


def function_name(name: str, namespace: str | None) -> str:
    """Give the one name under which the model knows a tool of a namespace."""
    if not namespace:
        return name
    return f"{namespace.rstrip('_')}__{name}"


def free_text_arguments(text: str) -> str:
    return msgspec.json.encode({_FREE_TEXT: text}).decode()


def free_text_in(call: Call) -> str:
    """Give a call's free text. A model may have misnamed the argument, or written the bare text."""
    try:
        arguments = call.arguments()
    except Broken:
        arguments = {}
    texts = [
        value for value in (arguments.get(_FREE_TEXT), *arguments.values()) if value is not None
    ]
    if texts and isinstance(texts[0], str):
        return texts[0]
    return "".join(call.pieces)


def add_tools(result: Chat, tools: list[Tool]) -> None:
    """Offer tools to the model. Raises `Failure` for one that cannot be made a function."""
    for tool in tools:
        if tool.runs_in_the_cloud:
            result.leave_out(tool.type)
        elif tool.type == "namespace":
            _add_namespace(result, tool)
        else:
            _add_function(result, tool)


def add_short_names(result: Chat) -> None:
    """Let the model leave a namespace out, as prompts do, where that can mean only one tool."""
    by_name: dict[str, list[ClientTool]] = {}
    for tool in result.client_tools.values():
        by_name.setdefault(tool.name, []).append(tool)
    for name, tools in by_name.items():
        if len(tools) == 1:
            result.client_tools.setdefault(name, tools[0])


def _add_namespace(result: Chat, namespace: Tool) -> None:
    """Offer each tool of a namespace. What describes them all may be long, so it is said once."""
    preface = namespace.description or ""
    for tool in namespace.tools or ():
        _add_function(result, tool, namespace.name, preface)
        preface = ""


def _add_function(
    result: Chat, tool: Tool, namespace: str | None = None, preface: str = ""
) -> None:
    if tool.type not in ("function", "custom"):
        raise untranslatable(f'only OpenAI\'s models know the tool of the type "{tool.type[:100]}"')
    if not tool.name:
        raise untranslatable("a tool has no name")
    name = function_name(tool.name, namespace)
    client_tool = ClientTool(tool.name, namespace, takes_free_text=tool.type == "custom")
    if result.client_tools.setdefault(name, client_tool) != client_tool:
        raise untranslatable(f'two tools would both be called "{name[:100]}"')
    paragraphs = [preface, tool.description]
    parameters = tool.parameters
    if client_tool.takes_free_text:
        parameters = _FREE_TEXT_PARAMETERS
        if tool.format and tool.format.definition:
            grammar = tool.format
            paragraphs.append(f"Its input follows this {grammar.syntax} grammar:")
            paragraphs.append(grammar.definition)
    description = "\n\n".join(filter(None, paragraphs))
    result.tools.append(chat.function_tool(name, description, parameters, strict=bool(tool.strict)))
