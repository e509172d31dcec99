"""The routes that name a model and get its answer."""

import codecs
from time import monotonic

from aiohttp import web

from proxy.api.openai.loading_state import forward_with_progress
from proxy.errors import ApiError, bad_request
from proxy.gateway import form_body
from proxy.gateway.big_bodies import BIG, apply
from proxy.gateway.call import Call, NamedIn
from proxy.gateway.json_body import envelope_of
from proxy.gateway.trace import Trace
from proxy.relay.messages import HOP_BY_HOP, Outbound, without
from proxy.web.bodies import read_body
from proxy.web.client_sink import ClientSink
from proxy.web.context import Context

_ALSO_WITHOUT_VERSION = (
    "chat/completions",
    "completions",
    "responses",
    "messages",
    "messages/count_tokens",
    "embeddings",
    "rerank",
    "reranking",
)
_FORWARDED_AS_THEY_ARE = (
    *(f"/v1/{name}" for name in _ALSO_WITHOUT_VERSION),
    "/v1/audio/speech",
    "/v1/audio/voices",
    "/v1/audio/transcriptions",
    "/v1/images/generations",
    "/v1/images/edits",
    "/rerank",
    "/reranking",
    "/infill",
    "/completion",
    "/sdapi/v1/txt2img",
    "/sdapi/v1/img2img",
)
POST_ROUTES = {
    **{path: path for path in _FORWARDED_AS_THEY_ARE},
    **{f"/v/{name}": f"/{name}" for name in _ALSO_WITHOUT_VERSION},
    "/audioapi/v1/tasks/run": "/v1/tasks/run",
}
"""Our path, and the engine's."""
GET_ROUTES = ("/v1/audio/voices", "/sdapi/v1/loras", "/props")

NOT_FORWARDED = HOP_BY_HOP | {b"host", b"content-encoding"}
# An answer that is not compressed can have its tokens counted. And with a conversation's id,
# llama.cpp would go on generating after its client has left, while we took it for idle.
_NOT_FOR_INFERENCE = NOT_FORWARDED | {b"accept-encoding", b"x-conversation-id"}
_NOT_FOR_JSON = _NOT_FOR_INFERENCE | {b"content-type"}
_JSON_TYPE = (b"Content-Type", b"application/json")


async def infer(context: Context) -> web.StreamResponse:
    try:
        call = await call_of(
            context, await read_body(context), POST_ROUTES.get(context.route, context.route)
        )
        if not call.name and not context.config.settings.default_model:
            raise bad_request('the request names no "model"; GET /v1/models lists them', "model")
    except ApiError as error:
        context.services.metrics.requests["", context.route, error.status] += 1
        raise
    return await relay(context, call)


async def relay(context: Context, call: Call) -> web.StreamResponse:
    sink = ClientSink(context)
    try:
        is_chat_stream = call.stream and context.route.endswith("/chat/completions")
        if is_chat_stream and context.config.sends_loading_state:
            await forward_with_progress(context, call, sink)
        else:
            await context.services.gateway.forward(Trace(call, sink))
    except ApiError as error:
        if not sink.started:
            raise
        return await sink.finish(error)
    return await sink.finish()


def new_call(context: Context, name: str, named_in: NamedIn, request: Outbound) -> Call:
    client = context.key.key if context.key else context.request.remote or ""
    return Call(context.route, name, named_in, request, monotonic(), client, context.key)


async def call_of(context: Context, body: bytes, engine_path: str) -> Call:
    request = context.request
    content_type = request.headers.get("Content-Type", "")
    boundary, stream = b"", False
    if request.method == "GET":
        named_in, name = NamedIn.QUERY, request.query.get("model")
    elif content_type[:19].lower() == "multipart/form-data":
        boundary = form_body.boundary_in(content_type)
        named_in, name = NamedIn.FORM, await apply(form_body.model_in, body, boundary)
    else:
        body = body.removeprefix(codecs.BOM_UTF8)
        is_big = len(body) > BIG
        envelope = await apply(envelope_of, body) if is_big else envelope_of(body)
        named_in, name, stream = NamedIn.JSON, envelope.model, envelope.streams

    if named_in is NamedIn.JSON:
        # `curl -d` calls its JSON a form, and engines would believe it.
        headers = [*without(request.raw_headers, _NOT_FOR_JSON), _JSON_TYPE]
    else:
        headers = without(request.raw_headers, _NOT_FOR_INFERENCE)
    target = context.with_query(engine_path)
    call = new_call(context, name or "", named_in, Outbound(request.method, target, headers, body))
    call.boundary, call.stream = boundary, stream
    return call
