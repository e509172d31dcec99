"""/api/events and /api/events/logs.

Observers only take notes, and each stream turns its notes into frames a few times a second. So a
viewer costs a request next to nothing, and one that stalls holds nothing up.
"""

import asyncio
import codecs
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Iterator
from contextlib import aclosing

import msgspec
from aiohttp import web

from proxy.config import ModelSpec
from proxy.config.schema import LOG_STREAMS
from proxy.core.clock import monotonic
from proxy.core.errors import bad_request
from proxy.engines.model import READY, SLEEPING, STOPPED
from proxy.gateway.recorder import is_activity
from proxy.gateway.request import Request
from proxy.router import TicketKind
from proxy.server.api import dashboard
from proxy.server.api.llama_swap import times
from proxy.server.api.openai.models import capability_flags
from proxy.server.http.client_sink import stream_to_client
from proxy.server.http.context import Context, Services
from schedulers import ModelState
from schedulers.lifecycle import Transition

_INTERVAL = 0.1
_PROGRESS_EVERY = 0.25
_MOST_NOTES = 1024
_HEADERS = dashboard.EVENT_HEADERS | {"X-Content-Type-Options": "nosniff"}

Frames = Iterator[bytes]


async def events(context: Context) -> web.StreamResponse:
    """Stream llama-swap's events, or the dashboard's where the config's conventions say so."""
    if context.config.conventions.has_own_events:
        return await dashboard.events(context)
    async with aclosing(_all_feeds(context)) as frames:
        return await stream_to_client(context, _HEADERS, frames)


async def logs(context: Context) -> web.StreamResponse:
    """Stream the logs that the query names, as events."""
    names = dict.fromkeys(context.request.query.getall("stream", ()))
    if not names or names.keys() - LOG_STREAMS:
        raise bad_request(f"give stream once for each of {', '.join(LOG_STREAMS)} that you want")
    feeds = [_LogFeed(context, name).new_frames for name in names]
    return await stream_to_client(context, _HEADERS, _poll(context, feeds))


async def _all_feeds(context: Context) -> AsyncGenerator[bytes, None]:
    """Yield the frames about models, requests and logs, and observe these until it is closed."""
    services = context.services
    models = _ModelFeed(services)
    requests = _RequestFeed(services)
    observers = services.router.board.lifecycle.observers
    watchers = services.gateway.open_requests.watchers
    observers.append(models.note)
    watchers.append(requests.note)
    try:
        feeds = [models.new_frames, requests.new_frames]
        feeds += [_LogFeed(context, name).new_frames for name in LOG_STREAMS[:2]]
        async for frames in _poll(context, feeds):
            yield frames
    finally:
        observers.remove(models.note)
        watchers.remove(requests.note)


async def _poll(context: Context, feeds: Iterable[Callable[[], Frames]]) -> AsyncIterator[bytes]:
    """Yield the feeds' new frames at each tick, or a comment if a heartbeat is due."""
    last_sent = monotonic()
    while True:
        frames = b"".join(frame for feed in feeds for frame in feed())
        if frames or 0 < context.config.heartbeat < monotonic() - last_sent:
            yield frames or b": keep-alive\n\n"
            last_sent = monotonic()
        await asyncio.sleep(_INTERVAL)


def _frame(event_type: str, data: object) -> bytes:
    """Encode one event as llama-swap does, with its data as JSON inside a JSON string."""
    envelope = {"type": event_type, "data": msgspec.json.encode(data).decode()}
    return b"event:message\ndata:%b\n\n" % msgspec.json.encode(envelope)


class _LogFeed:
    """Tells one viewer what has been added to one log."""

    def __init__(self, context: Context, name: str) -> None:
        self._name = name
        self._buffer = context.services.logs.stream(name)
        self._position = self._buffer.start(history="no-history" not in context.request.query)
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def new_frames(self) -> Frames:
        data, self._position = self._buffer.read(self._position)
        if text := self._decoder.decode(data):
            yield _frame("logData", {"source": self._name, "data": text})


class _ModelFeed:
    """Tells one viewer of changes to the models' states, the config and the active profile."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._unsent_states: deque[dict[str, ModelState]] = deque(maxlen=16)
        self._sent_version: object = None
        """This stands for all that the list of models depends on, other than their states."""
        self._has_begun = False
        self._sent_profile: str | None = None

    def note(self, transition: Transition | None = None) -> None:
        """Keep the models' states for the next frames, unless `transition` changes none."""
        if not transition or transition.new_state:
            active = self._services.router.active.values()
            self._unsent_states.append({model.id: model.state for model in active})

    def new_frames(self) -> Frames:
        """Yield a list of the models for each change, and the UI's config and profile if new."""
        config = self._services.router.config
        profile = self._services.gateway.names.profile
        version = (config, profile, self._services.capabilities.changes)
        if version != self._sent_version:
            self._sent_version = version
            self.note()
        while self._unsent_states:
            yield _frame("modelStatus", self._list_models(self._unsent_states.popleft()))
        if not self._has_begun:
            yield _frame("uiConfig", config.settings.ui.model_dump(by_alias=True))
        if not self._has_begun or profile != self._sent_profile:
            self._sent_profile = profile
            yield _frame("profileChanged", {"active": profile})
        self._has_begun = True

    def _list_models(self, states: dict[str, ModelState]) -> list[dict[str, object]]:
        """Describe our own models as they were in `states`, and then the peers' models."""
        config = self._services.router.config
        entries = [
            self._describe(spec, states.get(model, STOPPED))
            for model, spec in sorted(config.models.items())
        ]
        for peer, model in sorted(set(config.peer_models.values())):
            entries.append(
                {
                    "id": f"{peer}/{model}",
                    "name": "",
                    "description": "",
                    "peerID": peer,
                    "state": STOPPED,
                    "unlisted": False,
                    "aliases": [],
                }
            )
        return entries

    def _describe(self, spec: ModelSpec, state: ModelState) -> dict[str, object]:
        """Describe one of our own models, without the fields that are not known."""
        entry: dict[str, object] = {
            "id": spec.id,
            **spec.settings.model_dump(include={"name", "description", "unlisted"}),
            "state": STOPPED if state is SLEEPING else state,  # llama-swap's tools know no sleep.
            "peerID": "",
            "aliases": spec.aliases,
        }
        abilities = self._services.capabilities.of(spec.id)
        if flags := capability_flags(abilities):
            entry["capabilities"] = flags
        if abilities.context:
            entry["context_length"] = abilities.context
        if state is READY:
            age = monotonic() - self._services.router.models[spec.id].state_since
            entry["readySince"] = times.as_text(time.time() - age)
            entry["uptimeMs"] = int(age * 1000) + 1
        return entry


class _RequestFeed:
    """Tells one viewer of requests as they begin, make progress and end."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._new: deque[Request] = deque(maxlen=_MOST_NOTES)
        self._shown: dict[Request, object] = {}
        """The viewer knows of these requests, each with the progress that it was last sent."""
        self._needs_a_snapshot = True
        self._progress_sent_at = 0.0
        services.gateway.recorder.flush()
        self._last_number = services.activity.last_number

    def note(self, request: Request) -> None:
        """Keep a new request for the next frames. If too many pile up, a snapshot replaces them."""
        if len(self._new) == _MOST_NOTES:
            self._needs_a_snapshot = True
        if _is_shown(request):
            self._new.append(request)

    def new_frames(self) -> Frames:
        """Yield frames for the requests that have begun, made progress or ended."""
        if self._needs_a_snapshot:
            yield self._snapshot()
        while self._new:
            request = self._new.popleft()
            if request.model or not request.ended:
                yield self._upsert(request)
        progress_is_due = monotonic() - self._progress_sent_at >= _PROGRESS_EVERY
        if progress_is_due:
            self._progress_sent_at = monotonic()
        for request, sent_progress in list(self._shown.items()):
            if request.task is None:
                del self._shown[request]
                yield _frame("inflight", {"operation": "remove", "id": str(request.id)})
            elif progress_is_due and sent_progress != _progress(request):
                yield self._upsert(request)
        yield from self._activity_frames()

    def _snapshot(self) -> bytes:
        """Start afresh, with one frame that lists all open requests."""
        requests = filter(_is_shown, self._services.gateway.open_requests.by_id.values())
        self._shown = {request: _progress(request) for request in requests}
        self._needs_a_snapshot = False
        self._new.clear()
        described = [self._describe(request) for request in self._shown]
        return _frame("inflight", {"operation": "snapshot", "requests": described})

    def _upsert(self, request: Request) -> bytes:
        """Make the frame that adds a request to the viewer's list, or updates it there."""
        self._shown[request] = _progress(request)
        return _frame("inflight", {"operation": "upsert", "request": self._describe(request)})

    def _activity_frames(self) -> Frames:
        """Yield the id of each new row of the activity, oldest first."""
        activity = self._services.activity
        count = min(activity.last_number - self._last_number, _MOST_NOTES)
        self._last_number = activity.last_number
        numbers = range(self._last_number, 0, -1)
        newest_first = list(zip(numbers, activity.newest(count), strict=False))
        for number, entry in reversed(newest_first):
            if entry.model:
                yield _frame("activity", {"id": number})

    def _describe(self, request: Request) -> dict[str, object]:
        """Describe an open request as llama-swap does one in flight."""
        age = monotonic() - request.received
        shown = self._services.gateway.recorder.captures.shown
        return {
            "id": str(request.id),
            "timestamp": times.as_text(time.time() - age),
            "model": request.model,
            "req_path": request.path.partition("?")[0],
            "method": request.method,
            "req_headers": shown(request.headers),
            "remote_ip": request.address,
            "resp_headers": shown(request.response.head.headers),
            "resp_bytes": request.response.progress,
            "elapsed_ms": int(age * 1000),
        }


def _is_shown(request: Request) -> bool:
    return is_activity(request) and request.kind is not TicketKind.PIECE


def _progress(request: Request) -> object:
    """Return a value that changes whenever the viewer should hear of the request again."""
    return request.model, request.response.status, request.response.progress
