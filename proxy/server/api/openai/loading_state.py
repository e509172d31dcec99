"""`sendLoadingState`: a streaming chat that has to wait is told why, as reasoning text."""

import asyncio
import time
from contextlib import suppress

import msgspec

from proxy.core.clock import monotonic
from proxy.engines.relay.messages import ResponseHead
from proxy.gateway.request import Request
from proxy.server.http.client_sink import ClientSink
from proxy.server.http.context import Context
from proxy.server.http.heartbeat import HeartbeatSink

_INTERVAL = 1.0
_INTERVAL_UNTIL_QUEUED = 0.01


class LoadingStateSink(HeartbeatSink):
    """Tells a chat's client each second why it waits, until the engine's response begins."""

    def __init__(self, context: Context, request: Request, client: ClientSink) -> None:
        super().__init__(client, context.config.heartbeat, may_begin=True)
        self._request = request
        self._router = context.services.router
        self._last_reason: str | None = None
        self._next_report = asyncio.get_running_loop().call_soon(self._report)

    def start(self, head: ResponseHead) -> None:
        self._next_report.cancel()
        if self._last_reason and head.status == 200 and head.is_event_stream:
            waited = self._request.granted - self._request.received
            self._send_reasoning(f"\nswapyard: ready after {waited:.1f}s\n\n")
        super().start(head)

    def stop(self) -> None:
        self._next_report.cancel()
        super().stop()

    def _report(self) -> None:
        """Tell the client why it waits, if it does, and set the timer for the next report."""
        request = self._request
        board = self._router.board
        model = self._router.config.models.get(request.model)
        delay = _INTERVAL
        if board.checks.is_brief(request.model, monotonic()):
            # A check of the model's files that fails at once should still give its client a status.
            delay = _INTERVAL_UNTIL_QUEUED
        elif model and model.send_loading_state and request in board.queue:
            with suppress(ConnectionError):
                if not self._send_reasoning(self._progress_text()):
                    return  # The client is not reading.
        elif not (request.answer or request.granted):
            delay = _INTERVAL_UNTIL_QUEUED
        self._next_report = asyncio.get_running_loop().call_later(delay, self._report)

    def _progress_text(self) -> str:
        """Return a line with the reason for the wait, or a dot if the client has that already."""
        self._router.number_the_queue()
        reason = self._reason()
        if self._request in self._router.board.queued:
            reason = f"number {self._request.position} in the queue; {reason}"
        if reason == self._last_reason:
            return "."
        self._last_reason = reason
        return f"\nswapyard: {reason} "

    def _reason(self) -> str:
        """Say why the request waits, in words that its key may read.

        A scheduler's reason is free text that may name any model, so a scoped key never gets it.
        """
        request = self._request
        if not (request.key and request.key.is_scoped):
            return self._router.scheduler.reason_for(request)
        if request.model in self._router.board.loading:
            return f"{request.model} is loading"
        return "waiting for its turn"

    def _send_reasoning(self, text: str) -> bool:
        """Send `text` as a chunk of the chat, and return whether the client has room for more."""
        # It has no id, as strict clients drop an answer whose id is not that of the first chunk.
        chunk = {
            "object": "chat.completion.chunk",
            "created": int(time.time()),
            "model": self._request.name,
            "choices": [{"index": 0, "delta": {"reasoning_content": text}, "finish_reason": None}],
        }
        return self.interject(b"data: %b\n\n" % msgspec.json.encode(chunk))
