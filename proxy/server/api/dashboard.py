"""The dashboard's files, and the API behind it."""

import asyncio
import itertools
from collections.abc import AsyncIterator
from importlib.resources import files
from pathlib import PurePath

import msgspec
from aiohttp import web

from proxy.core.errors import Failure
from proxy.server.api.snapshot import state_of, timeline_of
from proxy.server.http.client_sink import stream_to_client
from proxy.server.http.context import Context, json_response
from proxy.telemetry.timeline import KEPT_SECONDS

EVENT_HEADERS = {"Content-Type": "text/event-stream", "Cache-Control": "no-store"}
_INTERVAL = 0.5
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_ASSETS = {
    file.name: file.read_bytes()
    for file in files("proxy.server.ui").iterdir()
    if PurePath(file.name).suffix in _TYPES
}
_PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


async def to_dashboard(context: Context) -> web.Response:
    return web.Response(status=302, headers={"Location": f"{context.prefix}/ui"})


async def asset(context: Context) -> web.Response:
    """Serve one of the dashboard's files to anyone. The page itself asks for a key."""
    name = context.params.get("file", "index.html")
    # The page finds its files by relative links, so it has just one address.
    if name not in _ASSETS or context.params.get("file") == "index.html":
        return await to_dashboard(context)  # Bookmarks of llama-swap's pages end up here.
    content_type = _TYPES[PurePath(name).suffix]
    return web.Response(
        body=_ASSETS[name], content_type=content_type, charset="utf-8", headers=_PAGE_HEADERS
    )


async def state(context: Context) -> web.Response:
    return json_response(state_of(context.services))


async def timeline(context: Context) -> web.Response:
    return json_response(timeline_of(context.services, _timeline_seconds(context)))


async def events(context: Context) -> web.StreamResponse:
    updates = _updates(context, _timeline_seconds(context))
    return await stream_to_client(context, EVENT_HEADERS, updates)


async def _updates(context: Context, seconds: int) -> AsyncIterator[bytes]:
    """Yield the state at each tick, and the last `seconds` of the timeline at every other tick."""
    wants_timeline = "no-timeline" not in context.request.query
    for tick in itertools.count():
        yield _event(b"state", state_of(context.services))
        if wants_timeline and tick % 2 == 0:
            yield _event(b"timeline", timeline_of(context.services, seconds))
        await asyncio.sleep(_INTERVAL)


def _event(name: bytes, data: object) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name, msgspec.json.encode(data))


async def activity(context: Context) -> web.Response:
    """List the latest finished requests, and say of each whether its bodies were captured."""
    recorder = context.services.gateway.recorder
    recorder.flush()
    rows = []
    for entry in context.services.activity.newest(context.query_number("limit", 100, 10_000)):
        row = msgspec.structs.asdict(entry)
        row["captured"] = recorder.captures.get(entry.id) is not None
        rows.append(row)
    return json_response({"data": rows})


async def capture(context: Context) -> web.Response:
    body = find_capture(context, context.id_in_path)
    return web.Response(body=body, content_type="application/json")


def find_capture(context: Context, request_id: int) -> bytes:
    """Return the JSON of a request's captured headers and bodies, or raise a 404."""
    if found := context.services.gateway.recorder.captures.get(request_id):
        return found
    raise Failure(404, "not_captured", "this request's bodies are not kept; see captureBuffer")


async def cancel_request(context: Context) -> web.Response:
    if context.services.gateway.open_requests.cancel(context.id_in_path):
        return json_response({"msg": "ok"})
    raise Failure(404, "request_not_found", "no open request has this id; it may have ended")


def _timeline_seconds(context: Context) -> int:
    return context.query_number("seconds", 900, KEPT_SECONDS)
