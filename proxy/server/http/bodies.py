"""Reading a request's body, within its limits."""

import asyncio
import io
from collections.abc import Awaitable
from typing import TypeVar

import msgspec
from aiohttp import HttpVersion11, web
from aiohttp.http_exceptions import HttpProcessingError

from proxy.core.clock import monotonic
from proxy.core.errors import Blame, Failure, bad_request
from proxy.server.http.auth import authenticate
from proxy.server.http.context import Context

_MAX_OWN_BODY = 2**20
_UNCOUNTED = 64 * 1024
"""Of each body, so that big ones cannot crowd ordinary requests out."""
_SLOWEST_BYTES_PER_SECOND = 1024
_ENCODINGS = ("gzip", "deflate", "br", "zstd")
_T = TypeVar("_T")


async def read_body(context: Context, limit: int | None = None) -> bytes:
    request, limit = context.request, limit or context.config.settings.max_body_size
    content = request.content
    if content.is_eof() and "Content-Encoding" not in request.headers:
        if content.total_bytes > limit:
            raise _too_large(context, limit)
        if content.total_bytes > _UNCOUNTED:
            _hold(context, content.total_bytes - _UNCOUNTED)
        return content.read_nowait()
    if (request.content_length or 0) > limit:
        raise _too_large(context, limit)
    body, reading = io.BytesIO(), await Reading.begin(context)
    while not content.at_eof():
        body.write(await reading.patiently(content.readany()))
        if body.tell() > limit:
            raise _too_large(context, limit)
        _hold(context, body.tell() - _UNCOUNTED)
    return body.getvalue()


def _hold(context: Context, size: int) -> None:
    """The server gives it back when the request ends."""
    held, limit = context.services.held_bodies, context.config.settings.max_buffered_bytes
    held.total += max(size, 0) - context.held
    context.held = max(size, 0)
    if context.held and held.total > max(limit, context.held):
        # At once, or several that are half read could each refuse the others.
        held.total, context.held = held.total - context.held, 0
        message = "too many big requests are open at once (maxBufferedBytes)"
        raise Failure(429, "buffers_full", message, Blame.AWAY, retry_after=1)


async def read_json(context: Context, shape: type[_T]) -> _T:
    """For our own API, whose bodies are small."""
    body = await read_body(context, _MAX_OWN_BODY)
    try:
        return msgspec.json.decode(body, type=shape)
    except (ValueError, RecursionError) as error:
        raise bad_request(f"the body is not as expected: {error}") from None


class Reading:
    """A body on its way in. Its sender may neither stall nor drip."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._content = context.request.content
        self._patience = context.config.settings.client_stall_timeout
        self._waited = 0.0

    @classmethod
    async def begin(cls, context: Context) -> "Reading":
        encoding = context.request.headers.get("Content-Encoding", "").strip().lower()
        if encoding not in ("", "identity", *_ENCODINGS):
            message = f"Content-Encoding must be one of {', '.join(_ENCODINGS)}"
            raise Failure(415, "unsupported_encoding", message)
        waits = context.request.headers.get("Expect", "").lower() == "100-continue"
        if waits and context.request.version >= HttpVersion11:
            await context.request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            context.request.writer.output_size = 0  # That was no response yet.
        return cls(context)

    async def patiently(self, step: Awaitable[_T]) -> _T:
        behind = max(self._waited - self._content.total_bytes / _SLOWEST_BYTES_PER_SECOND, 0)
        began = monotonic()
        try:
            async with asyncio.timeout(self._patience - behind if self._patience else None):
                result = await step
        except TimeoutError:
            message = "the body stopped coming, or came too slowly (clientStallTimeout)"
            raise Failure(408, "request_timeout", message) from None
        except (web.RequestPayloadError, HttpProcessingError):
            raise bad_request("the body's encoding is broken") from None
        finally:
            self._waited += monotonic() - began
        self._check_its_key_again()
        return result

    def _check_its_key_again(self) -> None:
        """A reload may have taken it away while we waited."""
        context, config = self._context, self._context.services.router.config
        if context.config is not config and config.settings.api_keys:
            was_admin = context.is_admin
            context.key = authenticate(context.request, config.settings.api_keys)
            if was_admin and not context.key.admin:
                raise Failure(403, "not_admin", "this key may no longer do this")


def _too_large(context: Context, limit: int) -> Failure:
    setting = " (maxBodySize)" * (limit == context.config.settings.max_body_size)
    return Failure(413, "body_too_large", f"the body is over {limit} bytes{setting}")
