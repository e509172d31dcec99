"""One keep-alive HTTP/1.1 connection to an engine.

An answer goes to its sink straight from the socket's callback. The task that waits in `exchange`
wakes only when the answer ends or the sink is full, so a streamed chunk costs no task switch.
"""

import asyncio
from collections.abc import Callable
from typing import cast

import httptools

from proxy.core.tasks import cancel, wait_for_any
from proxy.engines.relay.messages import (
    NOT_RELAYED,
    Broken,
    Collector,
    RelayError,
    ResponseHead,
    Sink,
    TimedOut,
    Unanswered,
)

_MAX_HEAD_BYTES = 256 * 1024
_LONGEST_ERROR = 2**20
_WORTH_JOINING = 64 * 1024


class Connection(asyncio.Protocol):
    """Sends one request at a time to an engine, and parses each answer into a sink."""

    transport: asyncio.Transport

    def __init__(self, on_lost: Callable[["Connection"], None]) -> None:
        self.reusable = False
        self.idle_since = 0.0
        self.stream_ended_with_socket = False
        """If this is set, an event stream had no framing, so a crash would look like its end."""
        self._on_lost = on_lost
        self._loop = asyncio.get_running_loop()
        self._pieces: list[bytes] = []
        self.on_body = self._pieces.append
        self._sink: Sink | None = None
        self._wakeup: asyncio.Future[None] = self._loop.create_future()
        self._reset(False)

    def _reset(self, bodiless: bool) -> None:
        """Forget the last answer. The next is `bodiless` if it answers a HEAD request."""
        self._bodiless = bodiless
        self._head = ResponseHead(0, [])
        self._head_bytes = 0
        self._framed = False
        self._started = False
        self._complete = False
        self._error: BaseException | None = None
        self.unavailable: Collector | None = None
        """A 500 or 503 is kept here, as it may only say that the engine is still loading."""

    async def exchange(self, head: bytes, body: bytes, sink: Sink, header_timeout: float) -> None:
        """Send a request, and return once `sink` has its whole answer. Raises `RelayError`."""
        self._reset(head[:5] == b"HEAD ")
        self._sink = sink
        self.reusable = False
        self._wakeup = self._loop.create_future()
        # Requests that arrive together then leave together, which costs less CPU.
        self._loop.call_soon(self._write, head, body)
        timer = None
        if header_timeout:
            timer = self._loop.call_later(header_timeout, self._on_header_timeout)
        try:
            await self._wakeup
            while self._sink is not None:
                await self._wait_for_room(sink)
        finally:
            self._sink = None
            if timer:
                timer.cancel()
        if self._error:
            try:
                raise self._error
            finally:
                self._error = None  # Its traceback holds this connection, and the request's body.

    def fail(self, error: BaseException) -> None:
        """End the exchange under way, if any, and hang up."""
        self.reusable = False
        if self._sink is not None:
            self._error = error
            self._end()
        self.transport.abort()

    def _write(self, head: bytes, body: bytes) -> None:
        if self.transport.is_closing():
            return
        if len(body) < _WORTH_JOINING:
            self.transport.write(head + body)
        else:
            # The loop keeps a reference, not a copy, and sends as fast as the engine reads.
            self.transport.writelines((head, body))

    async def _wait_for_room(self, sink: Sink) -> None:
        """Wait for a full sink to drain, then read on until it is full again or the answer ends."""
        self._wakeup = self._loop.create_future()
        room = asyncio.create_task(sink.drain())
        try:
            await wait_for_any(room, self._wakeup)
        finally:
            await cancel(room)
        if self._sink is not None:
            room.result()
            self.transport.resume_reading()
            await self._wakeup

    def _end(self) -> None:
        """Mark the exchange as over, and wake the task that waits in it."""
        self._sink = None
        self._wake()

    def _wake(self) -> None:
        if not self._wakeup.done():
            self._wakeup.set_result(None)

    def _on_header_timeout(self) -> None:
        if not self._started:
            self.fail(TimedOut("it began no answer within timeouts.responseHeader"))

    # asyncio's callbacks

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        # The two refer to each other, and the collector seldom looks. So it lasts only until lost.
        self._parser = httptools.HttpResponseParser(self)

    def data_received(self, data: bytes) -> None:
        """Parse what has arrived and write its body to the sink. A full sink pauses reading."""
        sink = self._sink
        pieces = self._pieces
        if sink is None:
            self.fail(Broken("it spoke unasked"))
            return
        try:
            self._parser.feed_data(data)
            if not self._started:
                if not self._start(sink, len(data)):
                    return
                sink = self.unavailable or sink
            has_room = True
            if pieces and not self._bodiless:
                has_room = sink.write(b"".join(pieces))
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self.fail(Broken(f"its answer is not valid HTTP ({error})"))
            return
        except (RelayError, ConnectionError) as error:
            self.fail(error)
            return
        except MemoryError:
            self.fail(Broken("there is not enough memory for its answer"))
            return
        pieces.clear()
        if self._complete:
            self._end()
        elif not has_room:
            self.transport.pause_reading()
            self._wake()

    def _start(self, sink: Sink, received: int) -> bool:
        """Give the sink the answer's head if that is whole by now, and say whether it is."""
        self._head_bytes += received
        if self._head.status:
            self._started = True
            if self._head.status in (500, 503):
                sink = Collector(_LONGEST_ERROR)
                self._sink = sink
                self.unavailable = sink
            sink.start(self._head)
        elif self._head_bytes > _MAX_HEAD_BYTES:
            raise Broken("its headers never end")
        return self._started

    def connection_lost(self, exc: Exception | None) -> None:
        """Fail the exchange under way, unless its answer is one that ends with the socket."""
        self._on_lost(self)
        del self._parser
        if self._sink is not None and self._started and not self._framed and exc is None:
            self.stream_ended_with_socket = self._head.is_event_stream
            self._end()
        elif self._head_bytes:
            self.fail(Broken("it closed the connection before its answer was complete"))
        else:
            self.fail(Unanswered("it closed the connection without an answer"))

    # httptools' callbacks, besides `on_body`

    def on_message_begin(self) -> None:
        if self._complete:
            raise Broken("it answered twice")

    def on_header(self, name: bytes, value: bytes) -> None:
        """Keep a header that is to be relayed, and learn the answer's type and framing."""
        head = self._head
        lowered = name.lower()
        if head.status:
            return  # This is a trailer.
        if lowered not in NOT_RELAYED:
            head.headers.append((name, value))
            if lowered == b"content-type":
                head.content_type = value
                head.is_event_stream = value[:17].lower() == b"text/event-stream"
        elif lowered == b"content-length":
            head.length = int(value)
            self._framed = True
        elif lowered == b"transfer-encoding":
            self._framed = True

    def on_headers_complete(self) -> None:
        status = self._parser.get_status_code()
        if status < 200:  # The real answer follows an informational one.
            self._head = ResponseHead(0, [])
        else:
            self._head.status = status
            self._complete = self._bodiless

    def on_message_complete(self) -> None:
        if self._head.status:
            self._complete = True
            # An engine may answer before it has read all of the request.
            unsent = self.transport.get_write_buffer_size()
            self.reusable = self._parser.should_keep_alive() and not unsent
