"""What happened to one request, observed on its way to the real sink."""

import asyncio
from time import monotonic

from proxy.gateway.call import Call
from proxy.relay.messages import Head, Sink
from proxy.relay.usage import Tokens, tokens_in
from proxy.router import Ticket
from proxy.telemetry.captures import LONGEST_BODY

CLIENT_LEFT = 499
_ENDS = 16 * 1024
"""How much of each end of an answer is searched for usage."""
_NO_HEAD = Head(0, [])
_FINAL_EVENTS = (b"[DONE]", b"message_stop")


class Trace:
    def __init__(self, call: Call, sink: Sink) -> None:
        self.call = call
        self.id = 0
        self.task: asyncio.Task[object] | None = None
        self.cancelled = False
        self.head = _NO_HEAD
        self.captured: bytearray | None = None
        self.model = ""
        self.status = 0
        self.uncounted = False
        self.ticket: Ticket | None = None
        self.first_byte = self.ended = 0.0
        self._sink = sink
        self._start: bytes | None = None
        self._tail: list[bytes] = []
        self._tail_size = 0

    @property
    def granted(self) -> float:
        """When an engine took it, or 0."""
        return self.ticket.granted if self.ticket else 0.0

    def start(self, head: Head) -> None:
        self.head, self.status = head, head.status
        self._sink.start(head)

    def write(self, data: bytes) -> bool:
        if not self.first_byte:
            self.first_byte = monotonic()
        if self.captured is not None and len(self.captured) <= LONGEST_BODY:
            self.captured += data
        self._tail.append(data)
        self._tail_size += len(data)
        if self._tail_size > 4 * _ENDS:
            self._trim()
        return self._sink.write(data)

    async def drain(self) -> None:
        await self._sink.drain()

    def client_left(self) -> None:
        """Many clients hang up on the last event, without waiting for the stream's end."""
        ending = b"".join(self._tail[-2:])[-64:]
        if not any(event in ending for event in _FINAL_EVENTS):
            self.status = CLIENT_LEFT

    def tokens(self) -> Tokens:
        end = b"".join(self._tail)
        return tokens_in(self._start or end, end)

    def _trim(self) -> None:
        if self._start is None:
            self._start = b"".join(piece[:_ENDS] for piece in self._tail)[:_ENDS]
        self._tail = [b"".join([piece[-_ENDS:] for piece in self._tail])[-_ENDS:]]
        self._tail_size = _ENDS
