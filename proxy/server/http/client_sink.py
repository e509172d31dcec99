"""A response, written straight to the client's socket.

aiohttp's own responses can only be written from a task, which would cost a switch for each chunk.
"""

import asyncio
import re
from collections.abc import AsyncIterator, Mapping
from http.client import responses

from aiohttp import HttpVersion11, web

from proxy.core.errors import Failure
from proxy.core.tasks import cancel
from proxy.engines.relay.messages import Header, ResponseHead, header_block
from proxy.engines.relay.upstream import reset
from proxy.server.http.context import Context
from proxy.server.http.errors import error_event
from proxy.server.http.protocol import AlreadySent, Connection

_NEWLINE = ord("\n")
_LONGEST_HALF_LINE = 256 * 1024
_STATUS_LINES = {
    status: f"HTTP/1.1 {status} {responses.get(status, 'Unknown')}\r\n".encode()
    for status in range(100, 1000)
}
_KEEP_ALIVE = AlreadySent(keep_alive=True)
_CLOSE = AlreadySent(keep_alive=False)


class ClientSink:
    """Writes one HTTP response to a client: `start`, any number of `write`, and `finish`.

    `relayed` means that the body comes from an engine, which may crash in the middle of a line.
    """

    def __init__(self, context: Context, *, relayed: bool = True) -> None:
        request = context.request
        self._protocol: Connection = request.protocol  # type: ignore[assignment]
        if self._protocol.transport is None:
            raise ConnectionResetError
        self.started = False
        self._context = context
        self._transport = self._protocol.transport
        self._is_http_11 = request.version >= HttpVersion11
        self._keep_alive = self._is_http_11 and request.keep_alive
        self._unsent = b""
        self._relayed = relayed
        self._holds_half_lines = False
        self._held_line = bytearray()
        self._has_sent_part_of_a_line = False
        """A line was too long to hold, and part of it has gone out."""
        self._length: int | None = None
        self._chunked = False
        self._is_event_stream = False

    def start(self, head: ResponseHead) -> None:
        """Prepare the status line and the headers, and choose how the body is framed."""
        headers = [*head.headers, *self._context.cors]
        if root := self._context.engine_root:
            headers = [_redirect_under(root.encode(), header) for header in headers]
        if head.length is not None:
            self._length = head.length
            headers.append((b"Content-Length", b"%d" % head.length))
        elif (
            self._is_http_11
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
        """Send a piece of the body, and return whether the client has room for more."""
        # No client can use half a line of an event, and one left behind by a crash would make it
        # fail to parse before it saw our error. So a line goes out only once it is whole.
        if self._holds_half_lines and (
            self._held_line or data[-1] != _NEWLINE or self._has_sent_part_of_a_line
        ):
            data = self._whole_lines(data)
            if not data:
                return True
        if self._chunked:
            data = b"%x\r\n%b\r\n" % (len(data), data)
        elif len(data) == self._length:
            self._unsent += data  # This is the whole body, and `finish` follows at once to send it.
            return True
        return self._send(data)

    @property
    def takes_a_comment(self) -> bool:
        """Whether this is an event stream that stands between two lines, and is being read."""
        return self._holds_half_lines and not (
            self._has_sent_part_of_a_line or self._protocol.is_full
        )

    def interject(self, lines: bytes) -> bool:
        """Send lines of our own, ahead of any line that the engine has only begun."""
        if self._chunked:
            lines = b"%x\r\n%b\r\n" % (len(lines), lines)
        return self._send(lines)

    async def drain(self) -> None:
        """Wait until the client has room for more.

        A slow reader may take its time. One that takes nothing for too long is dropped.
        """
        stall_timeout = self._context.config.settings.client_stall_timeout or None
        drained = asyncio.create_task(self._context.request.writer.drain())
        try:
            while not drained.done():
                backlog = self._transport.get_write_buffer_size()
                await asyncio.wait([drained], timeout=stall_timeout)
                if not drained.done() and self._transport.get_write_buffer_size() >= backlog:
                    self._transport.abort()
                    raise ConnectionResetError("the client stopped reading")
            drained.result()
        finally:
            await cancel(drained)

    async def finish(self, error: Failure | None = None) -> web.StreamResponse:
        """End the response, and return what its handler must return to aiohttp.

        After an error the body stays unterminated, so no client can take it for whole.
        """
        self._holds_half_lines = False
        if error:
            self._break_off(error)
            return _CLOSE
        if self._held_line:
            self.write(bytes(self._held_line))
        if self._chunked:
            self._send(b"0\r\n\r\n")
        elif self._unsent:
            self._send(b"")
        if self._protocol.is_full:
            await self.drain()
        return _KEEP_ALIVE if self._keep_alive else _CLOSE

    def _break_off(self, error: Failure) -> None:
        """Let the client know that a response which has begun has failed."""
        if self._is_event_stream:
            self.write(error_event(error, self._context.request.path))
        elif self._length is None and not self._chunked:
            # Under HTTP/1.0, which is nginx's default, a plain close would end a whole response.
            reset(self._transport)
        if self._protocol.is_full:
            self._transport.abort()

    def _whole_lines(self, data: bytes) -> bytes:
        """Return the lines that `data` completes, and hold the rest back unless it is too long."""
        end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        if end:
            self._has_sent_part_of_a_line = False
        elif self._has_sent_part_of_a_line or len(self._held_line) > _LONGEST_HALF_LINE:
            self._has_sent_part_of_a_line = True
            end = len(data)
        if not end:
            self._held_line += data
            return b""
        lines = b"".join([self._held_line, data[:end]])
        self._held_line = bytearray(data[end:])
        return lines

    def _send(self, data: bytes) -> bool:
        """Write what is unsent and then `data`. Return whether the client has room for more."""
        if self._unsent:
            data = self._unsent + data
            self._unsent = b""
            self.started = True
        try:
            self._transport.write(data)
        except RuntimeError:  # uvloop raises this for a closed socket.
            raise ConnectionResetError from None
        return not self._protocol.is_full


def _redirect_under(root: bytes, header: Header) -> Header:
    """Put `root` before the path in a Location header, unless the engine has done so itself.

    An engine's redirect to its own "/docs" must not lead to ours.
    """
    name, value = header
    is_local_redirect = name.lower() == b"location" and re.match(rb"/(?!/)", value)
    if is_local_redirect and not value.startswith(root):
        return name, root + value
    return header


async def stream_to_client(
    context: Context,
    headers: Mapping[str, str],
    pieces: AsyncIterator[bytes],
    length: int | None = None,
) -> web.StreamResponse:
    """Stream a response of our own, with the flow control and the stall limit of an engine's."""
    sink = ClientSink(context, relayed=False)
    encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
    sink.start(ResponseHead(200, encoded, length, is_event_stream=length is None))
    if context.request.method == "HEAD":
        return await sink.finish()
    streams = context.services.own_streams
    task = asyncio.current_task()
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
