"""The pool of connections to one engine."""

import asyncio
import errno
import socket
import ssl
import struct
from base64 import b64encode
from contextlib import suppress
from functools import cache
from typing import Any

from yarl import URL

from proxy.config.model_schema import Timeouts
from proxy.core.clock import monotonic
from proxy.core.errors import describe_os_error, without_frames
from proxy.engines.relay.connection import Connection
from proxy.engines.relay.messages import (
    Closed,
    Collector,
    Outbound,
    RelayError,
    Sink,
    StillLoading,
    Unanswered,
    Unreachable,
    header_block,
)
from proxy.engines.relay.still_loading import says_it_is_loading

_MAX_IDLE = 256
_MAX_FETCHED_BYTES = 16 * 2**20
_TIME_TO_NOTICE_A_CRASH = 0.05
_TIME_TO_HANG_UP = 0.02
_KEEPALIVE_TIMES = ("TCP_KEEPIDLE", "TCP_KEEPALIVE", "TCP_KEEPINTVL")
_LOOPBACK = ["127.0.0.1", "::1"]


def addresses_of(host: str) -> list[str]:
    """List the addresses to try for a host, which for this machine are both loopback addresses.

    An engine may listen on either family, whichever one the system would name first.
    """
    return [*_LOOPBACK] if host in ("localhost", "0.0.0.0", "::") else [host]


class Upstream:
    """Relays requests to one engine, over connections that it keeps open between them."""

    def __init__(self, url: str, timeouts: Timeouts) -> None:
        self.url = URL(url)
        self.timeouts = timeouts
        self._addresses = addresses_of(self.url.raw_host or "")
        self._prefix = self.url.raw_path.rstrip("/")
        self._authority = self.url.host_port_subcomponent
        self._login_header = ""
        if self.url.user:
            login = b64encode(f"{self.url.user}:{self.url.password or ''}".encode()).decode()
            self._login_header = f"Authorization: Basic {login}\r\n"
        self._connections: set[Connection] = set()
        self._idle: dict[Connection, None] = {}
        self.max_idle = _MAX_IDLE
        self.server = b""
        """This is the Server header of the last answer that swapyard fetched for itself."""
        self.has_served = False
        self._has_connected = False
        self._closed_with: RelayError | None = None
        self.closed = asyncio.Event()

    async def send(self, request: Outbound, sink: Sink) -> None:
        """Relay one request. Raises `RelayError` unless the sink got the whole answer."""
        head = self._serialize(request)
        pooled = self._take_idle()
        connection = pooled or await self._connect()
        while True:
            try:
                await connection.exchange(head, request.body, sink, self.timeouts.response_header)
                break
            except Unanswered:
                # The engine may have closed a pooled one just now, so that earns one more try.
                if connection is not pooled:
                    raise
            finally:
                self._put_back(connection)
            try:
                connection = await self._connect()
            except Unreachable:
                raise Unanswered("it went away without an answer") from None
        if answer := connection.unavailable:
            if says_it_is_loading(answer, has_served=self.has_served):
                raise StillLoading("it says that it is still loading")
            await answer.replay(sink)
        elif connection.stream_ended_with_socket:
            await asyncio.sleep(_TIME_TO_NOTICE_A_CRASH)
            if self._closed_with:
                raise Closed(*self._closed_with.args)

    async def fetch(self, request: Outbound) -> Collector:
        """Make a request of swapyard's own, and collect its whole answer. Raises `RelayError`."""
        answer = Collector(_MAX_FETCHED_BYTES)
        await self.send(request, answer)
        self.server = answer.head.server
        return answer

    async def knock(self) -> None:
        """Raise `RelayError` unless the port accepts. A forwarder does, and then hangs up."""
        transport = (await self._connect()).transport
        try:
            await asyncio.sleep(_TIME_TO_HANG_UP)
            if transport.is_closing():
                raise Unanswered("it closed the connection at once")
        finally:
            transport.close()

    @property
    def address(self) -> str | None:
        """The engine's address that has taken a connection, or None while none has."""
        return self._addresses[0] if self._has_connected else None

    def url_for(self, target: str) -> URL:
        """Give a target's URL for another HTTP client, with the address that is known to work."""
        origin = self.url.origin()
        if self.url.scheme != "https":
            origin = origin.with_host(self._addresses[0])
        return URL(f"{origin}{self._prefix}{target}", encoded=True)

    def close(self, error: RelayError) -> None:
        """Hang up on everything. Requests under way, and later ones, fail with `error`."""
        self._closed_with = self._closed_with or error
        self.closed.set()
        self._idle.clear()
        for connection in list(self._connections):
            connection.fail(type(error)(*error.args))

    def _put_back(self, connection: Connection) -> None:
        """Keep a connection for the next request if it can be reused, and otherwise hang up."""
        if connection.reusable and len(self._idle) < self.max_idle:
            connection.idle_since = monotonic()
            self._idle[connection] = None
        else:
            connection.transport.abort()  # This is how an engine learns that a client left.

    def _serialize(self, request: Outbound) -> bytes:
        """Write a request's first line and its headers."""
        head = (
            f"{request.method} {self._prefix}{request.target} HTTP/1.1\r\n"
            f"Host: {request.host or self._authority}\r\n{self._login_header}"
        )
        if request.body or request.method not in ("GET", "HEAD"):
            head += f"Content-Length: {len(request.body)}\r\n"
        return head.encode("utf-8", "surrogateescape") + header_block(request.headers)

    def _take_idle(self) -> Connection | None:
        """Take the idle connection that was used last, and close any expired ones on the way."""
        while self._idle:
            connection, _ = self._idle.popitem()
            expired = 0 < self.timeouts.idle_conn < monotonic() - connection.idle_since
            if not (expired or connection.transport.is_closing()):
                return connection
            connection.transport.close()
        return None

    async def _connect(self) -> Connection:
        """Connect to the first address that accepts, and keep to that one. Raises `RelayError`."""
        failure: OSError | None = None
        for address in self._addresses:
            self._raise_if_closed()
            try:
                connection = await self._open(address)
            except OSError as error:
                failure = failure or without_frames(error)
                continue
            self._addresses = [address]
            self._has_connected = True
            if self._closed_with or connection.transport.is_closing():
                connection.transport.abort()
                self._raise_if_closed()
                raise Unanswered("it closed the connection at once")
            self._connections.add(connection)
            return connection
        assert failure is not None
        cause = str(failure) if isinstance(failure, ssl.SSLError) else describe_os_error(failure)
        raise Unreachable(f"cannot connect to {self._authority}: {cause}") from failure

    async def _open(self, address: str) -> Connection:
        """Open one connection to `address`, with TLS if the URL asks for it. Raises `OSError`."""
        tls: dict[str, Any] = {}
        if self.url.scheme == "https":
            tls["ssl"] = await asyncio.to_thread(_tls_context)
            tls["server_hostname"] = self.url.raw_host
            tls["ssl_handshake_timeout"] = self.timeouts.tls_handshake or None
        async with asyncio.timeout(self.timeouts.connect or None):
            transport, connection = await asyncio.get_running_loop().create_connection(
                lambda: Connection(self._forget), address, self.url.port or 0, **tls
            )
        refuse_if_connected_to_itself(transport)
        if address not in _LOOPBACK:
            keep_alive(transport.get_extra_info("socket"), self.timeouts.keepalive)
        return connection

    def _raise_if_closed(self) -> None:
        if isinstance(self._closed_with, Closed):
            raise Closed(*self._closed_with.args)
        if self._closed_with:
            raise Unreachable(*self._closed_with.args)

    def _forget(self, connection: Connection) -> None:
        self._connections.discard(connection)
        self._idle.pop(connection, None)


def refuse_if_connected_to_itself(transport: asyncio.WriteTransport) -> None:
    """Raise `ConnectionRefusedError` if a connection's two ends are the same socket.

    While nobody listens on a port, the system may choose that port for our own end as well.
    """
    own_end = transport.get_extra_info("sockname")
    if own_end and own_end == transport.get_extra_info("peername"):
        reset(transport)  # A plain close would keep the engine from that port for a minute.
        raise ConnectionRefusedError(errno.ECONNREFUSED, "Connection refused")


def reset(transport: asyncio.WriteTransport) -> None:
    """End a connection so that the other end sees an error, and nothing of it lingers."""
    if not transport.is_closing():
        with suppress(OSError):
            sock = transport.get_extra_info("socket")
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        transport.abort()


def keep_alive(sock: socket.socket, interval: float) -> None:
    """Have TCP notice a machine that vanished in the middle of a long silence."""
    if interval:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        seconds = min(max(1, round(interval)), 32767)
        for name in _KEEPALIVE_TIMES:
            with suppress(AttributeError, OSError):  # No system has all, and Python may not know.
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), seconds)


@cache
def _tls_context() -> ssl.SSLContext:
    return ssl.create_default_context()
