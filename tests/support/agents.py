"""The shapes of what coding agents send, and engines that are as choosy as real ones."""

import json
from pathlib import Path
from unittest.mock import patch

from proxy.engines.relay.messages import Collector, ResponseHead
from proxy.gateway.dialects.blocks import Asked
from proxy.gateway.targets.translated_sink import TranslatedSink
from tests.support.ggufs import write_caller
from tests.support.scripted import Scripted, delta, events
from tests.support.yard import CHAT

STRICT_TEMPLATE = Path(__file__).with_name("strict.jinja").read_text()
MESSAGES, RESPONSES = "/v1/messages", "/v1/responses"
MARK = "changed-by-the-model"
USAGE = {
    "prompt_tokens": 50,
    "completion_tokens": 9,
    "prompt_tokens_details": {"cached_tokens": 20},
}
SCHEMA = {"type": "object", "properties": {"command": {"type": "string"}}, "required": ["command"]}
LATE_SYSTEM = {
    "error": {
        "code": 500,
        "message": "\n------------\nWhile executing CallExpression at line 9 in source:\n"
        "...\nError: Jinja Exception: System message must be at the beginning.",
        "type": "server_error",
    }
}
TOO_LONG = {
    "error": {
        "code": 400,
        "message": "request (5000 tokens) exceeds the available context size (4096 tokens)",
        "type": "exceed_context_size_error",
        "n_ctx": 4096,
    }
}


def text(words, kind="text"):
    return {"type": kind, "text": words}


def like_claude_code(turns=0, rules="Work with care."):
    """It puts a system message after the user's, and another after each tool's result."""
    messages = [
        {"role": "user", "content": [text("A reminder."), text("Mend the test.")]},
        {"role": "system", "content": [text("The folder is empty.")]},
    ]
    for turn in range(turns):
        call = {"type": "tool_use", "id": f"t{turn}", "name": "shell", "input": {"command": MARK}}
        thought = {"type": "thinking", "thinking": "Look first.", "signature": ""}
        result = {"type": "tool_result", "tool_use_id": f"t{turn}", "content": "No such file."}
        messages += [
            {"role": "assistant", "content": [thought, call]},
            {"role": "user", "content": [result]},
            {"role": "system", "content": f"{turn} steps are done."},
        ]
    return {
        "model": "m",
        "system": [
            text("You write code. "),
            text(rules) | {"cache_control": {"type": "ephemeral"}},
        ],
        "messages": messages,
        "tools": [
            {"name": "shell", "description": "Runs a command.", "input_schema": SCHEMA},
            {"name": "later", "input_schema": {"type": "object"}, "defer_loading": True},
        ],
        "max_tokens": 32000,
        "thinking": {"type": "adaptive", "display": "omitted"},
        "context_management": {"edits": [{"type": "clear_thinking_20251015", "keep": "all"}]},
        "output_config": {"effort": "high"},
        "metadata": {"user_id": "u"},
        "stream": True,
    }


def like_codex(turns=0, rules="Work with care."):
    """It opens with two developer messages, and most of its tools are in namespaces."""

    def message(role, words):
        return {"type": "message", "role": role, "content": [text(words, "input_text")]}

    def function(name):
        return {"type": "function", "name": name, "strict": False, "parameters": SCHEMA}

    items = [message("developer", rules), message("developer", "You may write files.")]
    items += [message("user", "The folder is empty."), message("user", "Mend the test.")]
    for turn in range(turns):
        call = {"name": "shell", "arguments": json.dumps({"command": MARK})}
        items += [
            {"type": "reasoning", "summary": [], "content": [text("Look.", "reasoning_text")]},
            {"type": "function_call", "call_id": f"t{turn}", **call},
            {"type": "function_call_output", "call_id": f"t{turn}", "output": "No such file."},
        ]
    helpers = [function("spawn"), function("wait")]
    grammar = {"type": "grammar", "syntax": "lark", "definition": "start: /.+/"}
    return {
        "model": "m",
        "input": items,
        "tools": [
            function("shell"),
            {"type": "namespace", "name": "helpers", "description": "Others.", "tools": helpers},
            {"type": "custom", "name": "patch", "description": "Edits.", "format": grammar},
            {"type": "web_search", "external_web_access": False},
        ],
        "tool_choice": "auto",
        "parallel_tool_calls": True,
        "reasoning": {"summary": "auto"},
        "store": False,
        "include": ["reasoning.encrypted_content"],
        "prompt_cache_key": "k",
        "client_metadata": {"thread_id": "k"},
        "stream": True,
    }


def call(index, name=None, arguments="", **fields):
    function = {"arguments": arguments} | ({"name": name} if name else {})
    return {"index": index, "function": function, **fields}


def answer_to(body, content="", thinking="", calls=(), finish="stop"):
    """One answer, as a stream of small pieces or whole, as the request asks."""
    calls = [(name, json.dumps(arguments)) for name, arguments in calls]
    if not body.get("stream"):
        whole = [call(n, *made, id=f"id{n}") for n, made in enumerate(calls)]
        message = {"content": content, "reasoning_content": thinking, "tool_calls": whole}
        return {"choices": [{"message": message, "finish_reason": finish}], "usage": USAGE}
    deltas = [delta(role="assistant", content=None)]
    deltas += [delta(reasoning_content=letter) for letter in thinking]
    deltas += [delta(content=letter) for letter in content]
    for n, (name, arguments) in enumerate(calls):
        deltas.append(delta(tool_calls=[call(n, name, arguments[:5], id=f"id{n}")]))
        deltas.append(delta(tool_calls=[call(n, arguments=arguments[5:])]))
    return events(*deltas, delta(finish), {"choices": [], "usage": USAGE})


async def translated(dialect, pieces, asked=None, *, streams=True, finishes=True):
    """What a client gets for the pieces of an engine's stream, with fixed ids and times."""
    client = Collector()
    with patch("secrets.token_hex", lambda _: "abcdef12"), patch("time.time", lambda: 1):
        sink = TranslatedSink(client, dialect, asked or Asked(), "m", streams=streams)
    sink.start(ResponseHead(200, [], is_event_stream=True))
    for piece in pieces:
        sink.write(piece)
    if finishes:
        await sink.finish()
    return bytes(client.body)


def events_in(stream):
    lines = stream.decode().split("\n")
    return [json.loads(line[6:]) for line in lines if line.startswith("data: {")]


class Choosy(Scripted):
    """An engine that serves only `routes`, and may refuse a system message that is not first."""

    def __init__(self, *routes, is_strict=False):
        super().__init__()
        self.routes, self.is_strict = routes or (CHAT,), is_strict
        self.reply = lambda body: answer_to(body, "Hi")
        self.answer = self._answer

    def _answer(self, body):
        if self.paths[-1] not in self.routes:
            return 404, {"detail": "Not Found"}
        messages = body.get("messages") or body.get("input")
        roles = [message.get("role") for message in messages if isinstance(message, dict)]
        opening = 0 if body.get("system") or body.get("instructions") else 1
        if self.is_strict and {"system", "developer"} & set(roles[opening:]):
            return 500, LATE_SYSTEM
        return self.reply(body) if self.paths[-1] == CHAT else {"native": True}


def write_strict_caller(path, weights, tool, arguments):
    """A model for real llama.cpp, which makes one call whose arguments hold `MARK`."""
    said = f"<tool_call>\n{json.dumps({'name': tool, 'arguments': arguments})}\n</tool_call>"
    return write_caller(path, weights, STRICT_TEMPLATE, said, MARK)
