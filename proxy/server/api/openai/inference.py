"""The routes that name a model and get its answer."""

import re
from collections.abc import Sequence

from aiohttp import web

from proxy.core.errors import Failure, bad_request
from proxy.engines.relay.messages import HOP_BY_HOP, Header, without
from proxy.gateway.body import Body, FormBody, JsonBody
from proxy.gateway.request import Request
from proxy.router.ticket import LIVE
from proxy.server.api.openai.loading_state import LoadingStateSink
from proxy.server.http.bodies import read_body
from proxy.server.http.client_sink import ClientSink
from proxy.server.http.context import Context
from proxy.server.http.errors import is_anthropic
from proxy.server.http.heartbeat import HeartbeatSink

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
_ALSO_AT_THE_ROOT = (
    "/chat/completions",
    "/chat/completions/input_tokens",
    "/completions",
    "/responses",
    "/responses/input_tokens",
    "/embeddings",
    "/audio/transcriptions",
)
"""llama.cpp serves these both with and without /v1."""
_FORWARDED_AS_THEY_ARE = (
    *_ALSO_AT_THE_ROOT,
    *(f"/v1{path}" for path in _ALSO_AT_THE_ROOT),
    *(f"/v1/{name}" for name in _ALSO_WITHOUT_VERSION),
    "/v1/audio/speech",
    "/v1/audio/voices",
    "/v1/images/generations",
    "/v1/images/edits",
    "/rerank",
    "/reranking",
    "/infill",
    "/completion",
    "/embedding",
    "/tokenize",
    "/detokenize",
    "/apply-template",
    "/v1/chat/completions/control",
    "/v1/systemone",
    "/sdapi/v1/txt2img",
    "/sdapi/v1/img2img",
)
POST_ROUTES = {
    **{path: path for path in _FORWARDED_AS_THEY_ARE},
    **{f"/v/{name}": f"/{name}" for name in _ALSO_WITHOUT_VERSION},
    "/audioapi/v1/tasks/run": "/v1/tasks/run",
}
"""This maps each of our paths to the engine's."""
GET_ROUTES = ("/v1/audio/voices", "/sdapi/v1/loras", "/props", "/lora-adapters")
EVENT_STREAMS = (
    "/completions",
    "/completion",
    "/infill",
    "/responses",
    "/messages",
    "/transcriptions",
    "/images/generations",
    "/images/edits",
)
"""On paths with these endings, `"stream": true` asks for events. For speech it asks for sound."""
_SPEECH_AS_EVENTS = re.compile(rb'"stream_format"\s*:\s*"sse"')

NOT_FORWARDED = HOP_BY_HOP | {b"host", b"content-encoding"}
# An answer that is not compressed can have its tokens counted. And with a conversation's id,
# llama.cpp would go on generating after its client has left, while we took it for idle.
_NOT_FOR_INFERENCE = NOT_FORWARDED | {b"accept-encoding", b"x-conversation-id"}
_NOT_FOR_JSON = _NOT_FOR_INFERENCE | {b"content-type"}
_JSON_TYPE = (b"Content-Type", b"application/json")


async def infer(context: Context) -> web.StreamResponse:
    """Read a request, and relay it to the model that it names."""
    try:
        headers, body = await read_message(context)
        if not body.model and not context.config.settings.default_model:
            raise bad_request('the request names no "model"; GET /v1/models lists them', "model")
    except Failure as failure:
        context.services.metrics.requests["", context.route, failure.status] += 1
        raise
    path = POST_ROUTES.get(context.route, context.route)
    return await relay(context, context.new_request(LIVE, body.model or "", path, headers, body))


async def relay(context: Context, request: Request) -> web.StreamResponse:
    """Send a request through the gateway, and write the engine's response to the client."""
    sink = ClientSink(context)
    config = context.config
    request.response.sink = sink
    try:
        if config.heartbeat or config.sends_loading_state:
            await _forward_with_heartbeat(context, request, sink)
        else:
            await context.services.gateway.forward(request)
    except Failure as failure:
        if not sink.started:
            raise
        return await sink.finish(failure)
    return await sink.finish()


async def _forward_with_heartbeat(context: Context, request: Request, sink: ClientSink) -> None:
    """Forward a request, and fill its stream's silences with comments or the loading state."""
    config = context.config
    path = context.request.path
    if path.endswith("/audio/speech"):
        wants_events = bool(_SPEECH_AS_EVENTS.search(request.body.data))
    else:
        wants_events = request.body.streams and path.endswith(EVENT_STREAMS)
    heartbeat: HeartbeatSink
    if wants_events and config.sends_loading_state and context.route.endswith("/chat/completions"):
        heartbeat = LoadingStateSink(context, request, sink)
    else:
        heartbeat = HeartbeatSink(sink, config.heartbeat, may_begin=wants_events)
    request.response.sink = heartbeat
    try:
        await context.services.gateway.forward(request)
    finally:
        heartbeat.stop()
    heartbeat.raise_for_refusal(request.model, for_anthropic=is_anthropic(path))


async def read_message(context: Context) -> tuple[Sequence[Header], Body]:
    """Return the headers for the engine, and the body, which knows the model that is named."""
    http = context.request
    data = await read_body(context)
    content_type = http.headers.get("Content-Type", "")
    if http.method == "GET":
        body = Body(data, http.query.get("model", ""))
    elif content_type[:19].lower() == "multipart/form-data":
        body = await FormBody.read(data, content_type)
    else:
        return headers_for_json(context), await JsonBody.read(data)
    return without(http.raw_headers, _NOT_FOR_INFERENCE), body


def headers_for_json(context: Context) -> list[Header]:
    """Return the headers for the engine, with JSON as the Content-Type.

    `curl -d` calls its JSON a form, and engines would believe it.
    """
    return [*without(context.request.raw_headers, _NOT_FOR_JSON), _JSON_TYPE]
