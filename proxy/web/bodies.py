"""Reading a request's body, within its limits."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from proxy.errors import ApiError, bad_request
from proxy.web.context import Context

_MAX_OWN_BODY = 2**20
_T = TypeVar("_T")


async def read_body(context: Context, limit: int | None = None) -> bytes:
    request, limit = context.request, limit or context.config.settings.max_body_size
    length, content = request.content_length, request.content
    if length and length > limit:
        raise _too_large(limit)
    if length and content.is_eof() and "Content-Encoding" not in request.headers:
        return content.read_nowait()
    pieces, size = [], 0
    await ask_for_body(context)
    while not content.at_eof():
        piece = await patiently(context, content.readany())
        pieces.append(piece)
        size += len(piece)
        if size > limit:
            raise _too_large(limit)
    return b"".join(pieces)


async def read_json(context: Context, shape: type[_T]) -> _T:
    """For our own API, whose bodies are small."""
    body = await read_body(context, _MAX_OWN_BODY)
    try:
        return msgspec.json.decode(body, type=shape)
    except (ValueError, RecursionError) as error:
        raise bad_request(f"the body is not as expected: {error}") from None


async def ask_for_body(context: Context) -> None:
    if context.request.headers.get("Expect", "").lower() == "100-continue":
        await context.request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        context.request.writer.output_size = 0  # That was no response yet.


async def patiently(context: Context, reading: Awaitable[_T]) -> _T:
    patience = context.config.settings.client_stall_timeout
    try:
        async with asyncio.timeout(patience or None):
            return await reading
    except TimeoutError:
        message = f"no more of the body came for {patience:g}s (clientStallTimeout)"
        raise ApiError(408, "request_timeout", message) from None
    except (web.RequestPayloadError, HttpProcessingError):
        raise bad_request("the body's encoding is broken") from None


def _too_large(limit: int) -> ApiError:
    return ApiError(413, "body_too_large", f"the body is over {limit} bytes (maxBodySize)")
