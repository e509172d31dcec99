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
        return self.path != rig.CHAT

    @property
    def body(self) -> str:
        return json.dumps({"model": "a", **self.fields})


def _tool(number: int) -> dict[str, Any]:
    fields = {f"field_{n}": {"type": "string", "description": "word " * 12} for n in range(6)}
    schema = {"type": "object", "properties": fields, "required": list(fields)}
    function = {"name": f"tool_{number}", "description": "word " * 60, "parameters": schema}
    return {"type": "function", "function": function}


def _turn(number: int) -> list[dict[str, Any]]:
    """An agent reads a source file."""
    function = {"name": "tool_0", "arguments": json.dumps({"field_0": f"file_{number}.py"})}
    call = {"id": f"call_{number}", "type": "function", "function": function}
    source = 'def greet(name):\n    print(f"Hello, {name}")\n' * 70
    return [
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": call["id"], "content": source},
    ]


_QUESTION = [{"role": "user", "content": "word " * 185}]
_AGENT = {
    "messages": _QUESTION + [message for number in range(48) for message in _turn(number)],
    "tools": [_tool(number) for number in range(24)],
}
LOADS = [
    Load("1 KB request", {"stream": False, "messages": _QUESTION}, 2.5, 0.75),
    Load("200 KB agent request", {"stream": False, **_AGENT}, to_release=1),
    Load("streamed chunk", {"stream": True, "messages": _QUESTION}, 1.1, 0.9),
    Load("chunk for Ollama", {"stream": True, "messages": _QUESTION}, path="/api/chat"),
]
