"""aiohttp's server, less the work for each request that swapyard has no use for."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Any, cast

from aiohttp import web
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import HttpProcessingError

from proxy.core.errors import Failure

ErrorShape = Callable[[Failure, web.BaseRequest], web.Response]
IDLE_CONNECTION = 120.0
"""Also how long a request's headers may take."""

# Malformed HTTP gets its 400 from aiohttp, and is not worth a traceback in our log.
_log = logging.getLogger("aiohttp.server.swapyard")
_MALFORMED = (HttpProcessingError, web.RequestPayloadError)
_log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], _MALFORMED)))


class HttpRequest(web.BaseRequest):
    """What every request reads is a plain attribute here, and not a cached property."""

    __slots__ = (
        *("method", "raw_path", "version", "headers", "raw_headers", "keep_alive"),
        *("content", "protocol", "remote"),
    )

    def __init__(
        self: Any, head: RawRequestMessage, body: Any, protocol: Any, writer: Any, task: Any
    ) -> None:
        web.BaseRequest.__init__(self, head, body, protocol, writer, task, protocol.loop)
        self.method, self.raw_path, self.version = head.method, head.path, head.version
        self.headers, self.raw_headers = head.headers, head.raw_headers
        self.keep_alive = not head.should_close
        self.content, self.protocol, self.remote = body, protocol, protocol.remote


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
    def __init__(
        self, handle: Callable[[Any], Awaitable[web.StreamResponse]], shaped: ErrorShape
    ) -> None:
        # Cancelling a handler whose client has left is what frees its place and its engine.
        super().__init__(handle, request_factory=HttpRequest, handler_cancellation=True)
        self.shaped = shaped

    def __call__(self) -> web.RequestHandler:
        return Connection(self)


class Connection(web.RequestHandler):
    __slots__ = ("_has_paused", "_shaped", "is_full", "loop", "remote")

    def __init__(self, server: Server) -> None:
        self.loop, self._shaped, self._has_paused = asyncio.get_running_loop(), server.shaped, False
        self.is_full = False
        """As `writing_paused`, which is too slow to ask for every chunk."""
        super().__init__(
            server,
            loop=self.loop,
            logger=_log,
            access_log=cast(Any, None),
            keepalive_timeout=IDLE_CONNECTION,
        )

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.remote = (transport.get_extra_info("peername") or [None])[0]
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
        """aiohttp calls it twice for each body, and runs its parser again."""
        if self._has_paused:
            super().resume_reading(resume_parser)

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: float | None
    ) -> tuple[web.StreamResponse, bool]:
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
        """What aiohttp itself refuses gets the API's error shape too."""
        super().handle_error(request, status, exc, message)
        cause = (message or "swapyard failed").partition("\n")[0].rstrip(":")[:200]
        response = self._shaped(Failure(status, "invalid_http", cause), request)
        response.force_close()
        return response
