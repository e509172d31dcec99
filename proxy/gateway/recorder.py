"""Finished requests, turned into metrics and activity a batch at a time and off their own path."""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Collection
from operator import attrgetter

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


class Recorder:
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
        # Counting comes later, so let go of all that is big.
        trace.ended, trace.call.request.body, trace.captured = time.monotonic(), b"", None
        self._pending.append(trace)
        if len(self._pending) == 1:
            asyncio.get_running_loop().call_later(_DELAY, self.flush)
        elif len(self._pending) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        pending, self._pending, listed = self._pending, [], []
        to_unix_time, by_model = time.time() - time.monotonic(), defaultdict(list)
        for trace in pending:
            entry = self._entry(trace, to_unix_time)
            by_model[entry.model].append(entry)
            if trace.call.is_activity:
                listed.append(entry)
            if entry.key or (trace.ticket and trace.ticket.follows_restore):
                self._count_particulars(trace, entry)
        self._activity.extend(listed)
        for model, entries in by_model.items():
            self._count(model, entries)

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

    def _count(self, model: str, entries: list[Entry]) -> None:
        metrics = self._metrics
        for (route, status), count in Counter(map(attrgetter("route", "status"), entries)).items():
            metrics.requests[model, route, status] += count
        if log.isEnabledFor(logging.DEBUG):
            for entry in entries:
                log.debug("%s %s: %d in %.3fs", entry.route, model, entry.status, entry.duration)
        if not model:
            return
        for histogram, seconds in (
            (metrics.duration, [entry.duration for entry in entries]),
            (metrics.queue_wait, [e.queue_wait for e in entries if e.queue_wait is not None]),
            (metrics.first_token, [e.first_token for e in entries if e.first_token is not None]),
        ):
            histogram[model].observe_all(seconds)
        for kind in Tokens._fields:
            metrics.tokens[model, kind] += sum(map(attrgetter(f"{kind}_tokens"), entries))

    def _count_particulars(self, trace: Trace, entry: Entry) -> None:
        metrics, model = self._metrics, entry.model
        if entry.key:
            metrics.key_requests[model, entry.key] += 1
            metrics.key_tokens[model, entry.key, "prompt"] += entry.prompt_tokens
            metrics.key_tokens[model, entry.key, "completion"] += entry.completion_tokens
        if trace.ticket and trace.ticket.follows_restore and entry.prompt_tokens:
            # A new process has no other source of cached tokens.
            metrics.prompt_cache[model, "hit" if entry.cached_tokens else "miss"] += 1
            metrics.prompt_cache_tokens[model, "reused"] += entry.cached_tokens
