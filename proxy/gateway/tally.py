"""Finished requests, turned into metrics and activity a batch at a time and off their own path."""

import asyncio
import logging
import time
from collections.abc import Collection

from proxy.config.schema import Settings
from proxy.gateway.trace import CLIENT_LEFT, Trace
from proxy.relay.usage import Tokens
from proxy.store.activity import Entry
from proxy.telemetry.activity import Activity
from proxy.telemetry.captures import Captures
from proxy.telemetry.metrics import Metrics

log = logging.getLogger("swapyard")

_BATCH = 64
_DELAY = 0.05
_NO_TOKENS = Tokens()
_LONGEST_SESSION = 100


class Tally:
    def __init__(self, metrics: Metrics, activity: Activity) -> None:
        self.captures = Captures()
        self._metrics = metrics
        self._activity = activity
        self._session_headers: Collection[bytes] = ()
        self._pending: list[Trace] = []
        metrics.before_reading.append(self.flush)

    def configure(self, settings: Settings) -> None:
        self.captures.configure(settings)
        self._activity.resize(settings.metrics_max_in_memory)
        self._session_headers = {name.lower().encode() for name in settings.ui.activity.session_id}

    def add(self, trace: Trace) -> None:
        if trace.uncounted:
            return
        if trace.captured is not None:
            self.captures.add(trace.id, trace.call.request, trace.head.headers, trace.captured)
        trace.end()
        self._pending.append(trace)
        if len(self._pending) == 1:
            asyncio.get_running_loop().call_later(_DELAY, self.flush)
        elif len(self._pending) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        pending, self._pending = self._pending, []
        to_unix_time, verbose = time.time() - time.monotonic(), log.isEnabledFor(logging.DEBUG)
        for trace in pending:
            entry = self._entry(trace, to_unix_time)
            self._count(trace, entry)
            if trace.call.is_activity:
                self._activity.add(entry)
            if verbose:
                log.debug(
                    "%s %s: %d in %.3fs", entry.route, entry.model, entry.status, entry.duration
                )

    def _entry(self, trace: Trace, to_unix_time: float) -> Entry:
        call, granted, first_byte = trace.call, trace.granted, trace.first_byte
        answered = (
            first_byte and call.request.method == "POST" and not 300 <= trace.status < CLIENT_LEFT
        )
        tokens = trace.tokens() if answered else _NO_TOKENS
        # A whole answer comes in one piece, so its rate has to include reading the prompt.
        writing = trace.ended - (
            first_byte if trace.head.is_event_stream else granted or call.arrival
        )
        session = b""
        for name, value in call.request.headers:
            if name.lower() in self._session_headers:
                session = value[:_LONGEST_SESSION]
        return Entry(
            trace.id,
            trace.ended + to_unix_time,
            trace.model,
            call.key.name if call.key else "",
            session.decode(errors="replace"),
            call.route,
            trace.status,
            *tokens,
            trace.ended - call.arrival,
            granted - call.arrival if granted else None,
            first_byte - call.arrival if answered else None,
            tokens.completion / writing if tokens.completion and writing > 0 else None,
        )

    def _count(self, trace: Trace, entry: Entry) -> None:
        metrics, model = self._metrics, entry.model
        metrics.requests[model, entry.route, entry.status] += 1
        if model:
            metrics.duration[model].observe(entry.duration)
        if entry.queue_wait is not None:
            metrics.queue_wait[model].observe(entry.queue_wait)
        if entry.first_token is not None:
            metrics.first_token[model].observe(entry.first_token)
            metrics.tokens[model, "prompt"] += entry.prompt_tokens
            metrics.tokens[model, "completion"] += entry.completion_tokens
            metrics.tokens[model, "cached"] += entry.cached_tokens
        if entry.key:
            metrics.key_requests[model, entry.key] += 1
            metrics.key_tokens[model, entry.key, "prompt"] += entry.prompt_tokens
            metrics.key_tokens[model, entry.key, "completion"] += entry.completion_tokens
        if trace.ticket and trace.ticket.follows_restore and entry.prompt_tokens:
            # A new process has no other source of cached tokens.
            metrics.prompt_cache[model, "hit" if entry.cached_tokens else "miss"] += 1
            metrics.prompt_cache_tokens[model, "reused"] += entry.cached_tokens
