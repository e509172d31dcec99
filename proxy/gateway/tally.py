"""Finished requests, turned into metrics a batch at a time and off their own path."""

import asyncio
import logging

from proxy.gateway.trace import CLIENT_LEFT, Trace
from proxy.relay.usage import Tokens
from proxy.telemetry.metrics import Metrics

log = logging.getLogger("swapyard")

_BATCH = 64
_DELAY = 0.05


class Tally:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._pending: list[Trace] = []
        metrics.before_reading.append(self.flush)

    def add(self, trace: Trace) -> None:
        if trace.counted_in_pieces:
            return
        trace.end()
        self._pending.append(trace)
        if len(self._pending) == 1:
            asyncio.get_running_loop().call_later(_DELAY, self.flush)
        elif len(self._pending) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        pending, self._pending = self._pending, []
        for trace in pending:
            self._count(trace)

    def _count(self, trace: Trace) -> None:
        metrics, model, arrival = self._metrics, trace.model, trace.call.arrival
        log.debug(
            "%s %s: %d in %.3fs", trace.call.route, model, trace.status, trace.ended - arrival
        )
        metrics.requests[model, trace.call.route, trace.status] += 1
        if model:
            metrics.duration[model].observe(trace.ended - arrival)
        if trace.granted:
            metrics.queue_wait[model].observe(trace.granted - arrival)
        if (
            trace.first_byte
            and trace.call.request.method == "POST"
            and not 300 <= trace.status < CLIENT_LEFT
        ):
            metrics.first_token[model].observe(trace.first_byte - arrival)
            tokens = trace.tokens()
            for kind, number in zip(Tokens._fields, tokens, strict=True):
                metrics.tokens[model, kind] += number
            if trace.ticket and trace.ticket.follows_restore and tokens.prompt:
                # A new process has no other source of cached tokens.
                metrics.prompt_cache[model, "hit" if tokens.cached else "miss"] += 1
                metrics.prompt_cache_tokens[model, "reused"] += tokens.cached
