"""The neutral form of an answer: what each event of a chat completion adds to it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec

from proxy.core.json_text import decode_leniently
from proxy.engines.relay.messages import Broken
from proxy.engines.relay.usage import Tokens, error_message_in, tokens_in
from proxy.gateway.dialects.chat import Json

LONGEST_ANSWER = 64 * 2**20
_MOST_CALLS = 1024
_MOST_CHARACTERS_IN_CALLS = 16 * 2**20


class _Function(msgspec.Struct):
    name: str | None = None
    arguments: str | Json | None = None


class _CallFragment(msgspec.Struct):
    index: int | None = None
    id: str | None = None
    function: _Function | None = None


class _Message(msgspec.Struct):
    content: str | None = None
    refusal: str | None = None
    reasoning_content: str | None = None
    reasoning: str | None = None
    tool_calls: list[_CallFragment] | None = None


class _Logprobs(msgspec.Struct):
    content: list[Json] | None = None


class _Choice(msgspec.Struct):
    delta: _Message | None = None
    message: _Message | None = None
    text: str | None = None
    logprobs: _Logprobs | None = None
    finish_reason: str | None = None
    # vLLM tells in the first of these which stop sequence it has met, and SGLang in the second.
    stop_reason: Any = None
    matched_stop: Any = None


class _Event(msgspec.Struct):
    choices: list[_Choice] | None = None
    error: Any = None
    usage: Any = None
    timings: Any = None
    # llama.cpp's /infill sends these in place of choices.
    content: str | None = None
    stop: bool = False
    stop_type: str | None = None


_EVENT = msgspec.json.Decoder(_Event)


class Delta(msgspec.Struct, gc=False):
    """What one event adds to an answer, apart from tool calls."""

    text: str = ""
    thinking: str = ""
    logprobs: Sequence[Json] = ()


@dataclass
class Call:
    """A tool call, as far as it has come."""

    id: str = ""
    name: str = ""
    pieces: list[str] = field(default_factory=list)
    """Together these are its arguments, as JSON text."""

    def arguments(self) -> Json:
        """Parse its arguments. Raises `Broken` unless they are a JSON object, or blank."""
        text = "".join(self.pieces)
        try:
            return msgspec.json.decode(text.strip() or "{}", type=Json)
        except (ValueError, RecursionError):
            raise Broken(f"its call of {self.name} has no JSON object: {text[:200]}") from None


class EngineError(Broken):
    """The engine said, inside its stream, that it has failed."""


class DeltaReader:
    """Reads one answer of an engine's, event by event. A whole answer is read as one event.

    `prefill` is the start of the answer as the client gave it. llama.cpp may send that back, and
    then it is taken off.
    """

    def __init__(self, prefill: str) -> None:
        self.calls: list[Call] = []
        self.finish_reason: str | None = None
        self.stop_sequence: object = None
        self.held_back = ""
        """This text may yet turn out to be the prefill. At the end, it is part of the answer."""
        self._prefill = prefill
        self._call_by_index: dict[int | None, Call] = {}
        self._characters_left = _MOST_CHARACTERS_IN_CALLS
        self._usage: Any = None
        self._timings: Any = None

    def read(self, data: bytes) -> Delta:
        """Take one event's JSON. Raises `Broken`."""
        try:
            event = decode_leniently(data, _EVENT)
        except (ValueError, RecursionError) as error:
            raise Broken(f"its answer is not as OpenAI's: {error}") from None
        if event.error:
            raise EngineError(error_message_in(data))
        self._usage = event.usage or self._usage
        self._timings = event.timings or self._timings
        if event.choices:
            delta = self._read_choice(event.choices[0])
        else:
            delta = Delta(event.content or "")
            if event.stop:
                self.finish_reason = "length" if event.stop_type == "limit" else "stop"
        if self._prefill:
            delta.text = self._without_prefill(delta.text)
        return delta

    @property
    def tokens(self) -> Tokens:
        """The latest counts of tokens that the engine has told."""
        counts = msgspec.json.encode({"usage": self._usage, "timings": self._timings})
        return tokens_in(counts, counts)

    @property
    def reasoning_tokens(self) -> int:
        match self._usage:
            case {"completion_tokens_details": {"reasoning_tokens": int(count)}}:
                return count
        return 0

    def _read_choice(self, choice: _Choice) -> Delta:
        message = choice.delta or choice.message or _Message(choice.text)
        if choice.finish_reason:
            self.finish_reason = choice.finish_reason
            self.stop_sequence = choice.stop_reason or choice.matched_stop
        for fragment in message.tool_calls or ():
            self._add_call_fragment(fragment)
        delta = Delta(
            message.content or message.refusal or "",
            message.reasoning_content or message.reasoning or "",
        )
        if choice.logprobs and choice.logprobs.content:
            delta.logprobs = choice.logprobs.content
        return delta

    def _without_prefill(self, text: str) -> str:
        """Hold text back while it may be an echo of the prefill, and then return what is new."""
        self.held_back += text
        if len(self.held_back) < len(self._prefill) and self._prefill.startswith(self.held_back):
            return ""
        new = self.held_back.removeprefix(self._prefill)
        self.held_back = ""
        self._prefill = ""
        return new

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
            call = Call()
            self.calls.append(call)
            self._call_by_index[fragment.index] = call
        call_id = fragment.id or ""
        name = function.name or ""
        arguments = function.arguments or ""
        if not isinstance(arguments, str):
            arguments = json.dumps(arguments)
        call.id = call.id or call_id
        call.name = call.name or name
        if arguments:
            call.pieces.append(arguments)
        self._characters_left -= len(arguments) + len(call_id) + len(name) + 1
        if self._characters_left < 0 or len(self.calls) > _MOST_CALLS:
            raise Broken("its tool calls never end")
