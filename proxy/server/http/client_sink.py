"""An engine's answer, written straight to the client's socket.

aiohttp's own responses can only be written from a task, which would cost a switch for each chunk.
"""

import asyncio
import re
from collections.abc import AsyncIterator, Mapping
from http.client import responses

from aiohttp import HttpVersion11, web

from proxy.core.errors import Failure
from proxy.core.tasks import cancel
from proxy.engines.relay.messages import Head, Header, header_block
from proxy.engines.relay.upstream import reset
from proxy.server.http.context import Context
from proxy.server.http.errors import error_event
from proxy.server.http.protocol import AlreadySent, Connection

_NEWLINE, _LONGEST_HALF_LINE = ord("\n"), 256 * 1024
_STATUS_LINES = {
    status: f"HTTP/1.1 {status} {responses.get(status, 'Unknown')}\r\n".encode()
    for status in range(100, 1000)
}


_KEEP, _CLOSE = AlreadySent(keep_alive=True), AlreadySent(keep_alive=False)


class ClientSink:
    def __init__(self, context: Context, *, relayed: bool = True) -> None:
        request = context.request
        self._protocol: Connection = request.protocol  # type: ignore[assignment]
        if self._protocol.transport is None:
            raise ConnectionResetError
        self.started = False
        self._context = context
        self._transport = self._protocol.transport
        self._is_modern = request.version >= HttpVersion11
        self._keep_alive = self._is_modern and request.keep_alive
        self._unsent = b""
        self._relayed, self._holds_half_lines, self._half_line = relayed, False, bytearray()
        self._is_mid_line = False
        """A line was too long to hold, and part of it has gone out."""
        self._length: int | None = None
        self._chunked = self._is_event_stream = False

    def start(self, head: Head) -> None:
        headers = [*head.headers, *self._context.cors]
        if root := self._context.engine_root:
            headers = [_redirected(header, root.encode()) for header in headers]
        if head.length is not None:
            self._length = head.length
            headers.append((b"Content-Length", b"%d" % head.length))
        elif (
            self._is_modern
            and self._context.request.method != "HEAD"
            and head.status not in (204, 304)
        ):
            headers.append((b"Transfer-Encoding", b"chunked"))
            self._chunked = True
        if not self._keep_alive:
            headers.append((b"Connection", b"close"))
        if head.is_event_stream:
            headers.append((b"X-Accel-Buffering", b"no"))
            encoded = any(name.lower() == b"content-encoding" for name, _ in headers)
            self._is_event_stream = head.length is None and not encoded
            self._holds_half_lines = self._is_event_stream and self._relayed
        self._unsent = _STATUS_LINES[head.status] + header_block(headers)
        # Other heads leave with their first bytes, so that a failure until then can be a 502.
        if head.is_event_stream:
            self._send(b"")

    def write(self, data: bytes) -> bool:
        # No client can use half a line of an event, and one left behind by a crash would make it
        # fail to parse before it saw our error. So a line goes out only once it is whole.
        if self._holds_half_lines and (
            self._half_line or data[-1] != _NEWLINE or self._is_mid_line
        ):
            data = self._whole_lines(data)
            if not data:
                return True
        if self._chunked:
            data = b"%x\r\n%b\r\n" % (len(data), data)
        elif len(data) == self._length:
            self._unsent += data  # The whole answer: `finish` follows at once, in a batch.
            return True
        return self._send(data)

    @property
    def takes_a_comment(self) -> bool:
        """Whether it is an event stream that stands between two lines, and is being read."""
        return self._holds_half_lines and not (self._is_mid_line or self._protocol.is_full)

    def interject(self, lines: bytes) -> bool:
        """They go ahead of a line that the engine has only begun."""
        return self._send(b"%x\r\n%b\r\n" % (len(lines), lines) if self._chunked else lines)

    async def drain(self) -> None:
        """A slow reader may take its time. One that takes nothing for too long is dropped."""
        patience = self._context.config.settings.client_stall_timeout or None
        drained = asyncio.create_task(self._context.request.writer.drain())
        try:
            while not drained.done():
                backlog = self._transport.get_write_buffer_size()
                await asyncio.wait([drained], timeout=patience)
                if not drained.done() and self._transport.get_write_buffer_size() >= backlog:
                    self._transport.abort()
                    raise ConnectionResetError("the client stopped reading")
            drained.result()
        finally:
            await cancel(drained)

    async def finish(self, error: Failure | None = None) -> web.StreamResponse:
        """After an error the body stays unterminated, so no client can take it for whole."""
        self._holds_half_lines = False
        if error and self._is_event_stream:
            self.write(error_event(error, self._context.request.path))
        elif error and self._length is None and not self._chunked:
            # Under HTTP/1.0, which is nginx's default, a plain close would end a whole answer.
            reset(self._transport)
        elif not error and self._half_line:
            self.write(bytes(self._half_line))
        if not error and (self._chunked or self._unsent):
            self._send(b"0\r\n\r\n" if self._chunked else b"")
        if self._protocol.is_full:
            if error:
                self._transport.abort()
            else:
                await self.drain()
        return _KEEP if self._keep_alive and not error else _CLOSE

    def _whole_lines(self, data: bytes) -> bytes:
        end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        if not end and (self._is_mid_line or len(self._half_line) > _LONGEST_HALF_LINE):
            end, self._is_mid_line = len(data), True
        elif end:
            self._is_mid_line = False
        if not end:
            self._half_line += data
            return b""
        whole, self._half_line = b"".join([self._half_line, data[:end]]), bytearray(data[end:])
        return whole

    def _send(self, data: bytes) -> bool:
        """Whether the client has room for more."""
        if self._unsent:
            data, self._unsent, self.started = self._unsent + data, b"", True
        try:
            self._transport.write(data)
        except RuntimeError:  # uvloop's word for a closed socket.
            raise ConnectionResetError from None
        return not self._protocol.is_full


def _redirected(header: Header, root: bytes) -> Header:
    """An engine's redirect to its own "/docs" must not lead to ours. One may know its place."""
    name, value = header
    is_its_own = name.lower() == b"location" and re.match(rb"/(?!/)", value)
    return (name, root + value) if is_its_own and not value.startswith(root) else header


async def stream_to_client(
    context: Context,
    headers: Mapping[str, str],
    pieces: AsyncIterator[bytes],
    length: int | None = None,
) -> web.StreamResponse:
    """An answer of our own, with the same flow control and the same limit on stalling."""
    sink = ClientSink(context, relayed=False)
    encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
    sink.start(Head(200, encoded, length, is_event_stream=length is None))
    if context.request.method == "HEAD":
        return await sink.finish()
    streams, task = context.services.own_streams, asyncio.current_task()
    assert task is not None
    try:
        streams[task] = context
        async for piece in pieces:
            if piece and not sink.write(piece):
                await sink.drain()
    except Exception as error:
        if sink.started and not isinstance(error, ConnectionError):
            raise ConnectionAbortedError from error  # It is too late for an error response.
        raise
    finally:
        del streams[task]
    return await sink.finish()
