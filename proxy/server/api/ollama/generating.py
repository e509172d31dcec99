"""POST /api/chat and /api/generate."""

from datetime import UTC, datetime

import msgspec
from aiohttp import web

from proxy.core.clock import monotonic
from proxy.core.errors import Failure, bad_request
from proxy.engines.relay.events import EventReader
from proxy.engines.relay.messages import Broken, Collector, ResponseHead
from proxy.engines.relay.usage import timings_in
from proxy.gateway.dialects.chat import Json
from proxy.gateway.dialects.deltas import LONGEST_ANSWER
from proxy.gateway.dialects.ollama.answers import Translation
from proxy.gateway.request import Request
from proxy.machine import offload
from proxy.server.api.ollama import chats
from proxy.server.api.ollama.exchange import Exchange, TooLong, nanoseconds, raise_for_refusal
from proxy.server.http.bodies import read_body
from proxy.server.http.client_sink import ClientSink
from proxy.server.http.context import Context, json_response
from proxy.server.http.heartbeat import Heartbeat

_STREAM_HEADERS = [(b"Content-Type", b"application/x-ndjson"), (b"X-Accel-Buffering", b"no")]
_MOST_TRIES = 6


async def chat(context: Context) -> web.StreamResponse:
    return await _respond(context, is_chat=True)


async def generate(context: Context) -> web.StreamResponse:
    return await _respond(context, is_chat=False)


async def _respond(context: Context, *, is_chat: bool) -> web.StreamResponse:
    body = await read_body(context)
    summary = await offload.run_on_values(chats.summary_of, body, is_chat=is_chat)
    return await _Generator(context, body, summary).respond()


class _Generator:
    """Serves one request to /api/chat or /api/generate.

    It is also the sink for the engine's response. For a client that streams, it passes each of the
    engine's events on as a line of JSON.
    """

    def __init__(self, context: Context, body: bytes, summary: chats.Summary) -> None:
        self._body = body
        self._summary = summary
        self._fields = summary.named
        self._streams = summary.named.stream is not False
        self._exchange = Exchange(context, summary.named)
        self._translation = Translation(
            summary.prefill, is_chat=summary.is_chat, top_logprobs=summary.top_logprobs
        )
        self._client = ClientSink(context, relayed=False)
        self._has_begun = False
        self._heartbeat = Heartbeat(context.config.heartbeat)
        self._engine_streams = False
        self._events = EventReader()
        self._whole = Collector(LONGEST_ANSWER)
        """This collects the engine's response, unless that is passed on event by event."""

    async def respond(self) -> web.StreamResponse:
        """Get the engine's response, and give it to the client in Ollama's form."""
        exchange = self._exchange
        if self._summary.is_empty:
            action = await exchange.load_or_unload()
            line = self._line(self._translation.output(), done=True, done_reason=action)
            return json_response(line)
        if exchange.abilities.embeds or exchange.abilities.reranker:
            route = "chat" if self._summary.is_chat else "generate"
            raise bad_request(f'"{self._fields.wanted}" does not support {route}')
        try:
            if self._streams:
                self._heartbeat.start(self._write_empty_line)
            last_line = self._conclude(await self._send_to_fit())
        except Failure as failure:
            if not self._has_begun:
                raise
            last_line = {"error": failure.message}
        finally:
            self._heartbeat.stop()
        if not self._streams:
            return json_response(last_line)
        self._write_line(last_line)
        return await self._client.finish()

    async def _send_to_fit(self) -> Request:
        """Send the request. As Ollama does, drop a chat's oldest messages while it is too long."""
        shares: list[float] = []
        complaint = ""
        while True:
            path = self._summary.path(has_infill=self._exchange.backend.has_infill)
            body = await self._engine_body(path, shares)
            if body is None:
                raise bad_request(complaint)
            request = await self._exchange.send(path, body, self, streams=self._streams)
            try:
                raise_for_refusal(self._whole)
                return request
            except TooLong as refusal:
                shares.append(refusal.share)
                complaint = refusal.message
                if self._fields.truncate is False or len(shares) == _MOST_TRIES:
                    raise

    async def _engine_body(self, path: str, shares: list[float]) -> bytes | None:
        """Translate the request, shortened by `shares`. Return None if it cannot get that short."""
        spec = self._exchange.spec
        defaults = list(spec.settings.filters.set_params) if spec else []
        return await offload.run_on_values(
            chats.body_for_engine,
            self._body,
            is_chat=self._summary.is_chat,
            path=path,
            model=self._exchange.name,
            defaults=defaults,
            shares=shares,
        )

    def _conclude(self, request: Request) -> Json:
        """Translate what is left of the engine's response, and return the client's last line."""
        translation = self._translation
        try:
            if self._engine_streams:
                output = self._rest_of_the_stream()
            else:
                output = translation.of_whole(bytes(self._whole.body))
        except Broken as error:
            message = f'"{request.model}" failed to answer: {error}'
            raise Failure(502, "engine_error", message) from None
        if self._streams and output != translation.output():
            # Some clients take no text from the last line.
            self._write_line(self._line(output, done=False))
            output = translation.output()
        reason = "length" if translation.finish_reason == "length" else "stop"
        usage = _usage(request)
        durations = self._exchange.durations()
        return self._line(output, done=True, done_reason=reason, **durations, **usage)

    def _rest_of_the_stream(self) -> Json:
        """Return the output that was held back. Raise `Broken` if the stream was cut short."""
        self.write(b"\n")  # The engine may have left its last line open.
        if not (self._translation.finish_reason or self._events.is_done):
            raise Broken("its stream ended before its answer did")
        return self._translation.rest()

    # The sink for the engine's response

    def start(self, head: ResponseHead) -> None:
        """Decide from the engine's head whether to translate as it streams, or once it is whole."""
        self._whole = Collector(LONGEST_ANSWER)
        self._whole.start(head)
        self._engine_streams = head.status == 200 and head.is_event_stream and self._streams

    def write(self, data: bytes) -> bool:
        if not self._engine_streams:
            return self._whole.write(data)
        has_room = True
        for event in self._events.feed(data):
            if output := self._translation.translate_event(event):
                has_room = self._write_line(self._line(output, done=False))
        return has_room

    async def drain(self) -> None:
        await self._client.drain()

    # The lines for the client

    def _line(self, output: Json, **more: object) -> Json:
        return {"model": self._fields.wanted, "created_at": datetime.now(UTC), **output, **more}

    def _write_line(self, line: Json) -> bool:
        """Send a line, and return whether the client has room for more."""
        if not self._has_begun:
            self._has_begun = True
            self._client.start(ResponseHead(200, list(_STREAM_HEADERS)))
        self._heartbeat.last_sent = monotonic()
        return self._client.write(msgspec.json.encode(line) + b"\n")

    def _write_empty_line(self) -> None:
        """Send a line without text as a heartbeat, since this format has no comments."""
        self._write_line(self._line(self._translation.output(), done=False))


def _usage(request: Request) -> dict[str, int]:
    """Return the counts and times of tokens. If the engine tells no times, our clock does."""
    response = request.response
    tokens = response.tokens()
    timings = timings_in(response.end)
    if timings and timings.prompt_ms and timings.predicted_ms:
        prompt_seconds = timings.prompt_ms / 1000
        output_seconds = timings.predicted_ms / 1000
    else:
        first_token = response.first_byte if response.head.is_event_stream else request.granted
        prompt_seconds = first_token - request.granted
        output_seconds = request.ended - first_token
    return {
        "prompt_eval_count": tokens.prompt,
        "prompt_eval_duration": nanoseconds(prompt_seconds),
        "eval_count": tokens.completion,
        "eval_duration": nanoseconds(output_seconds),
    }
