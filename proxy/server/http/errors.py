"""An error in the shape that the client's API gives it."""

import math

import msgspec
from aiohttp import web

from proxy.core.errors import Failure
from proxy.gateway.dialects.refusals import TOO_LONG
from proxy.server.http.context import json_response

_AFTER_ANY_EVENT = 1_000_000_000
"""An engine's own events pass uncounted, so ours take a number that none of those reaches."""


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
    if is_anthropic(path):
        return _event(error.anthropic_body(), name="error")
    if path.endswith("/responses"):
        return _events_of_a_failed_response(error)
    body = error.openai_body()
    if error.code == TOO_LONG:
        # In a chat's stream, opencode knows this error only by such JSON in place of its message.
        wrapped = msgspec.json.encode({"type": "error", **body}).decode()
        body = Failure(error.status, error.code, wrapped).openai_body()
    return _event(body)


def _events_of_a_failed_response(error: Failure) -> bytes:
    """OpenAI's libraries raise the first of these two, and Codex reads only the second."""
    cause = {"code": error.code, "message": error.message}
    raised = {"type": "error", "sequence_number": _AFTER_ANY_EVENT, **cause, "param": None}
    failed = {
        "type": "response.failed",
        "sequence_number": _AFTER_ANY_EVENT + 1,
        "response": {"object": "response", "status": "failed", "error": cause, "output": []},
    }
    first = _event(error.openai_body() | raised, name="error")
    return first + _event(failed, name="response.failed")


def _event(body: object, *, name: str = "") -> bytes:
    name_line = f"event: {name}\n".encode() if name else b""
    # The blank line in front ends any event that was left open.
    return b"\n\n%bdata: %b\n\n" % (name_line, msgspec.json.encode(body))


def is_anthropic(path: str) -> bool:
    return path.endswith(("/messages", "/messages/count_tokens"))
