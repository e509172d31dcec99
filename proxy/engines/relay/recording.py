"""An answer, observed on its way to the real sink."""

import re
from itertools import takewhile

from proxy.core.clock import monotonic
from proxy.engines.relay.messages import ResponseHead, Sink
from proxy.engines.relay.usage import Tokens, tokens_in

LONGEST_CAPTURE = 2**20
CLIENT_LEFT = 499
_ENDS = 16 * 1024
"""So many bytes at each end of an answer are searched for usage."""
_LAST_EVENTS = 4096
_NO_HEAD = ResponseHead(0, [])
_ONLY_COMMENTS = re.compile(rb"(?::[^\r\n]*+|[\r\n])*+")
_ERROR_EVENT = re.compile(rb'"error" ?: ?[{"]')
_FINAL_EVENTS = (b"[DONE]", b"message_stop")
_FINAL_RESPONSE = re.compile(rb"event: response\.(?:completed|incomplete)\r?\n")
"""The last event of the Responses API is long, as it repeats the answer and may list the tools."""


class RecordingSink:
    """Passes an answer on, and keeps its status, its timing and its two ends for later reading."""

    sink: Sink
    """Whoever sends the request sets this first."""
    waits_for_client = False
    _trimmed = 0

    def __init__(self) -> None:
        self.head = _NO_HEAD
        self.status = 0
        """This is the status that the client got, or 0 while it has none."""
        self.first_byte = 0.0
        self.captured: bytearray | None = None
        self.beginning: bytes | None = None
        self.tail: list[bytes] = []
        self._tail_size = 0

    def start(self, head: ResponseHead) -> None:
        self.head = head
        self.status = head.status
        self.sink.start(head)

    def write(self, data: bytes) -> bool:
        """Pass a piece on, and keep it in the tail and in any capture."""
        if not self.first_byte:
            self.first_byte = monotonic()
        if self.captured is not None and len(self.captured) <= LONGEST_CAPTURE:
            self.captured += data
        self.tail.append(data)
        self._tail_size += len(data)
        if self._tail_size > 4 * _ENDS:
            self._trim()
        return self.sink.write(data)

    async def drain(self) -> None:
        self.waits_for_client = True
        try:
            await self.sink.drain()
        finally:
            self.waits_for_client = False

    @property
    def progress(self) -> int:
        """A figure that grows with the answer, but not with an engine's own pings."""
        size = self._trimmed + self._tail_size
        if self.head.is_event_stream:
            pings = takewhile(_ONLY_COMMENTS.fullmatch, reversed(self.tail))
            size -= sum(map(len, pings))
        return size

    @property
    def is_an_error(self) -> bool:
        """Whether the engine failed. A stream has status 200 even then, so its last events tell."""
        if self.head.is_event_stream:
            end = self.end
            return bool(_ERROR_EVENT.search(end[-_LAST_EVENTS:])) and not _FINAL_RESPONSE.search(
                end
            )
        return self.status >= 500

    def client_left(self) -> None:
        """Record that the client hung up, unless it already had the stream's final event.

        Many clients hang up on that event, without waiting for the stream's end.
        """
        ending = b"".join(self.tail[-2:])
        has_final_event = any(event in ending[-64:] for event in _FINAL_EVENTS)
        if not (has_final_event or _FINAL_RESPONSE.search(ending)):
            self.status = CLIENT_LEFT

    @property
    def end(self) -> bytes:
        """The last bytes of the answer so far, which for a short one are all of it."""
        return b"".join(self.tail)

    def tokens(self) -> Tokens:
        """Read the counts of tokens that the answer reports."""
        end = self.end
        return tokens_in(self.beginning or end, end)

    def _trim(self) -> None:
        """Cut the tail down to its last bytes, after keeping the answer's beginning."""
        if self.beginning is None:
            self.beginning = b"".join(piece[:_ENDS] for piece in self.tail)[:_ENDS]
        self.tail = [b"".join([piece[-_ENDS:] for piece in self.tail])[-_ENDS:]]
        self._trimmed += self._tail_size - _ENDS
        self._tail_size = _ENDS
