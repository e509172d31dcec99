"""The `http` log: a line for each request, laid out as llama-swap's are."""

import json

from aiohttp import web

from proxy.engines.relay.recording import CLIENT_LEFT
from proxy.server.http.context import Context
from proxy.server.http.protocol import AlreadySent

_POLLED_ROUTES = ("/wol-health", "/api/performance", "/metrics")
_LONGEST_TEXT = 300


def log_access(context: Context, response: web.StreamResponse, seconds: float) -> None:
    """Log a finished request. Its query is left out, since that may hold a key."""
    request = context.request
    if context.route in _POLLED_ROUTES:
        return
    status, size = _status_and_size(context, response)
    version = f"HTTP/{request.version.major}.{request.version.minor}"
    path = request.rel_url.raw_path[:_LONGEST_TEXT]
    request_line = json.dumps(f"{request.method} {path} {version}")
    agent = json.dumps(request.headers.get("User-Agent", "")[:_LONGEST_TEXT])
    line = f"Request {request.remote} {request_line} {status} {size} {agent} {seconds * 1000:.3f}ms"
    context.services.logs.http_line(line)


def _status_and_size(context: Context, response: web.StreamResponse) -> tuple[int, int]:
    """Return what the client got, even if it went straight to the socket."""
    if not isinstance(response, AlreadySent):
        return response.status, response.content_length or 0
    if context.recording:
        return context.recording.status or CLIENT_LEFT, context.recording.progress
    return 200, 0
