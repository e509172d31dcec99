"""/logs and /logs/stream."""

from aiohttp import web

from proxy.config.schema import LOG_STREAMS
from proxy.core.errors import unknown_model
from proxy.server.http.client_sink import stream_to_client
from proxy.server.http.context import Context
from proxy.telemetry.log_buffer import LogBuffer

# Without nosniff, a browser may take an engine's output for a page, or hold it back to look.
_PLAIN_TEXT = {"Content-Type": "text/plain; charset=utf-8", "X-Content-Type-Options": "nosniff"}


async def history(context: Context) -> web.Response:
    return web.Response(body=_requested_log(context).history(), headers=_PLAIN_TEXT)


async def stream(context: Context) -> web.StreamResponse:
    pieces = _requested_log(context).follow(history="no-history" not in context.request.query)
    return await stream_to_client(context, _PLAIN_TEXT, pieces)


def _requested_log(context: Context) -> LogBuffer:
    """Return the log that `source` names: a model's, one of our streams, or by default all."""
    logs = context.services.logs
    source = context.params.get("source") or context.request.query.get("source", "")
    ids = context.config.ids
    if not source:
        return logs.everything
    is_hidden_by_a_model = source == "http" and source in ids
    if source in LOG_STREAMS and not is_hidden_by_a_model:
        return logs.stream(source)
    if source not in ids:
        raise unknown_model(source, [*ids, *LOG_STREAMS])
    return logs.by_model[ids[source]]
