"""POST /api/chat and /api/generate."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime

import msgspec
from aiohttp import web

from proxy.core.clock import monotonic
from proxy.core.errors import Failure, bad_request
from proxy.engines.relay.events import EventReader
from proxy.engines.relay.messages import Broken, Collector, Head
from proxy.engines.relay.usage import timings_in
from proxy.gateway.request import Request
from proxy.machine import offload
from proxy.server.api.ollama import chats
from proxy.server.api.ollama.answers import Json, Translation
from proxy.server.api.ollama.exchange import Exchange, TooLong, nanoseconds, raise_for_refusal
from proxy.server.http.bodies import read_body
from proxy.server.http.client_sink import ClientSink
from proxy.server.http.context import Context, json_response

LINES = [(b"Content-Type", b"application/x-ndjson"), (b"X-Accel-Buffering", b"no")]
_MOST_TRIES = 6
_LONGEST_ANSWER = 64 * 2**20


async def chat(context: Context) -> web.StreamResponse:
    return await _answer(context, is_chat=True)


async def generate(context: Context) -> web.StreamResponse:
    return await _answer(context, is_chat=False)


async def _answer(context: Context, *, is_chat: bool) -> web.StreamResponse:
    body = await read_body(context)
    summary = await offload.run_on_values(chats.summary_of, body, is_chat=is_chat)
    return await _Generating(context, body, summary).answer()


class _Generating:
    """Also the sink for the engine's answer, which it passes on line by line if it may."""

    def __init__(self, context: Context, body: bytes, summary: chats.Summary) -> None:
        self._body = body
        self._summary = summary
        self._asked = summary.named
        self._streams = summary.named.stream is not False
        self._exchange = Exchange(context, summary.named)
        self._translation = Translation(
            summary.begun, is_chat=summary.is_chat, top_logprobs=summary.top_logprobs
        )
        self._client, self._has_begun = ClientSink(context, relayed=False), False
        self._events, self._whole = EventReader(), Collector(_LONGEST_ANSWER)
        self._is_in_events = False
        self._interval, self._last_line = context.config.heartbeat * self._streams, monotonic()
        self._timer: asyncio.TimerHandle | None = None

    async def answer(self) -> web.StreamResponse:
        exchange = self._exchange
        if self._summary.is_empty:
            reason = "unload" if exchange.ttl == 0 else "load"
            await (exchange.unload() if exchange.ttl == 0 else exchange.load())
            return json_response(
                self._line(self._translation.said(), done=True, done_reason=reason)
            )
        if exchange.can.embeds or exchange.can.reranker:
            route = "chat" if self._summary.is_chat else "generate"
            raise bad_request(f'"{self._asked.wanted}" does not support {route}')
        try:
            self._beat()
            last = self._last_line_of(await self._send())
        except Failure as failure:
            if not self._has_begun:
                raise
            last = {"error": failure.message}
        finally:
            if self._timer:
                self._timer.cancel()
        if not self._streams:
            return json_response(last)
        self._write(last)
        return await self._client.finish()

    async def _send(self) -> Request:
        """As Ollama does, it drops the oldest messages of a chat that has grown too long."""
        shares: list[float] = []
        complaint = ""
        while True:
            path = self._summary.path(has_infill=self._exchange.backend.has_infill)
            body = await self._for_the_engine(path, shares)
            if body is None:
                raise TooLong(complaint)
            request = await self._exchange.send(path, body, self, streams=self._streams)
            try:
                raise_for_refusal(self._whole)
                return request
            except TooLong as refusal:
                shares.append(refusal.share)
                complaint = refusal.message
                if self._asked.truncate is False or len(shares) == _MOST_TRIES:
                    raise

    async def _for_the_engine(self, path: str, shares: list[float]) -> bytes | None:
        spec = self._exchange.spec
        return await offload.run_on_values(
            chats.for_the_engine,
            self._body,
            is_chat=self._summary.is_chat,
            path=path,
            model=self._exchange.name,
            defaults=list(spec.settings.filters.set_params) if spec else [],
            shares=shares,
        )

    def _last_line_of(self, request: Request) -> Json:
        translation = self._translation
        try:
            if not self._is_in_events:
                said = translation.of_whole(bytes(self._whole.body))
            else:
                said = self._end_of_the_events()
        except Broken as error:
            raise Failure(
                502, "engine_error", f'"{request.model}" failed to answer: {error}'
            ) from None
        if self._streams and said != translation.said():  # Some clients take no text from the last.
            self._write(self._line(said, done=False))
            said = translation.said()
        reason = "length" if translation.finish_reason == "length" else "stop"
        counts = dict(_counts(request))
        return self._line(
            said, done=True, done_reason=reason, **self._exchange.durations(), **counts
        )

    def _end_of_the_events(self) -> Json:
        self.write(b"\n")
        if not (self._translation.finish_reason or self._events.is_done):
            raise Broken("its stream ended before its answer did")
        return self._translation.rest()

    # As a sink

    def start(self, head: Head) -> None:
        self._whole = Collector(_LONGEST_ANSWER)
        self._whole.start(head)
        self._is_in_events = head.status == 200 and head.is_event_stream and self._streams

    def write(self, data: bytes) -> bool:
        if not self._is_in_events:
            return self._whole.write(data)
        may_go_on = True
        for event in self._events.feed(data):
            if said := self._translation.of_event(event):
                may_go_on = self._write(self._line(said, done=False))
        return may_go_on

    async def drain(self) -> None:
        await self._client.drain()

    def _line(self, said: Json, **more: object) -> Json:
        return {"model": self._asked.wanted, "created_at": datetime.now(UTC), **said, **more}

    def _write(self, line: Json) -> bool:
        if not self._has_begun:
            self._has_begun = True
            self._client.start(Head(200, list(LINES)))
        self._last_line = monotonic()
        return self._client.write(msgspec.json.encode(line) + b"\n")

    def _beat(self) -> None:
        """These lines have no comments, so the heartbeat is one without text."""
        if not self._interval:
            return
        if monotonic() - self._last_line >= self._interval:
            with suppress(ConnectionError):
                self._write(self._line(self._translation.said(), done=False))
        delay = max(self._last_line + self._interval - monotonic(), 0.01)
        self._timer = asyncio.get_running_loop().call_later(delay, self._beat)


def _counts(request: Request) -> Iterator[tuple[str, int]]:
    """Where the engine tells no times, they are taken by our own clock."""
    response, granted = request.response, request.granted
    tokens, timings = response.tokens(), timings_in(response.end)
    first_token = response.first_byte if response.head.is_event_stream else granted
    reading, writing = first_token - granted, request.ended - first_token
    if timings and timings.prompt_ms and timings.predicted_ms:
        reading, writing = timings.prompt_ms / 1000, timings.predicted_ms / 1000
    yield "prompt_eval_count", tokens.prompt
    yield "prompt_eval_duration", nanoseconds(reading)
    yield "eval_count", tokens.completion
    yield "eval_duration", nanoseconds(writing)
