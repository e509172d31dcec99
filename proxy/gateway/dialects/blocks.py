"""An answer as a row of blocks, which is how Messages and Responses both give it.

A chat completion may go back and forth between its text and several tool calls. These two APIs end
each block before they begin the next. So one block is passed on as it comes, and later ones wait.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from proxy.engines.relay.messages import Broken
from proxy.gateway.dialects.chat import ClientTool, Json
from proxy.gateway.dialects.deltas import LONGEST_ANSWER, Call, DeltaReader

_BYTES_FOR_A_PIECE = 64
_MOST_BLOCKS = 16_384


class Asked(NamedTuple):
    """What of a request shapes its answer."""

    prefill: str = ""
    stop_sequences: Sequence[str] = ()
    client_tools: Mapping[str, ClientTool] = {}


@dataclass(slots=True)
class Block:
    """A stretch of text or of thinking, or one tool call."""

    index: int
    pieces: list[str]
    is_thinking: bool = False
    call: Call | None = None
    is_open: bool = False
    pieces_sent: int = 0

    @property
    def text(self) -> str:
        return "".join(self.pieces)


class BlockWriter(ABC):
    """Turns one chat completion into another API's events, and into its whole answer.

    A subclass spells each step in its API, through `_emit`.
    """

    def __init__(self, asked: Asked, model: str, answer_id: str, created: int) -> None:
        """`answer_id` is random letters and digits, and `created` is a Unix time."""
        self._asked = asked
        self._model = model
        self._id = answer_id
        self._created = created
        self._reader = DeltaReader(asked.prefill)
        self._blocks: list[Block] = []
        self._current = 0
        """All blocks before the one with this index are closed."""
        self._call_count = 0
        self._call_ids: set[str] = set()
        self._bytes_left = LONGEST_ANSWER
        self._has_begun = False
        self._events: list[bytes] = []

    def feed(self, data: bytes) -> None:
        """Take one event of the engine's, or its whole answer. Raises `Broken`."""
        delta = self._reader.read(data)
        if not self._has_begun:
            self._has_begun = True
            self._begin()
        block_count = len(self._blocks)
        if delta.thinking:
            self._add_text(delta.thinking, is_thinking=True)
        if delta.text:
            self._add_text(delta.text, is_thinking=False)
        for call in self._reader.calls[self._call_count :]:
            self._blocks.append(Block(len(self._blocks), call.pieces, call=call))
            self._call_count += 1
        if len(self._blocks) > block_count:
            self._close_whole_blocks()
        if self._blocks:
            self._send(self._blocks[self._current])

    def finish(self, *, has_end_mark: bool, is_one_piece: bool) -> Json:
        """End the events, and give the whole answer. Raises `Broken` if that was cut short."""
        is_whole = self._reader.finish_reason or has_end_mark or (is_one_piece and self._blocks)
        if not (self._has_begun and is_whole):
            raise Broken("its answer ended before it was complete")
        for block in self._blocks[: self._current]:
            if "".join(block.pieces[block.pieces_sent :]).strip():
                raise Broken("it went on with a tool call that was complete")
        if self._reader.held_back:
            self._add_text(self._reader.held_back, is_thinking=False)
        while self._current < len(self._blocks):
            self._close_current()
        return self._end()

    def take_events(self) -> bytes:
        """Give the events that are new since the last call."""
        events = b"".join(self._events)
        self._events.clear()
        return events

    @property
    def _was_cut_off(self) -> bool:
        return self._reader.finish_reason == "length"

    def _emit(self, event: Json) -> None:
        name = event["type"].encode()
        self._events.append(b"event: %b\ndata: %b\n\n" % (name, msgspec.json.encode(event)))

    def _add_text(self, text: str, *, is_thinking: bool) -> None:
        """Add text to the last block if that is of the same kind, or else to a new one."""
        blocks = self._blocks
        if not blocks or blocks[-1].call or blocks[-1].is_thinking != is_thinking:
            blocks.append(Block(len(blocks), [], is_thinking))
        blocks[-1].pieces.append(text)
        self._bytes_left -= len(text) + _BYTES_FOR_A_PIECE
        if self._bytes_left < 0 or len(blocks) > _MOST_BLOCKS:
            raise Broken("its answer never ends")

    def _close_whole_blocks(self) -> None:
        """Move on toward the last block, but stop at a tool call that may yet go on."""
        while self._current < len(self._blocks) - 1:
            call = self._blocks[self._current].call
            if call and not _is_whole(call):
                return
            self._close_current()

    def _close_current(self) -> None:
        block = self._blocks[self._current]
        self._send(block)
        if not block.is_open:
            raise Broken("one of its tool calls has no name")
        self._close(block)
        self._current += 1

    def _send(self, block: Block) -> None:
        """Pass on what is new in a block. A tool call cannot be opened before it has a name."""
        if not block.is_open:
            if block.call and not block.call.name:
                return
            block.is_open = True
            self._open(block)
        while block.pieces_sent < len(block.pieces):
            self._extend(block, block.pieces[block.pieces_sent])
            block.pieces_sent += 1

    def _id_for(self, call: Call, index: int) -> str:
        """Give a call the engine's id, or one of ours if that is missing or was used before."""
        call_id = call.id
        if not call_id or call_id in self._call_ids:
            # Mistral's templates take only nine letters and digits.
            call_id = f"{self._id[:6]}{index:03}"
        self._call_ids.add(call_id)
        return call_id

    @abstractmethod
    def _begin(self) -> None: ...

    @abstractmethod
    def _open(self, block: Block) -> None: ...

    @abstractmethod
    def _extend(self, block: Block, piece: str) -> None: ...

    @abstractmethod
    def _close(self, block: Block) -> None: ...

    @abstractmethod
    def _end(self) -> Json:
        """Emit the last events, and give the whole answer."""


def _is_whole(call: Call) -> bool:
    """Whether a call has its name, and arguments to which nothing can be added."""
    if not call.name or not "".join(call.pieces).strip():
        return False
    try:
        call.arguments()
    except Broken:
        return False
    return True
