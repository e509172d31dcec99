"""An error in the shape that the client's API gives it."""

import math

import msgspec
from aiohttp import web

from proxy.core.errors import Failure
from proxy.gateway.dialects.refusals import TOO_LONG
from proxy.server.http.context import json_response


def error_response(error: Failure, request: web.BaseRequest) -> web.Response:
    """Make the response for an error, in Anthropic's shape for its clients and else in OpenAI's."""
    if is_anthropic(request.path) or "anthropic-version" in request.headers:
        body = error.anthropic_body()
    else:
        body = error.openai_body()
    response = json_response(body, error.status)
    if error.retry_after is not None:
        response.headers["Retry-After"] = str(max(1, math.ceil(error.retry_after)))
    if error.status == 409 or error.code == "model_unloaded":
        # The official clients would ask again by themselves, and so undo an operator's unload.
        response.headers["x-should-retry"] = "false"
    # The dashboard asks for the key itself, and wants no browser dialog over its own.
    if error.status == 401 and "X-Swapyard-Dashboard" not in request.headers:
        response.headers["WWW-Authenticate"] = 'Basic realm="swapyard"'
    return response


def error_event(error: Failure, path: str) -> bytes:
    """Make the event that reports an error in a stream that has begun."""
    name_line = b""
    body = error.openai_body()
    if is_anthropic(path):
        name_line = b"event: error\n"
        body = error.anthropic_body()
    elif path.endswith("/responses"):
        name_line = b"event: error\n"
        body |= {"type": "error", "code": error.code, "message": error.message, "param": None}
    elif error.code == TOO_LONG:
        # In a chat's stream, opencode knows this error only by such JSON in place of its message.
        wrapped = msgspec.json.encode({"type": "error", **body}).decode()
        body = Failure(error.status, error.code, wrapped).openai_body()
    # The blank line in front ends any event that was left open.
    return b"\n\n%bdata: %b\n\n" % (name_line, msgspec.json.encode(body))


def is_anthropic(path: str) -> bool:
    return path.endswith(("/messages", "/messages/count_tokens"))
