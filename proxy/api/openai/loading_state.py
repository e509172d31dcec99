"""`sendLoadingState`: a streaming chat that has to wait is told why, as reasoning text."""

import asyncio
import time

import msgspec

from proxy.errors import Failure
from proxy.relay.messages import Collector, Head
from proxy.router import Request
from proxy.tasks import cancel
from proxy.web.client_sink import ClientSink
from proxy.web.context import Context

_INTERVAL = 1.0
_LONGEST_ERROR = 2**20


async def forward_with_progress(context: Context, request: Request, sink: ClientSink) -> None:
    progress = request.response.sink = _Progress(context, request, sink)
    telling = asyncio.create_task(progress.tell_while_waiting())
    try:
        await context.services.gateway.forward(request)
    finally:
        await cancel(telling)
    progress.raise_for_refusal()


class _Progress:
    """A sink for an answer whose stream may have begun before the engine's did."""

    def __init__(self, context: Context, request: Request, sink: ClientSink) -> None:
        self._request = request
        self._router = context.services.router
        self._sink = sink
        self._refusal: Collector | None = None

    async def tell_while_waiting(self) -> None:
        told, request, router = None, self._request, self._router
        while not request.granted:
            model = router.config.models.get(request.model)
            if not (model and model.send_loading_state and request in router.board.queue):
                await asyncio.sleep(_INTERVAL / 10)
                continue
            router.number_the_queue()
            reason = router.scheduler.reason_for(request)
            if request in router.board.queued:
                reason = f"number {request.position} in the queue; {reason}"
            try:
                if told is None:
                    headers = [(b"Content-Type", b"text/event-stream")]
                    self._sink.start(Head(200, headers, is_event_stream=True))
                if not self._say("." if reason == told else f"\nswapyard: {reason} "):
                    return
            except ConnectionError:
                return
            told = reason
            await asyncio.sleep(_INTERVAL)

    def start(self, head: Head) -> None:
        if not self._sink.started:
            self._sink.start(head)
        elif head.status == 200 and head.is_event_stream:
            self._say(
                f"\nswapyard: ready after {self._request.granted - self._request.received:.1f}s\n\n"
            )
        else:
            self._refusal = Collector(_LONGEST_ERROR)
            self._refusal.start(head)

    def write(self, data: bytes) -> bool:
        return (self._refusal or self._sink).write(data)

    async def drain(self) -> None:
        await self._sink.drain()

    def raise_for_refusal(self) -> None:
        """It is too late for the engine's status, so its error becomes an event."""
        if self._refusal:
            status, text = self._refusal.head.status, self._refusal.body.decode(errors="replace")
            message = f'"{self._request.model}" answered {status} and no stream: {text[:2000]}'
            raise Failure(status if status >= 400 else 502, "engine_error", message)

    def _say(self, text: str) -> bool:
        chunk = {
            "id": "swapyard-loading",
            "object": "chat.completion.chunk",
            "created": int(time.time()),
            "model": self._request.name,
            "choices": [{"index": 0, "delta": {"reasoning_content": text}, "finish_reason": None}],
        }
        return self._sink.write(b"data: %b\n\n" % msgspec.json.encode(chunk))
