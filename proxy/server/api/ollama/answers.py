"""An OpenAI-style engine's answer, whole or event by event, as Ollama's. Nothing here does I/O."""

import json
from dataclasses import dataclass, field
from typing import Any

import msgspec

from proxy.core.json_text import decode_leniently
from proxy.engines.relay.messages import Broken
from proxy.engines.relay.usage import complaint_in

Json = dict[str, Any]
_MOST_CALLS, _LONGEST_CALLS = 1024, 16 * 2**20


class _Function(msgspec.Struct):
    name: str | None = None
    arguments: str | Json | None = None


class _Fragment(msgspec.Struct):
    index: int | None = None
    id: str | None = None
    function: _Function | None = None


class _Delta(msgspec.Struct):
    content: str | None = None
    reasoning_content: str | None = None
    reasoning: str | None = None
    tool_calls: list[_Fragment] | None = None


class _Logprobs(msgspec.Struct):
    content: list[Json] | None = None


class _Choice(msgspec.Struct):
    delta: _Delta | None = None
    message: _Delta | None = None
    text: str | None = None
    logprobs: _Logprobs | None = None
    finish_reason: str | None = None


class _Event(msgspec.Struct):
    choices: list[_Choice] | None = None
    error: Any = None
    # As llama.cpp's /infill has them.
    content: str | None = None
    stop: bool = False
    stop_type: str | None = None


_EVENT = msgspec.json.Decoder(_Event)


@dataclass
class _Call:
    id: str = ""
    name: str = ""
    arguments: list[str] = field(default_factory=list)


class EngineError(Broken):
    """The engine said, inside its stream, that it has failed."""


class Translation:
    def __init__(self, begun: str, *, is_chat: bool, top_logprobs: int) -> None:
        """`begun` is an answer that the client has begun. llama.cpp may send that back."""
        self._begun, self._held = begun, ""
        self.finish_reason: str | None = None
        self._is_chat, self._top_logprobs = is_chat, top_logprobs
        self._calls: list[_Call] = []
        self._open: dict[int | None, _Call] = {}
        self._room = _LONGEST_CALLS

    def said(self, content: str = "", thinking: str = "", calls: list[Json] | None = None) -> Json:
        thought = {"thinking": thinking} if thinking else {}
        if not self._is_chat:
            return {"response": content, **thought}
        called = {"tool_calls": calls} if calls else {}
        return {"message": {"role": "assistant", "content": content, **thought, **called}}

    def of_event(self, data: bytes) -> Json | None:
        """None if it adds nothing to show. Raises `Broken`."""
        content, thinking, more = self._take(data)
        content = self._new_in(content) if self._begun else content
        return self.said(content, thinking) | more if content or thinking or more else None

    def of_whole(self, data: bytes) -> Json:
        content, thinking, more = self._take(data)
        return self.said(content.removeprefix(self._begun), thinking, self._whole_calls()) | more

    def rest(self) -> Json:
        """After the last event."""
        return self.said(self._held, calls=self._whole_calls())

    def _new_in(self, content: str) -> str:
        self._held += content
        if len(self._held) < len(self._begun) and self._begun.startswith(self._held):
            return ""
        new, self._held, self._begun = self._held.removeprefix(self._begun), "", ""
        return new

    def _whole_calls(self) -> list[Json]:
        """One that a limit cut short is left out."""
        whole = []
        for index, call in enumerate(self._calls):
            text = "".join(call.arguments)
            try:
                arguments = msgspec.json.decode(text.strip() or "{}", type=Json)
            except (ValueError, RecursionError):
                if self.finish_reason == "length":
                    continue
                raise Broken(f"its call of {call.name} has no JSON object: {text[:200]}") from None
            function = {"index": index, "name": call.name, "arguments": arguments}
            whole.append({"id": call.id or f"call_{index}", "function": function})
        return whole

    def _take(self, data: bytes) -> tuple[str, str, Json]:
        event = _decoded(data)
        if event.error:
            raise EngineError(complaint_in(data))
        if not event.choices:
            if event.stop:
                self.finish_reason = "length" if event.stop_type == "limit" else "stop"
            return event.content or "", "", {}
        choice = event.choices[0]
        delta = choice.delta or choice.message or _Delta(choice.text)
        self.finish_reason = choice.finish_reason or self.finish_reason
        for fragment in delta.tool_calls or ():
            self._gather(fragment)
        chances = choice.logprobs and choice.logprobs.content
        more = {"logprobs": [self._chance(its) for its in chances]} if chances else {}
        return delta.content or "", delta.reasoning_content or delta.reasoning or "", more

    def _gather(self, fragment: _Fragment) -> None:
        """Some servers give every call the same index, or none, so a new id begins a call too."""
        call, function = self._open.get(fragment.index), fragment.function or _Function()
        is_another = (
            fragment.id != call.id
            if call and fragment.id
            else fragment.index is None and function.name
        )
        if not call or is_another:
            self._calls.append(call := _Call())
            self._open[fragment.index] = call
        given = function.arguments or ""
        call.id, call.name = call.id or fragment.id or "", call.name or function.name or ""
        call.arguments.append(given if isinstance(given, str) else json.dumps(given))
        self._room -= (
            len(call.arguments[-1]) + len(fragment.id or "") + len(function.name or "") + 1
        )
        if self._room < 0 or len(self._calls) > _MOST_CALLS:
            raise Broken("its tool calls never end")

    def _chance(self, told: Json) -> Json:
        others = told.get("top_logprobs")
        others = others[: self._top_logprobs] if isinstance(others, list) else []
        return {key: told.get(key) for key in ("token", "logprob", "bytes")} | (
            {"top_logprobs": others} if others else {}
        )


def _decoded(data: bytes) -> _Event:
    try:
        return decode_leniently(data, _EVENT)
    except (ValueError, RecursionError) as error:
        raise Broken(f"its answer is not as OpenAI's: {error}") from None
