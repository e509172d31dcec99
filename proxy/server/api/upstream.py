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
from proxy.router import TicketKind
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
    """Pass a request on to the engine of the model that its path names.

    Metrics, `ignorePaths` and ignored WebSockets are passive, which means that they load no model.
    """
    if not context.is_admin:
        return await _infer(context)
    name, path = _known_name_and_path(context)
    if not path:
        return _add_slash(context)
    plain_path = unquote(path)
    ignore_paths = context.config.settings.upstream.ignore_paths
    is_ignored = any(re.search(pattern, plain_path) for pattern in ignore_paths)
    passive = is_ignored or plain_path == "/metrics"
    if _is_websocket(context):
        target = context.services.gateway.names.likely_target(name)
        model = context.config.models.get(target.id)
        if model and model.settings.compat.ignore_websockets:
            passive = True
    return await _pass_through(context, name, path, passive=passive)


def access(context: Context) -> Access:
    """Say who may call a path: an engine's inference routes are as open as ours, and no others."""
    method = context.request.method
    _, path = _name_and_path(context)
    is_inference_post = method in ("POST", "OPTIONS") and path in POST_ROUTES.values()
    is_inference_get = method == "GET" and path in GET_ROUTES
    if (is_inference_post or is_inference_get) and not _is_websocket(context):
        return Access.INFERENCE
    return Access.ADMIN


async def _infer(context: Context) -> web.StreamResponse:
    """Serve a key that is not admin as our own inference routes would.

    Such a key gets no way around the filters, or to a peer's other models.
    """
    name, path = _known_name_and_path(context)
    headers, body = await read_message(context)
    return await relay(context, context.new_request(TicketKind.LIVE, name, path, headers, body))


async def comfyui(context: Context) -> web.StreamResponse:
    """Pass a request on to ComfyUI, which only its front page may load."""
    target = context.services.gateway.names.likely_target(COMFYUI_MODEL)
    segments = _segments(context)
    if not segments:
        return _add_slash(context)
    path = "/" + "/".join(segments)
    # An open tab keeps polling, and must not take the GPU back for that.
    if path != "/" and target.id in context.config.models and target.state is not ModelState.READY:
        raise not_loaded(target.id)
    return await _pass_through(context, COMFYUI_MODEL, path, passive=_is_websocket(context))


def _known_name_and_path(context: Context) -> tuple[str, str]:
    """Split the path into a model's name and the engine's path, or raise a 404."""
    name, path = _name_and_path(context)
    if not context.services.gateway.names.knows(name):
        raise unknown_model(name, context.services.gateway.names.listed(context.key))
    return name, path


def _name_and_path(context: Context) -> tuple[str, str]:
    """Split the path after the longest known name that it begins with, or else after one segment.

    The rest is the engine's path, and stays percent-encoded.
    """
    segments = _segments(context)
    length = min(len(segments), _MOST_SLASHES_IN_A_NAME)
    name = unquote("/".join(segments[:length]))
    while length > 1 and not context.services.gateway.names.knows(name):
        length -= 1
        name = unquote("/".join(segments[:length]))
    return name, "/".join(["", *segments[length:]])


def _segments(context: Context) -> list[str]:
    """Return the segments of the path that follow /upstream or /comfyui."""
    return context.request.rel_url.raw_path.split("/")[2:]


def _is_websocket(context: Context) -> bool:
    return context.request.headers.get("Upgrade", "").lower() == "websocket"


def _add_slash(context: Context) -> web.Response:
    """Redirect to the same path with a final slash, which an engine's relative links need."""
    location = context.prefix + context.with_query(f"{context.request.rel_url.raw_path}/")
    status = 301 if context.request.method in ("GET", "HEAD") else 308
    return web.Response(status=status, headers={"Location": location})


async def _pass_through(
    context: Context, name: str, path: str, *, passive: bool
) -> web.StreamResponse:
    """Send the request to `path` at the engine of the model `name`, with its body unchanged."""
    http = context.request
    body = Body(await read_body(context))
    kind = TicketKind.PASSIVE if passive else TicketKind.LIVE
    headers = without(http.raw_headers, NOT_FORWARDED)
    if context.config.heartbeat and path.endswith(EVENT_STREAMS):
        with suppress(Failure):
            body.streams = (await JsonBody.read(body.data)).streams
            headers = without(headers, frozenset([b"accept-encoding"]))  # Beats are plain text.
    context.engine_root = context.prefix + http.rel_url.raw_path.removesuffix(path)
    request = context.new_request(kind, name, path, headers, body)
    # Web apps compare Host with Origin, so they get the one that the browser sent.
    request.host = http.headers.get("Host")
    if _is_websocket(context):
        return await _relay_websocket(context, request)
    return await relay(context, request)


async def _relay_websocket(context: Context, request: Request) -> web.StreamResponse:
    """Join the client's WebSocket to the engine's, until one of them closes."""
    if not web.WebSocketResponse().can_prepare(context.request):
        raise bad_request("this is not a valid WebSocket handshake")
    settings = context.config.settings
    response = web.StreamResponse()

    async def join(tunnel: Tunnel) -> int:
        nonlocal response
        response = await bridge(
            context.request, tunnel, settings.max_body_size, settings.client_stall_timeout
        )
        return response.status

    try:
        await context.services.gateway.open_websocket(request, join)
    except Failure:
        if context.request.writer.output_size:  # It is a WebSocket by now, and can only be closed.
            raise ConnectionAbortedError from None
        raise
    return response
