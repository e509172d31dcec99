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
_UNCOUNTED_BYTES = 64 * 1024
"""So much of each body is exempt from `maxBufferedBytes`, or big ones would crowd the rest out."""
_SLOWEST_BYTES_PER_SECOND = 1024
_ENCODINGS = ("gzip", "deflate", "br", "zstd")
_T = TypeVar("_T")


async def read_body(context: Context, limit: int | None = None) -> bytes:
    """Read the whole body, which may have `limit` bytes, or by default `maxBodySize`."""
    request = context.request
    content = request.content
    limit = limit or context.config.settings.max_body_size
    if content.is_eof() and "Content-Encoding" not in request.headers:
        # All of it has arrived, so nothing needs to be awaited or timed.
        if content.total_bytes > limit:
            raise _too_large(context, limit)
        if content.total_bytes > _UNCOUNTED_BYTES:
            _count_as_buffered(context, content.total_bytes)
        return content.read_nowait()
    if (request.content_length or 0) > limit:
        raise _too_large(context, limit)
    body = io.BytesIO()
    upload = await Upload.begin(context)
    while not content.at_eof():
        body.write(await upload.wait_for(content.readany()))
        if body.tell() > limit:
            raise _too_large(context, limit)
        _count_as_buffered(context, body.tell())
    return body.getvalue()


def _count_as_buffered(context: Context, size: int) -> None:
    """Count a body that has reached `size` toward `maxBufferedBytes`, or raise a 429.

    The server takes it off the count when the request ends.
    """
    bodies = context.services.buffered_bodies
    limit = context.config.settings.max_buffered_bytes
    counted = max(size - _UNCOUNTED_BYTES, 0)
    bodies.total += counted - context.buffered_bytes
    context.buffered_bytes = counted
    if counted and bodies.total > max(limit, counted):
        # Give its room back at once, or several that are half read could each refuse the others.
        bodies.total -= counted
        context.buffered_bytes = 0
        message = "too many big requests are open at once (maxBufferedBytes)"
        raise Failure(429, "buffers_full", message, Blame.AWAY, retry_after=1)


async def read_json(context: Context, shape: type[_T]) -> _T:
    """Read and decode a body for our own API, whose bodies are small."""
    body = await read_body(context, _MAX_OWN_BODY)
    try:
        return msgspec.json.decode(body, type=shape)
    except (ValueError, RecursionError) as error:
        raise bad_request(f"the body is not as expected: {error}") from None


class Upload:
    """A body on its way in. Its sender may neither stall nor drip."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._content = context.request.content
        self._stall_timeout = context.config.settings.client_stall_timeout
        self._waited = 0.0

    @classmethod
    async def begin(cls, context: Context) -> "Upload":
        """Check the body's encoding, and tell a client that waits for leave to send it."""
        request = context.request
        encoding = request.headers.get("Content-Encoding", "").strip().lower()
        if encoding not in ("", "identity", *_ENCODINGS):
            message = f"Content-Encoding must be one of {', '.join(_ENCODINGS)}"
            raise Failure(415, "unsupported_encoding", message)
        expects_continue = request.headers.get("Expect", "").lower() == "100-continue"
        if expects_continue and request.version >= HttpVersion11:
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0  # The real response has not begun yet.
        return cls(context)

    async def wait_for(self, read: Awaitable[_T]) -> _T:
        """Await one read of the body, within `clientStallTimeout`.

        The time by which the sender lags behind the slowest rate allowed is taken off that.
        """
        timeout = None
        if self._stall_timeout:
            earned = self._content.total_bytes / _SLOWEST_BYTES_PER_SECOND
            timeout = self._stall_timeout - max(self._waited - earned, 0)
        began = monotonic()
        try:
            async with asyncio.timeout(timeout):
                result = await read
        except TimeoutError:
            message = "the body stopped coming, or came too slowly (clientStallTimeout)"
            raise Failure(408, "request_timeout", message) from None
        except (web.RequestPayloadError, HttpProcessingError):
            raise bad_request("the body's encoding is broken") from None
        finally:
            self._waited += monotonic() - began
        self._check_key_again()
        return result

    def _check_key_again(self) -> None:
        """Refuse the request if a reload took its key, or its admin right, while we waited."""
        context = self._context
        config = context.services.router.config
        if context.config is not config and config.settings.api_keys:
            was_admin = context.is_admin
            context.key = authenticate(context.request, config.settings.api_keys)
            if was_admin and not context.key.admin:
                raise Failure(403, "not_admin", "this key may no longer do this")


def _too_large(context: Context, limit: int) -> Failure:
    message = f"the body is over {limit} bytes"
    if limit == context.config.settings.max_body_size:
        message += " (maxBodySize)"
    return Failure(413, "body_too_large", message)
