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
from proxy.engines.relay.usage import Tokens, error_message_in, timings_in, tokens_in
from proxy.gateway.captures import Captures
from proxy.gateway.dialects.refusals import Refusal
from proxy.gateway.request import NO_BODY, Request
from proxy.router.ticket import PASSIVE
from proxy.store.activity import Entry
from proxy.telemetry.activity import Activity
from proxy.telemetry.metrics import Metrics
from schedulers import BACKGROUND

log = logging.getLogger("swapyard")

_MOST_PENDING = 64
_FLUSH_DELAY = 0.25
_NO_TOKENS = Tokens()
_NO_SINK = Collector(0)
_LONGEST_HEADER = 100
_LONGEST_TEXT = 300
_LONGEST_ERROR = 4000
"""This leaves room for the last output of an engine that failed to start."""
_QUIET_AFTER_AN_ERROR = 300.0


class Recorder:
    """Collects finished requests, and soon afterwards counts them and lists them as activity."""

    def __init__(self, metrics: Metrics, activity: Activity) -> None:
        self.captures = Captures()
        self._metrics = metrics
        self._activity = activity
        self.session_headers: Sequence[str] = ()
        self._pending: list[Request] = []
        self._last_errors: dict[str, tuple[str, float]] = {}
        """This holds each model's last error in the log, with the time of that."""
        metrics.before_scrape.append(self.flush)

    def configure(self, settings: Settings) -> None:
        self.captures.configure(settings)
        self._activity.resize(settings.metrics_max_in_memory)
        self.session_headers = settings.ui.activity.session_id

    def start_capture(self, request: Request) -> None:
        """Have a copy of the request's answer kept, if the request will be listed as activity."""
        if is_activity(request):
            request.response.captured = bytearray()

    def add(self, request: Request) -> None:
        """Take a finished request, to be counted at the next flush."""
        response = request.response
        # A spread request has no target of its own, and its pieces are counted in its place.
        is_spread = request.has_pieces and not request.model
        is_counted = not is_spread and not request.explicit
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
            asyncio.get_running_loop().call_later(_FLUSH_DELAY, self.flush)
        elif len(self._pending) >= _MOST_PENDING:
            self.flush()

    def flush(self) -> None:
        """Count all pending requests in the metrics, and add them to the activity."""
        pending = self._pending
        self._pending = []
        unix_time_offset = time.time() - monotonic()
        listed = []
        by_model = defaultdict(list)
        for request in pending:
            entry = _entry_for(request, unix_time_offset)
            by_model[entry.model].append(entry)
            if is_activity(request):
                listed.append(entry)
            if entry.error and request.method == "POST" and not request.failure:
                self._log_engine_error(entry)
            if entry.key:
                self._count_for_key(entry)
            if request.follows_restore and entry.prompt_tokens:
                self._count_for_prompt_cache(entry)
        self._activity.extend(listed)
        for model, entries in by_model.items():
            self._count_for_model(model, entries)

    def _log_engine_error(self, entry: Entry) -> None:
        """Log an error that an engine has answered with, but not again for a client's retries."""
        error, logged_at = self._last_errors.get(entry.model, ("", 0.0))
        if error == entry.error and entry.time < logged_at + _QUIET_AFTER_AN_ERROR:
            return
        self._last_errors[entry.model] = (entry.error, entry.time)
        route = entry.path or entry.route
        log.warning("%s answered %s with %d: %r", entry.model, route, entry.status, entry.error)

    def _count_for_model(self, model: str, entries: list[Entry]) -> None:
        """Add requests to a model's metrics. Those that reached no model only have a status."""
        metrics = self._metrics
        outcomes = Counter(map(attrgetter("route", "status"), entries))
        for (route, status), count in outcomes.items():
            metrics.requests[model, route, status] += count
        if log.isEnabledFor(logging.DEBUG):
            for entry in entries:
                log.debug("%s %s: %d in %.3fs", entry.route, model, entry.status, entry.duration)
        if not model:
            return
        queue_waits = [entry.queue_wait for entry in entries if entry.queue_wait is not None]
        first_tokens = [entry.first_token for entry in entries if entry.first_token is not None]
        metrics.duration[model].observe_all([entry.duration for entry in entries])
        metrics.queue_wait[model].observe_all(queue_waits)
        metrics.first_token[model].observe_all(first_tokens)
        for token_type in Tokens.__struct_fields__:
            tokens_of = attrgetter(f"{token_type}_tokens")
            metrics.tokens[model, token_type] += sum(map(tokens_of, entries))

    def _count_for_key(self, entry: Entry) -> None:
        metrics = self._metrics
        metrics.key_requests[entry.model, entry.key] += 1
        metrics.key_tokens[entry.model, entry.key, "prompt"] += entry.prompt_tokens
        metrics.key_tokens[entry.model, entry.key, "completion"] += entry.completion_tokens

    def _count_for_prompt_cache(self, entry: Entry) -> None:
        outcome = "hit" if entry.cached_tokens else "miss"
        self._metrics.prompt_cache[entry.model, outcome] += 1
        self._metrics.prompt_cache_tokens[entry.model, "reused"] += entry.cached_tokens


def _entry_for(request: Request, unix_time_offset: float) -> Entry:
    """Describe a finished request, with its timings and the usage that its answer reports."""
    response = request.response
    status = response.status
    tail = b"".join(response.tail)

    tokens = _NO_TOKENS
    time_to_first_token = None
    if response.first_byte and request.method == "POST" and not 300 <= status < CLIENT_LEFT:
        tokens = tokens_in(response.beginning or tail, tail)
        time_to_first_token = response.first_byte - request.received

    queue_wait = None
    if request.granted:
        queue_wait = request.granted - request.received

    if response.head.is_event_stream:
        writing_time = request.ended - response.first_byte
    else:
        # A whole answer comes in one piece, so its rate has to include reading the prompt.
        writing_time = request.ended - (request.granted or request.received)
    tokens_per_second = None
    if tokens.completion and writing_time > 0:
        tokens_per_second = tokens.completion / writing_time

    key_name = request.key.name if request.key else ""
    session = _printable(request.session) if request.session else ""
    entry = Entry(
        request.id,
        request.ended + unix_time_offset,
        request.model,
        key_name,
        session,
        request.route,
        status,
        tokens.prompt,
        tokens.completion,
        tokens.cached,
        request.ended - request.received,
        queue_wait,
        time_to_first_token,
        tokens_per_second,
        response.head.content_type[:_LONGEST_HEADER].decode("latin-1"),
    )
    if request.route.endswith("}"):  # Such a route is a pattern, which does not show the path.
        entry.path = request.path.partition("?")[0][:_LONGEST_TEXT]
    entry.changes = request.changes[:_LONGEST_TEXT]
    if request.failure or status == CLIENT_LEFT:
        entry.error = request.failure[:_LONGEST_ERROR]
    elif status >= 400:
        entry.error = Refusal(status, tail).cause[:_LONGEST_ERROR]
    elif response.is_an_error:
        last_event = tail.rpartition(b'"error"')[2]
        entry.error = error_message_in(b'"error"' + last_event)[:_LONGEST_ERROR]
    elif tokens.prompt and (timings := timings_in(tail)):
        entry.engine_prompt_per_second = timings.prompt_per_second
        entry.engine_tokens_per_second = timings.predicted_per_second
        entry.draft_tokens = timings.draft_n
        entry.accepted_draft_tokens = timings.draft_n_accepted
    return entry


def _printable(header: str) -> str:
    """Shorten a header's value, and replace the bytes in it that are not UTF-8."""
    return header.encode(errors="surrogateescape")[:_LONGEST_HEADER].decode(errors="replace")


def is_activity(request: Request) -> bool:
    """Whether a request belongs in the list of activity.

    Polls and a job's thousands of lines do not, since they would push all else out of it.
    """
    return request.method != "GET" and request.kind is not PASSIVE and request.priority > BACKGROUND
