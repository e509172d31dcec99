"""An engine's answer, whole or event by event, as Ollama's."""

from proxy.engines.relay.messages import Broken
from proxy.gateway.dialects.chat import Json
from proxy.gateway.dialects.deltas import Delta, DeltaReader


class Translation:
    """Turns one answer of an engine's into the output fields of Ollama's lines.

    Text is passed on as it comes, and tool calls are gathered until the end.
    """

    def __init__(self, prefill: str, *, is_chat: bool, top_logprobs: int) -> None:
        self._reader = DeltaReader(prefill)
        self._is_chat = is_chat
        self._top_logprobs = top_logprobs

    @property
    def finish_reason(self) -> str | None:
        return self._reader.finish_reason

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
        delta = self._reader.read(data)
        if delta.text or delta.thinking or delta.logprobs:
            return self._output_of(delta)
        return None

    def of_whole(self, data: bytes) -> Json:
        """Translate an answer that was not streamed. Raises `Broken`."""
        delta = self._reader.read(data)
        delta.text += self._reader.held_back
        return self._output_of(delta, self._finished_calls())

    def rest(self) -> Json:
        """Return what is left after the last event: the tool calls, and any text held back."""
        return self.output(self._reader.held_back, calls=self._finished_calls())

    def _output_of(self, delta: Delta, calls: list[Json] | None = None) -> Json:
        output = self.output(delta.text, delta.thinking, calls)
        if delta.logprobs:
            output["logprobs"] = [self._logprob(token) for token in delta.logprobs]
        return output

    def _finished_calls(self) -> list[Json]:
        """Return the tool calls in Ollama's form, without any that a limit cut short."""
        finished = []
        for index, call in enumerate(self._reader.calls):
            try:
                arguments = call.arguments()
            except Broken:
                if self.finish_reason == "length":
                    continue
                raise
            function = {"index": index, "name": call.name, "arguments": arguments}
            finished.append({"id": call.id or f"call_{index}", "function": function})
        return finished

    def _logprob(self, token: Json) -> Json:
        """Translate one token's logprob, with no more alternatives than the client asked for."""
        logprob = {key: token.get(key) for key in ("token", "logprob", "bytes")}
        alternatives = token.get("top_logprobs")
        if isinstance(alternatives, list) and (wanted := alternatives[: self._top_logprobs]):
            logprob["top_logprobs"] = wanted
        return logprob
