"""A chat completion, as one of Anthropic's messages."""

from proxy.engines.relay.messages import Broken
from proxy.gateway.dialects.blocks import Asked, Block, BlockWriter
from proxy.gateway.dialects.chat import Json
from proxy.gateway.dialects.deltas import Call

_STOP_REASONS = {"length": "max_tokens", "content_filter": "refusal"}


class MessageWriter(BlockWriter):
    """Writes the events of the Messages API, and the message that they add up to."""

    def __init__(self, asked: Asked, model: str, answer_id: str, created: int) -> None:
        super().__init__(asked, model, answer_id, created)
        self._content: list[Json] = []
        self._has_arguments = False
        """Whether the open call has had more than white space, which the SDK cannot parse."""

    def _begin(self) -> None:
        self._emit({"type": "message_start", "message": self._message()})

    def _open(self, block: Block) -> None:
        content: Json
        if call := block.call:
            call_id = self._id_for(call, block.index)
            content = {"type": "tool_use", "id": call_id, "name": call.name, "input": {}}
            self._has_arguments = False
        elif block.is_thinking:
            content = {"type": "thinking", "thinking": "", "signature": ""}
        else:
            content = {"type": "text", "text": ""}
        self._content.append(content)
        self._emit({"type": "content_block_start", "index": block.index, "content_block": content})

    def _extend(self, block: Block, piece: str) -> None:
        if block.call:
            if not (self._has_arguments or piece.strip()):
                return
            self._has_arguments = True
            delta = {"type": "input_json_delta", "partial_json": piece}
        elif block.is_thinking:
            delta = {"type": "thinking_delta", "thinking": piece}
        else:
            delta = {"type": "text_delta", "text": piece}
        self._emit({"type": "content_block_delta", "index": block.index, "delta": delta})

    def _close(self, block: Block) -> None:
        content = self._content[block.index]
        if block.call:
            content["input"] = self._input_of(block.call)
        elif block.is_thinking:
            content["thinking"] = block.text
        else:
            content["text"] = block.text
        self._emit({"type": "content_block_stop", "index": block.index})

    def _end(self) -> Json:
        ending = self._ending()
        self._emit({"type": "message_delta", "delta": ending, "usage": self._usage()})
        self._emit({"type": "message_stop"})
        return self._message() | ending

    def _input_of(self, call: Call) -> Json:
        """Give a call's arguments. One that the limit on tokens has cut short gets none."""
        try:
            return call.arguments()
        except Broken:
            if self._was_cut_off:
                return {}
            raise

    def _message(self) -> Json:
        return {
            "id": f"msg_{self._id}",
            "type": "message",
            "role": "assistant",
            "model": self._model,
            "content": self._content,
            "stop_reason": None,
            "stop_sequence": None,
            "usage": self._usage(),
        }

    def _ending(self) -> Json:
        """Say why the answer has ended. Some engines say "stop" after a tool call too."""
        reader = self._reader
        if reader.finish_reason in _STOP_REASONS:
            return {"stop_reason": _STOP_REASONS[reader.finish_reason], "stop_sequence": None}
        if reader.calls:
            return {"stop_reason": "tool_use", "stop_sequence": None}
        if reader.stop_sequence in self._asked.stop_sequences:
            return {"stop_reason": "stop_sequence", "stop_sequence": reader.stop_sequence}
        return {"stop_reason": "end_turn", "stop_sequence": None}

    def _usage(self) -> Json:
        """Give the counts of tokens. Anthropic's `input_tokens` leaves the cached ones out."""
        tokens = self._reader.tokens
        return {
            "input_tokens": max(tokens.prompt - tokens.cached, 0),
            "cache_creation_input_tokens": 0,
            "cache_read_input_tokens": tokens.cached,
            "output_tokens": tokens.completion,
        }
