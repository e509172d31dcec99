"""An OpenAI-style engine's answer, whole or event by event, as Ollama's. Nothing here does I/O."""

import json
from dataclasses import dataclass, field
from typing import Any

import msgspec

from proxy.core.json_text import decode_leniently
from proxy.engines.relay.messages import Broken
from proxy.engines.relay.usage import error_message_in

Json = dict[str, Any]
_MOST_CALLS = 1024
_MOST_CHARACTERS_IN_CALLS = 16 * 2**20


class _Function(msgspec.Struct):
    name: str | None = None
    arguments: str | Json | None = None


class _CallFragment(msgspec.Struct):
    index: int | None = None
    id: str | None = None
    function: _Function | None = None


class _Delta(msgspec.Struct):
    content: str | None = None
    reasoning_content: str | None = None
    reasoning: str | None = None
    tool_calls: list[_CallFragment] | None = None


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
    # llama.cpp's /infill sends these in place of choices.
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
    """Turns one answer of an engine's into the output fields of Ollama's lines.

    Text is passed on as it comes, and tool calls are gathered until the end. `prefill` is the start
    of the answer as the client gave it. llama.cpp may send that back, and then it is taken off.
    """

    def __init__(self, prefill: str, *, is_chat: bool, top_logprobs: int) -> None:
        self.finish_reason: str | None = None
        self._prefill = prefill
        self._held_back = ""
        """This text may yet turn out to be the prefill."""
        self._is_chat = is_chat
        self._top_logprobs = top_logprobs
        self._calls: list[_Call] = []
        self._call_by_index: dict[int | None, _Call] = {}
        self._characters_left = _MOST_CHARACTERS_IN_CALLS

    def output(
        self, content: str = "", thinking: str = "", calls: list[Json] | None = None
    ) -> Json:
        """Lay the model's output out as /api/chat or /api/generate does."""
        if not self._is_chat:
            fields: Json = {"response": content}
            if thinking:
                fields["thinking"] = thinking
            return fields
        message: Json = {"role": "assistant", "content": content}
        if thinking:
            message["thinking"] = thinking
        if calls:
            message["tool_calls"] = calls
        return {"message": message}

    def translate_event(self, data: bytes) -> Json | None:
        """Translate one event, or return None if it adds nothing to show. Raises `Broken`."""
        content, thinking, extra_fields = self._read_event(data)
        if self._prefill:
            content = self._without_prefill(content)
        if content or thinking or extra_fields:
            return self.output(content, thinking) | extra_fields
        return None

    def of_whole(self, data: bytes) -> Json:
        """Translate an answer that was not streamed. Raises `Broken`."""
        content, thinking, extra_fields = self._read_event(data)
        content = content.removeprefix(self._prefill)
        return self.output(content, thinking, self._finished_calls()) | extra_fields

    def rest(self) -> Json:
        """Return what is left after the last event: the tool calls, and any text held back."""
        return self.output(self._held_back, calls=self._finished_calls())

    def _without_prefill(self, content: str) -> str:
        """Hold text back while it may be an echo of the prefill, and then return what is new."""
        self._held_back += content
        if len(self._held_back) < len(self._prefill) and self._prefill.startswith(self._held_back):
            return ""
        new = self._held_back.removeprefix(self._prefill)
        self._held_back = ""
        self._prefill = ""
        return new

    def _finished_calls(self) -> list[Json]:
        """Return the tool calls in Ollama's form, without any that a limit cut short."""
        finished = []
        for index, call in enumerate(self._calls):
            text = "".join(call.arguments)
            try:
                arguments = msgspec.json.decode(text.strip() or "{}", type=Json)
            except (ValueError, RecursionError):
                if self.finish_reason == "length":
                    continue
                raise Broken(f"its call of {call.name} has no JSON object: {text[:200]}") from None
            function = {"index": index, "name": call.name, "arguments": arguments}
            finished.append({"id": call.id or f"call_{index}", "function": function})
        return finished

    def _read_event(self, data: bytes) -> tuple[str, str, Json]:
        """Note an event's tool calls and finish. Return its text, thinking and any logprobs."""
        event = _decode_event(data)
        if event.error:
            raise EngineError(error_message_in(data))
        if not event.choices:
            if event.stop:
                self.finish_reason = "length" if event.stop_type == "limit" else "stop"
            return event.content or "", "", {}
        choice = event.choices[0]
        delta = choice.delta or choice.message or _Delta(choice.text)
        self.finish_reason = choice.finish_reason or self.finish_reason
        for fragment in delta.tool_calls or ():
            self._add_call_fragment(fragment)
        extra_fields = {}
        if choice.logprobs and choice.logprobs.content:
            extra_fields["logprobs"] = [self._logprob(token) for token in choice.logprobs.content]
        thinking = delta.reasoning_content or delta.reasoning or ""
        return delta.content or "", thinking, extra_fields

    def _add_call_fragment(self, fragment: _CallFragment) -> None:
        """Add a piece of a tool call to the call that it continues, or begin a new call.

        Some servers give every call the same index, or none, so a new id begins a call too.
        """
        call = self._call_by_index.get(fragment.index)
        function = fragment.function or _Function()
        if call and fragment.id:
            begins_a_call = fragment.id != call.id
        else:
            begins_a_call = fragment.index is None and bool(function.name)
        if not call or begins_a_call:
            call = _Call()
            self._calls.append(call)
            self._call_by_index[fragment.index] = call
        call_id = fragment.id or ""
        name = function.name or ""
        arguments = function.arguments or ""
        if not isinstance(arguments, str):
            arguments = json.dumps(arguments)
        call.id = call.id or call_id
        call.name = call.name or name
        call.arguments.append(arguments)
        self._characters_left -= len(arguments) + len(call_id) + len(name) + 1
        if self._characters_left < 0 or len(self._calls) > _MOST_CALLS:
            raise Broken("its tool calls never end")

    def _logprob(self, token: Json) -> Json:
        """Translate one token's logprob, with no more alternatives than the client asked for."""
        logprob = {key: token.get(key) for key in ("token", "logprob", "bytes")}
        alternatives = token.get("top_logprobs")
        if isinstance(alternatives, list) and (wanted := alternatives[: self._top_logprobs]):
            logprob["top_logprobs"] = wanted
        return logprob


def _decode_event(data: bytes) -> _Event:
    try:
        return decode_leniently(data, _EVENT)
    except (ValueError, RecursionError) as error:
        raise Broken(f"its answer is not as OpenAI's: {error}") from None
