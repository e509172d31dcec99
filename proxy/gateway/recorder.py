"""Finished requests, turned into metrics and activity a batch at a time and off their own path."""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import attrgetter

from proxy.config.schema import Settings
from proxy.core.clock import monotonic
from proxy.engines.relay.messages import Collector
from proxy.engines.relay.recording import CLIENT_LEFT
from proxy.engines.relay.usage import Tokens, complaint_in, timings_in, tokens_in
from proxy.gateway.captures import Captures
from proxy.gateway.request import NO_BODY, Request
from proxy.router.ticket import PASSIVE
from proxy.store.activity import Entry
from proxy.telemetry.activity import Activity
from proxy.telemetry.metrics import Metrics
from schedulers import BACKGROUND

log = logging.getLogger("swapyard")

_BATCH = 64
_DELAY = 0.25
_NO_TOKENS = Tokens()
_NO_SINK = Collector(0)
_LONGEST_HEADER, _LONGEST_TEXT = 100, 300


class Recorder:
    def __init__(self, metrics: Metrics, activity: Activity) -> None:
        self.captures = Captures()
        self._metrics = metrics
        self._activity = activity
        self.session_headers: Sequence[str] = ()
        self._pending: list[Request] = []
        metrics.before_reading.append(self.flush)

    def configure(self, settings: Settings) -> None:
        self.captures.configure(settings)
        self._activity.resize(settings.metrics_max_in_memory)
        self.session_headers = settings.ui.activity.session_id

    def capture(self, request: Request) -> None:
        if is_activity(request):
            request.response.captured = bytearray()

    def add(self, request: Request) -> None:
        response = request.response
        is_counted = not (request.is_spread or request.explicit)
        if is_counted and response.captured is not None:
            self.captures.add(
                request.id, request.as_sent(), response.head.headers, response.captured
            )
        # Counting comes later, so let go of all that is big.
        request.body = NO_BODY
        response.captured = None
        response.sink = _NO_SINK
        if not is_counted:
            return
        request.ended = monotonic()
        self._pending.append(request)
        if len(self._pending) == 1:
            asyncio.get_running_loop().call_later(_DELAY, self.flush)
        elif len(self._pending) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        pending, self._pending, listed = self._pending, [], []
        to_unix_time, by_model = time.time() - monotonic(), defaultdict(list)
        for request in pending:
            entry = self._entry(request, to_unix_time)
            by_model[entry.model].append(entry)
            if is_activity(request):
                listed.append(entry)
            if entry.key or request.follows_restore:
                self._count_particulars(request, entry)
        self._activity.extend(listed)
        for model, entries in by_model.items():
            self._count(model, entries)

    def _entry(self, request: Request, to_unix_time: float) -> Entry:
        response, granted, arrival = request.response, request.granted, request.received
        first_byte, status = response.first_byte, response.status
        answered = first_byte and request.method == "POST" and not 300 <= status < CLIENT_LEFT
        end = b"".join(response.tail)
        tokens = tokens_in(response.beginning or end, end) if answered else _NO_TOKENS
        # A whole answer comes in one piece, so its rate has to include reading the prompt.
        writing = request.ended - (
            first_byte if response.head.is_event_stream else granted or arrival
        )
        entry = Entry(
            request.id,
            request.ended + to_unix_time,
            request.model,
            request.key.name if request.key else "",
            request.session and _as_shown(request.session),
            request.route,
            status,
            tokens.prompt,
            tokens.completion,
            tokens.cached,
            request.ended - arrival,
            granted - arrival if granted else None,
            first_byte - arrival if answered else None,
            tokens.completion / writing if tokens.completion and writing > 0 else None,
            response.head.content_type[:_LONGEST_HEADER].decode("latin-1"),
        )
        if request.route.endswith("}"):
            entry.path = request.path.partition("?")[0][:_LONGEST_TEXT]
        if status >= 400 or request.failure:
            entry.error = (request.failure or complaint_in(end))[:_LONGEST_TEXT]
        elif tokens.prompt and (timings := timings_in(end)):
            entry.engine_prompt_per_second = timings.prompt_per_second
            entry.engine_tokens_per_second = timings.predicted_per_second
            entry.draft_tokens, entry.accepted_draft_tokens = (
                timings.draft_n,
                timings.draft_n_accepted,
            )
        return entry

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
        for kind in Tokens.__struct_fields__:
            metrics.tokens[model, kind] += sum(map(attrgetter(f"{kind}_tokens"), entries))

    def _count_particulars(self, request: Request, entry: Entry) -> None:
        metrics, model = self._metrics, entry.model
        if entry.key:
            metrics.key_requests[model, entry.key] += 1
            metrics.key_tokens[model, entry.key, "prompt"] += entry.prompt_tokens
            metrics.key_tokens[model, entry.key, "completion"] += entry.completion_tokens
        if request.follows_restore and entry.prompt_tokens:
            metrics.prompt_cache[model, "hit" if entry.cached_tokens else "miss"] += 1
            metrics.prompt_cache_tokens[model, "reused"] += entry.cached_tokens


def _as_shown(header: str) -> str:
    return header.encode(errors="surrogateescape")[:_LONGEST_HEADER].decode(errors="replace")


def is_activity(request: Request) -> bool:
    """Polls and a job's thousands of lines would push all else out of the list."""
    return request.method != "GET" and request.kind is not PASSIVE and request.priority > BACKGROUND
