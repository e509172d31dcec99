"""`sendLoadingState`: a streaming chat that has to wait is told why, as reasoning text."""

import asyncio
import time
from contextlib import suppress

import msgspec

from proxy.core.clock import monotonic
from proxy.engines.relay.messages import Head
from proxy.gateway.request import Request
from proxy.server.http.client_sink import ClientSink
from proxy.server.http.context import Context
from proxy.server.http.heartbeat import Heartbeat

_INTERVAL = 1.0


class LoadingState(Heartbeat):
    def __init__(self, context: Context, request: Request, client: ClientSink) -> None:
        super().__init__(client, context.config.heartbeat, may_begin=True)
        self._request = request
        self._router = context.services.router
        self._told: str | None = None
        self._next = asyncio.get_running_loop().call_soon(self._tell)

    def start(self, head: Head) -> None:
        self._next.cancel()
        if self._told and head.status == 200 and head.is_event_stream:
            waited = self._request.granted - self._request.received
            self._say_text(f"\nswapyard: ready after {waited:.1f}s\n\n")
        super().start(head)

    def stop(self) -> None:
        self._next.cancel()
        super().stop()

    def _tell(self) -> None:
        request, router = self._request, self._router
        model = router.config.models.get(request.model)
        # A check that fails at once should still give its client a status.
        is_early = router.board.checks.is_brief(request.model, monotonic())
        waits = model and model.send_loading_state and request in router.board.queue
        waits = waits and not is_early
        if waits:
            router.number_the_queue()
            reason = router.scheduler.reason_for(request)
            if request in router.board.queued:
                reason = f"number {request.position} in the queue; {reason}"
            text, self._told = "." if reason == self._told else f"\nswapyard: {reason} ", reason
            with suppress(ConnectionError):
                if not self._say_text(text):
                    return
        has_a_place = (request.answer or request.granted) and not is_early
        delay = _INTERVAL if waits or has_a_place else _INTERVAL / 100
        self._next = asyncio.get_running_loop().call_later(delay, self._tell)

    def _say_text(self, text: str) -> bool:
        # It has no id, as strict clients drop an answer whose id is not that of the first chunk.
        chunk = {
            "object": "chat.completion.chunk",
            "created": int(time.time()),
            "model": self._request.name,
            "choices": [{"index": 0, "delta": {"reasoning_content": text}, "finish_reason": None}],
        }
        return self.say(b"data: %b\n\n" % msgspec.json.encode(chunk))
