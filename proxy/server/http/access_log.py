"""The `http` log: a line for each request, laid out as llama-swap's are."""

import json

from aiohttp import web

from proxy.engines.relay.recording import CLIENT_LEFT
from proxy.server.http.context import Context
from proxy.server.http.protocol import AlreadySent

_POLLED = ("/wol-health", "/api/performance", "/metrics")
_LONGEST_TEXT = 300


def log_access(context: Context, response: web.StreamResponse, seconds: float) -> None:
    """The query is left out, since it may hold a key."""
    request = context.request
    if context.route in _POLLED:
        return
    status, size = response.status, response.content_length or 0
    if isinstance(response, AlreadySent):
        answer = context.answer
        status, size = (answer.status or CLIENT_LEFT, answer.progress) if answer else (200, 0)
    version = f"HTTP/{request.version.major}.{request.version.minor}"
    asked = json.dumps(f"{request.method} {request.rel_url.raw_path[:_LONGEST_TEXT]} {version}")
    agent = json.dumps(request.headers.get("User-Agent", "")[:_LONGEST_TEXT])
    line = f"Request {request.remote} {asked} {status} {size} {agent} {seconds * 1000:.3f}ms"
    context.services.logs.http_line(line)
