"""/upstream/<model>/... and /comfyui/...: any path of an engine, passed through as it is."""

import re
from contextlib import suppress
from urllib.parse import unquote

from aiohttp import web

from proxy.core.errors import Failure, bad_request, not_loaded, unknown_model
from proxy.engines.relay.messages import without
from proxy.engines.relay.websocket import Tunnel, bridge
from proxy.gateway.body import Body, JsonBody
from proxy.gateway.request import Request
from proxy.router import Kind
from proxy.server.api.openai.inference import (
    EVENT_STREAMS,
    GET_ROUTES,
    NOT_FORWARDED,
    POST_ROUTES,
    read_message,
    relay,
)
from proxy.server.http.bodies import read_body
from proxy.server.http.context import Context
from proxy.server.http.route_table import Access
from schedulers import ModelState

COMFYUI_MODEL = "comfyui_auto"
_MOST_SLASHES_IN_A_NAME = 16


async def upstream(context: Context) -> web.StreamResponse:
    if not context.is_admin:
        return await _infer(context)
    name, path = _split_path(context)
    if not path:
        return _add_slash(context)
    plain = unquote(path)
    ignored = any(re.search(p, plain) for p in context.config.settings.upstream.ignore_paths)
    passive = ignored or plain == "/metrics"
    if _is_websocket(context):
        model = context.config.models.get(context.services.gateway.names.likely_target(name).id)
        passive |= model is not None and model.settings.compat.ignore_websockets
    return await _pass_through(context, name, path, passive=passive)


def access(context: Context) -> Access:
    """An engine's inference routes are as open as ours, and all its others are for admins."""
    method, (_, path) = context.request.method, _longest_name(context)
    posts = method in ("POST", "OPTIONS") and path in POST_ROUTES.values()
    infers = posts or (method == "GET" and path in GET_ROUTES)
    return Access.INFERENCE if infers and not _is_websocket(context) else Access.ADMIN


async def _infer(context: Context) -> web.StreamResponse:
    """A key that is not admin gets no way around the filters, or to a peer's other models."""
    name, path = _split_path(context)
    headers, body = await read_message(context)
    return await relay(context, context.new_request(Kind.LIVE, name, path, headers, body))


async def comfyui(context: Context) -> web.StreamResponse:
    target = context.services.gateway.names.likely_target(COMFYUI_MODEL)
    if not (segments := _segments(context)):
        return _add_slash(context)
    path = "/" + "/".join(segments)
    # An open tab keeps polling, and must not take the GPU back for that.
    if path != "/" and target.id in context.config.models and target.state is not ModelState.READY:
        raise not_loaded(target.id)
    return await _pass_through(context, COMFYUI_MODEL, path, passive=_is_websocket(context))


def _split_path(context: Context) -> tuple[str, str]:
    name, path = _longest_name(context)
    if not context.services.gateway.names.knows(name):
        raise unknown_model(name, context.services.gateway.names.listed(context.key))
    return name, path


def _longest_name(context: Context) -> tuple[str, str]:
    """The longest known name that the path begins with, and the rest, still percent-encoded."""
    segments, knows = _segments(context), context.services.gateway.names.knows
    lengths = range(min(len(segments), _MOST_SLASHES_IN_A_NAME), 1, -1)
    length = next((n for n in lengths if knows(unquote("/".join(segments[:n])))), 1)
    return unquote("/".join(segments[:length])), "/".join(["", *segments[length:]])


def _segments(context: Context) -> list[str]:
    return context.request.rel_url.raw_path.split("/")[2:]


def _is_websocket(context: Context) -> bool:
    return context.request.headers.get("Upgrade", "").lower() == "websocket"


def _add_slash(context: Context) -> web.Response:
    """An engine's page finds its files by relative links, which need the slash."""
    location = context.prefix + context.with_query(f"{context.request.rel_url.raw_path}/")
    status = 301 if context.request.method in ("GET", "HEAD") else 308
    return web.Response(status=status, headers={"Location": location})


async def _pass_through(
    context: Context, name: str, path: str, *, passive: bool
) -> web.StreamResponse:
    http, body = context.request, Body(await read_body(context))
    kind, headers = Kind.PASSIVE if passive else Kind.LIVE, without(http.raw_headers, NOT_FORWARDED)
    if context.config.heartbeat and path.endswith(EVENT_STREAMS):
        with suppress(Failure):
            body.streams = (await JsonBody.read(body.data)).streams
            headers = without(headers, frozenset([b"accept-encoding"]))  # Beats are plain text.
    context.engine_root = context.prefix + http.rel_url.raw_path.removesuffix(path)
    request = context.new_request(kind, name, path, headers, body)
    # Web apps compare Host with Origin, so they get the one that the browser sent.
    request.host = http.headers.get("Host")
    return await (_websocket if _is_websocket(context) else relay)(context, request)


async def _websocket(context: Context, request: Request) -> web.StreamResponse:
    if not web.WebSocketResponse().can_prepare(context.request):
        raise bad_request("this is not a valid WebSocket handshake")
    settings, response = context.config.settings, web.StreamResponse()

    async def join(tunnel: Tunnel) -> int:
        nonlocal response
        limits = settings.max_body_size, settings.client_stall_timeout
        response = await bridge(context.request, tunnel, *limits)
        return response.status

    try:
        await context.services.gateway.open_websocket(request, join)
    except Failure:
        if context.request.writer.output_size:  # It is a WebSocket by now, and can only be closed.
            raise ConnectionAbortedError from None
        raise
    return response
