"""A chat completion, as one of OpenAI's responses."""

import itertools

from proxy.gateway.dialects.blocks import Asked, Block, BlockWriter
from proxy.gateway.dialects.chat import ClientTool, Json
from proxy.gateway.dialects.deltas import Call
from proxy.gateway.dialects.responses.tools import free_text_in

_INCOMPLETE_REASONS = {"length": "max_output_tokens", "content_filter": "content_filter"}


class ResponseWriter(BlockWriter):
    """Writes the events of the Responses API, and the response that they add up to."""

    def __init__(self, asked: Asked, model: str, answer_id: str, created: int) -> None:
        super().__init__(asked, model, answer_id, created)
        self._items: list[Json] = []
        self._numbers = itertools.count()

    def _begin(self) -> None:
        response = self._response("in_progress")
        self._emit_numbered("response.created", {"response": response})
        self._emit_numbered("response.in_progress", {"response": response})

    def _open(self, block: Block) -> None:
        item: Json
        if block.call:
            item = self._item_for(block.call, block.index)
        elif block.is_thinking:
            item = {"type": "reasoning", "id": "rs", "summary": [], "content": []}
        else:
            item = {"type": "message", "id": "msg", "role": "assistant", "content": []}
        item["id"] += f"_{self._id}{block.index}"
        item["status"] = "in_progress"
        self._items.append(item)
        self._emit_about_item("response.output_item.added", block)
        if not block.call:
            added = {"content_index": 0, "part": _part_of(block, "")}
            self._emit_within("response.content_part.added", block, added)

    def _extend(self, block: Block, piece: str) -> None:
        match self._items[block.index]["type"]:
            case "message":
                delta = {"content_index": 0, "delta": piece, "logprobs": ()}
                self._emit_within("response.output_text.delta", block, delta)
            case "reasoning":
                delta = {"content_index": 0, "delta": piece}
                self._emit_within("response.reasoning_text.delta", block, delta)
            case "function_call":
                self._emit_within("response.function_call_arguments.delta", block, {"delta": piece})
            case "custom_tool_call":
                # Its text is still wrapped in JSON, so this only shows that the model is at work.
                self._emit_within("response.custom_tool_call_input.delta", block, {"delta": ""})

    def _close(self, block: Block) -> None:
        item = self._items[block.index]
        if not block.call:
            self._close_text(block)
        elif item["type"] == "function_call":
            self._close_function_call(block)
        else:
            self._close_free_text_call(block, block.call)
        is_cut_off = self._was_cut_off and block is self._blocks[-1]
        item["status"] = "incomplete" if is_cut_off else "completed"
        self._emit_about_item("response.output_item.done", block)

    def _end(self) -> Json:
        reason = _INCOMPLETE_REASONS.get(self._reader.finish_reason or "")
        status = "incomplete" if reason else "completed"
        response = self._response(status)
        if reason:
            response["incomplete_details"] = {"reason": reason}
        response["usage"] = self._usage()
        self._emit_numbered(f"response.{status}", {"response": response})
        return response

    def _item_for(self, call: Call, index: int) -> Json:
        """Make the item for a call, under the name and the namespace that its client knows."""
        tool = self._asked.client_tools.get(call.name) or ClientTool(call.name)
        item: Json
        if tool.takes_free_text:
            item = {"type": "custom_tool_call", "id": "ctc", "input": ""}
        else:
            item = {"type": "function_call", "id": "fc", "arguments": ""}
        item["call_id"] = self._id_for(call, index)
        item["name"] = tool.name
        if tool.namespace:
            item["namespace"] = tool.namespace
        return item

    def _close_text(self, block: Block) -> None:
        text = block.text
        part = _part_of(block, text)
        self._items[block.index]["content"] = [part]
        done: Json = {"content_index": 0, "text": text}
        if block.is_thinking:
            self._emit_within("response.reasoning_text.done", block, done)
        else:
            self._emit_within("response.output_text.done", block, done | {"logprobs": ()})
        self._emit_within("response.content_part.done", block, {"content_index": 0, "part": part})

    def _close_function_call(self, block: Block) -> None:
        item = self._items[block.index]
        item["arguments"] = block.text
        if not block.text.strip():  # Clients expect JSON, also for a function without arguments.
            self._extend(block, "{}")
            item["arguments"] += "{}"
        done = {"name": item["name"], "arguments": item["arguments"]}
        self._emit_within("response.function_call_arguments.done", block, done)

    def _close_free_text_call(self, block: Block, call: Call) -> None:
        text = free_text_in(call)
        self._items[block.index]["input"] = text
        self._emit_within("response.custom_tool_call_input.delta", block, {"delta": text})
        self._emit_within("response.custom_tool_call_input.done", block, {"input": text})

    def _response(self, status: str) -> Json:
        """Give the response as it stands. It does not repeat the request's tools and settings."""
        return {
            "id": f"resp_{self._id}",
            "object": "response",
            "created_at": self._created,
            "model": self._model,
            "status": status,
            "error": None,
            "incomplete_details": None,
            "store": False,
            "tools": [],
            "tool_choice": "auto",
            "parallel_tool_calls": True,
            "output": self._items,
            "usage": None,
        }

    def _usage(self) -> Json:
        tokens = self._reader.tokens
        return {
            "input_tokens": tokens.prompt,
            "input_tokens_details": {"cached_tokens": tokens.cached, "cache_write_tokens": 0},
            "output_tokens": tokens.completion,
            "output_tokens_details": {"reasoning_tokens": self._reader.reasoning_tokens},
            "total_tokens": tokens.prompt + tokens.completion,
        }

    def _emit_numbered(self, name: str, fields: Json) -> None:
        self._emit({"type": name, "sequence_number": next(self._numbers), **fields})

    def _emit_about_item(self, name: str, block: Block) -> None:
        self._emit_numbered(name, {"output_index": block.index, "item": self._items[block.index]})

    def _emit_within(self, name: str, block: Block, fields: Json) -> None:
        """Emit an event about a part of a block's item."""
        fields["item_id"] = self._items[block.index]["id"]
        fields["output_index"] = block.index
        self._emit_numbered(name, fields)


def _part_of(block: Block, text: str) -> Json:
    if block.is_thinking:
        return {"type": "reasoning_text", "text": text}
    return {"type": "output_text", "text": text, "annotations": []}
