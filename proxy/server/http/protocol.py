"""aiohttp's server, less the work for each request that swapyard has no use for."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Any, cast

from aiohttp import web
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import HttpProcessingError

from proxy.core.errors import Failure

ErrorFormatter = Callable[[Failure, web.BaseRequest], web.Response]
IDLE_TIMEOUT = 120.0
"""A connection may be idle for so many seconds, and a request's headers may take as long."""
_MALFORMED = (HttpProcessingError, web.RequestPayloadError)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Keep the tracebacks of malformed HTTP out of our log. It gets its 400 from aiohttp."""
    return not (record.exc_info and isinstance(record.exc_info[1], _MALFORMED))


_log = logging.getLogger("aiohttp.server.swapyard")
_log.addFilter(_is_worth_logging)


class HttpRequest(web.BaseRequest):
    """aiohttp's request, with plain attributes for the cached properties that are always read."""

    __slots__ = (
        "content",
        "headers",
        "keep_alive",
        "method",
        "protocol",
        "raw_headers",
        "raw_path",
        "remote",
        "version",
    )

    def __init__(
        self: Any, head: RawRequestMessage, body: Any, protocol: Any, writer: Any, task: Any
    ) -> None:
        web.BaseRequest.__init__(self, head, body, protocol, writer, task, protocol.loop)
        self.method = head.method
        self.raw_path = head.path
        self.version = head.version
        self.headers = head.headers
        self.raw_headers = head.raw_headers
        self.keep_alive = not head.should_close
        self.content = body
        self.protocol = protocol
        self.remote = protocol.remote


class AlreadySent(web.StreamResponse):
    """Tells aiohttp that nothing is left to write, and whether to keep the connection."""

    def __init__(self, *, keep_alive: bool) -> None:
        super().__init__()
        self._stays_open = keep_alive

    @property
    def keep_alive(self) -> bool:
        return self._stays_open

    async def prepare(self, request: web.BaseRequest) -> None:
        return None

    async def write_eof(self, data: bytes = b"") -> None:
        return None


class Server(web.Server):
    """aiohttp's low-level server, with our own classes for connections and requests."""

    def __init__(
        self, handle: Callable[[Any], Awaitable[web.StreamResponse]], format_error: ErrorFormatter
    ) -> None:
        # Cancelling a handler whose client has left is what frees its place and its engine.
        super().__init__(handle, request_factory=HttpRequest, handler_cancellation=True)
        self.format_error = format_error

    def __call__(self) -> web.RequestHandler:
        return Connection(self)


class Connection(web.RequestHandler):
    """One client's connection, whose responses may be written straight to its socket."""

    __slots__ = ("_format_error", "_has_paused", "is_full", "loop", "remote")

    def __init__(self, server: Server) -> None:
        self.loop = asyncio.get_running_loop()
        self._format_error = server.format_error
        self._has_paused = False
        self.is_full = False
        """This mirrors `writing_paused`, which is too slow to ask for every chunk."""
        super().__init__(
            server,
            loop=self.loop,
            logger=_log,
            access_log=cast(Any, None),
            keepalive_timeout=IDLE_TIMEOUT,
        )

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        peer = transport.get_extra_info("peername")
        self.remote = peer[0] if peer else None
        super().connection_made(transport)

    def pause_writing(self) -> None:
        self.is_full = True
        super().pause_writing()

    def resume_writing(self) -> None:
        self.is_full = False
        super().resume_writing()

    def pause_reading(self) -> None:
        self._has_paused = True
        super().pause_reading()

    def resume_reading(self, resume_parser: bool = True) -> None:
        """Resume reading only if it has ever been paused.

        aiohttp calls this twice for each body, and would run its parser again each time.
        """
        if self._has_paused:
            super().resume_reading(resume_parser)

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: float | None
    ) -> tuple[web.StreamResponse, bool]:
        """Have aiohttp send the response, unless it has gone straight to the socket."""
        if type(resp) is AlreadySent and "Upgrade" not in request.headers:
            return resp, False
        if "Expect" in request.headers and not request.content.is_eof():
            resp.force_close()  # Nobody can tell whether its body will still come.
        return await super().finish_response(request, resp, start_time)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """Give the API's error shape to what aiohttp itself refuses."""
        super().handle_error(request, status, exc, message)
        cause = (message or "swapyard failed").partition("\n")[0].rstrip(":")[:200]
        response = self._format_error(Failure(status, "invalid_http", cause), request)
        response.force_close()
        return response
