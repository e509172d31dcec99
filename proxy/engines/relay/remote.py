"""Requests to other machines, through aiohttp's client, which knows proxies and their variables."""

import asyncio
import io
import socket
from collections.abc import Callable, Iterable
from typing import Any
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import aiohttp
from yarl import URL

from proxy.config.model_schema import Timeouts
from proxy.engines.relay.messages import (
    NOT_RELAYED,
    Broken,
    Header,
    Outbound,
    ResponseHead,
    Sink,
    TimedOut,
    Unanswered,
    Unreachable,
    without,
)
from proxy.engines.relay.upstream import keep_alive

_MOST_STALE_CONNECTIONS = 2
_NEVER_PROXIED = ("localhost", "127.0.0.1", "::1")


def client_session(timeouts: Timeouts) -> aiohttp.ClientSession:
    """Make a session that adds nothing of its own and remembers nothing between clients."""

    def open_socket(address: Any) -> socket.socket:
        sock = socket.socket(*address[:3])
        keep_alive(sock, timeouts.keepalive)
        return sock

    async def note_reuse(_: object, context: Any, __: object) -> None:
        if context.trace_request_ctx is not None:
            context.trace_request_ctx["reused"] = True

    tracing = aiohttp.TraceConfig()
    tracing.on_connection_reuseconn.append(note_reuse)
    connect_timeout = None
    if timeouts.connect:
        connect_timeout = timeouts.connect + timeouts.tls_handshake
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(
            limit=0, keepalive_timeout=timeouts.idle_conn or 3600, socket_factory=open_socket
        ),
        timeout=aiohttp.ClientTimeout(total=None, connect=connect_timeout),
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=["Accept", "Accept-Encoding", "Content-Type", "User-Agent"],
        auto_decompress=False,
        trace_configs=[tracing],
    )


def as_text(headers: Iterable[Header]) -> list[tuple[str, str]]:
    return [(name.decode("latin-1"), value.decode(errors="replace")) for name, value in headers]


class Remote:
    """Relays requests to one server on another machine."""

    def __init__(self, url: str, timeouts: Timeouts) -> None:
        base = URL(url)
        self._base = str(base.with_query(None)).rstrip("/")
        self._has_login = bool(base.user)
        self._header_timeout = timeouts.response_header or None
        self._timeouts = timeouts
        self._session: aiohttp.ClientSession | None = None
        direct = base.host in _NEVER_PROXIED or proxy_bypass_environment(base.host or "")
        self._proxy = None if direct else getproxies_environment().get(base.scheme)

    def url_for(self, target: str) -> URL:
        return URL(self._base + target, encoded=True)

    async def close(self) -> None:
        """Close its connections. The next request opens new ones."""
        session = self._session
        self._session = None
        if session:
            await session.close()

    async def send(
        self, request: Outbound, sink: Sink, check: Callable[[ResponseHead], None]
    ) -> None:
        """Relay one request. Raises `RelayError` unless the sink got the whole answer.

        `check` sees the answer's head first, and may refuse it by raising.
        """
        async with await self._get_response(request) as response:
            headers = without(response.raw_headers, NOT_RELAYED)
            is_stream = response.content_type == "text/event-stream"
            content_type = response.headers.get("Content-Type", "").encode(errors="replace")
            head = ResponseHead(
                response.status, headers, response.content_length, is_stream, content_type
            )
            check(head)
            sink.start(head)
            while data := await _read(response):
                if not sink.write(data):
                    await sink.drain()

    async def _request_with_retries(self, request: Outbound) -> aiohttp.ClientResponse:
        """Send a request, and again if the peer had just closed the pooled connection that it took.

        aiohttp does not do that itself for a POST.
        """
        headers = without(request.headers, frozenset([b"authorization"] if self._has_login else []))
        self._session = self._session or client_session(self._timeouts)
        tries_left = _MOST_STALE_CONNECTIONS
        while True:
            trace: dict[str, bool] = {}
            try:
                return await self._session.request(
                    request.method,
                    self.url_for(request.target),
                    headers=as_text(headers),
                    data=io.BytesIO(request.body) if request.body else None,
                    allow_redirects=False,
                    proxy=self._proxy,
                    trace_request_ctx=trace,
                )
            except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError) as error:
                began = not isinstance(getattr(error, "message", ""), str)  # Then it holds a head.
                if began or not trace.get("reused") or not tries_left:
                    raise
                tries_left -= 1

    async def _get_response(self, request: Outbound) -> aiohttp.ClientResponse:
        """Send a request and wait for its answer's head. Any failure becomes a `RelayError`."""
        try:
            async with asyncio.timeout(self._header_timeout):
                return await self._request_with_retries(request)
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            cause = getattr(error, "strerror", None) or "timed out"
            raise Unreachable(f"cannot connect: {cause}") from error
        except aiohttp.ClientError as error:
            raise Unanswered(f"it gave no answer ({type(error).__name__})") from error
        except TimeoutError:
            raise TimedOut("it began no answer within timeouts.responseHeader") from None


async def _read(response: aiohttp.ClientResponse) -> bytes:
    """Read the next piece of a body, or b"" at its end. Raises `Broken` if it is cut off."""
    try:
        return await response.content.readany()
    except aiohttp.ClientError as error:
        raise Broken("it closed the connection before its answer was complete") from error
