"""What the relay is measured with."""

import json
from typing import Any, NamedTuple

from benchmarks import rig


class Load(NamedTuple):
    name: str
    fields: dict[str, Any]
    to_nginx: float | None = None
    to_release: float | None = None
    """The targets, as multiples of their cost."""
    path: str = rig.CHAT

    @property
    def streams(self) -> bool:
        return bool(self.fields["stream"])

    @property
    def is_ollamas(self) -> bool:
        return self.path.startswith("/api/")

    @property
    def body(self) -> str:
        return json.dumps({"model": "a", **self.fields})


_SOURCE = 'def greet(name):\n    print(f"Hello, {name}")\n' * 70


def _tool(number: int) -> dict[str, Any]:
    fields = {f"field_{n}": {"type": "string", "description": "word " * 12} for n in range(6)}
    schema = {"type": "object", "properties": fields, "required": list(fields)}
    function = {"name": f"tool_{number}", "description": "word " * 60, "parameters": schema}
    return {"type": "function", "function": function}


def _turn(number: int) -> list[dict[str, Any]]:
    """An agent reads a source file."""
    function = {"name": "tool_0", "arguments": json.dumps({"field_0": f"file_{number}.py"})}
    call = {"id": f"call_{number}", "type": "function", "function": function}
    return [
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": call["id"], "content": _SOURCE},
    ]


_QUESTION = [{"role": "user", "content": "word " * 185}]
_AGENT = {
    "messages": _QUESTION + [message for number in range(48) for message in _turn(number)],
    "tools": [_tool(number) for number in range(24)],
}
_FUNCTIONS = [_tool(number)["function"] for number in range(24)]


def as_messages(turns: int) -> dict[str, Any]:
    """The agent's request, in Anthropic's API."""
    messages: list[dict[str, Any]] = [*_QUESTION]
    for number in range(turns):
        call = {
            "type": "tool_use",
            "id": f"call_{number}",
            "name": "tool_0",
            "input": {"n": number},
        }
        result = {"type": "tool_result", "tool_use_id": call["id"], "content": _SOURCE}
        messages += [
            {"role": "assistant", "content": [call]},
            {"role": "user", "content": [result]},
        ]
    tools = [
        {
            "name": tool["name"],
            "description": tool["description"],
            "input_schema": tool["parameters"],
        }
        for tool in _FUNCTIONS
    ]
    return {"messages": messages, "tools": tools}


def as_responses(turns: int) -> dict[str, Any]:
    """The agent's request, in the Responses API."""
    items: list[dict[str, Any]] = [*_QUESTION]
    for number in range(turns):
        call = {"call_id": f"call_{number}", "name": "tool_0", "arguments": f'{{"n": {number}}}'}
        items.append({"type": "function_call", **call})
        items.append(
            {"type": "function_call_output", "call_id": call["call_id"], "output": _SOURCE}
        )
    return {"input": items, "tools": [{"type": "function", **tool} for tool in _FUNCTIONS]}


LOADS = [
    Load("1 KB request", {"stream": False, "messages": _QUESTION}, 2.5, 0.75),
    Load("200 KB agent request", {"stream": False, **_AGENT}, to_release=1),
    Load("streamed chunk", {"stream": True, "messages": _QUESTION}, 1.1, 0.9),
    Load("chunk for Ollama", {"stream": True, "messages": _QUESTION}, path="/api/chat"),
]
TRANSLATED_CHUNKS = [
    LOADS[3],
    Load("chunk for Messages", {"stream": True, "messages": _QUESTION}, path="/v1/messages"),
    Load("chunk for Responses", {"stream": True, "input": _QUESTION}, path="/v1/responses"),
]
TRANSLATED_REQUESTS = [
    LOADS[1],
    Load("the same as Messages", {"stream": False, **as_messages(48)}, path="/v1/messages"),
    Load("the same as Responses", {"stream": False, **as_responses(48)}, path="/v1/responses"),
]
"""The first of each list is what the others are compared with."""
