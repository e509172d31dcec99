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

from proxy.config.schema import LOG_STREAMS
from proxy.core.clock import monotonic
from proxy.core.errors import bad_request
from proxy.engines.model import READY, SLEEPING, STOPPED
from proxy.gateway.recorder import is_activity
from proxy.gateway.request import Request
from proxy.router import Kind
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
    if context.config.conventions.has_own_events:
        return await dashboard.events(context)
    async with aclosing(_everything(context)) as frames:
        return await stream_to_client(context, _HEADERS, frames)


async def logs(context: Context) -> web.StreamResponse:
    names = dict.fromkeys(context.request.query.getall("stream", ()))
    if not names or names.keys() - LOG_STREAMS:
        raise bad_request(f"give stream once for each of {', '.join(LOG_STREAMS)} that you want")
    sources = [_Log(context, name).news for name in names]
    return await stream_to_client(context, _HEADERS, _polled(context, sources))


async def _everything(context: Context) -> AsyncGenerator[bytes, None]:
    services = context.services
    models, requests = _Models(services), _Requests(services)
    observers, watchers = (
        services.router.board.lifecycle.observers,
        services.gateway.open_requests.watchers,
    )
    observers.append(models.note)
    watchers.append(requests.note)
    try:
        sources = [models.news, requests.news, *(_Log(context, n).news for n in LOG_STREAMS[:2])]
        async for frames in _polled(context, sources):
            yield frames
    finally:
        observers.remove(models.note)
        watchers.remove(requests.note)


async def _polled(
    context: Context, sources: Iterable[Callable[[], Frames]]
) -> AsyncIterator[bytes]:
    last_sent = monotonic()
    while True:
        frames = b"".join(frame for source in sources for frame in source())
        if frames or 0 < context.config.heartbeat < monotonic() - last_sent:
            yield frames or b": keep-alive\n\n"
            last_sent = monotonic()
        await asyncio.sleep(_INTERVAL)


def _frame(kind: str, data: object) -> bytes:
    envelope = {"type": kind, "data": msgspec.json.encode(data).decode()}
    return b"event:message\ndata:%b\n\n" % msgspec.json.encode(envelope)


class _Log:
    def __init__(self, context: Context, name: str) -> None:
        self._name, self._buffer = name, context.services.logs.stream(name)
        self._position = self._buffer.start(history="no-history" not in context.request.query)
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def news(self) -> Frames:
        data, self._position = self._buffer.read(self._position)
        if text := self._decoder.decode(data):
            yield _frame("logData", {"source": self._name, "data": text})


class _Models:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._states: deque[dict[str, ModelState]] = deque(maxlen=16)
        self._told: object = None
        self._profile: str | None = ""

    def note(self, transition: Transition | None = None) -> None:
        if not transition or transition.new_state:
            self._states.append({m.id: m.state for m in self._services.router.active.values()})

    def news(self) -> Frames:
        config, profile = self._services.router.config, self._services.gateway.names.profile
        if (facts := (config, profile, self._services.capabilities.changes)) != self._told:
            self._told = facts
            self.note()
        while self._states:
            yield _frame("modelStatus", list(self._list(self._states.popleft())))
        if self._profile == "":
            yield _frame("uiConfig", config.settings.ui.model_dump(by_alias=True))
        if profile != self._profile:
            self._profile = profile
            yield _frame("profileChanged", {"active": profile})

    def _list(self, states: dict[str, ModelState]) -> Iterator[dict[str, object]]:
        config = self._services.router.config
        for model, spec in sorted(config.models.items()):
            state, can = states.get(model, STOPPED), self._services.capabilities.of(model)
            entry: dict[str, object] = {
                "id": model,
                **spec.settings.model_dump(include={"name", "description", "unlisted"}),
                "state": STOPPED if state is SLEEPING else state,  # Its tools know no sleep.
                "peerID": "",
                "aliases": spec.aliases,
            }
            known: dict[str, object] = {
                "capabilities": capability_flags(can),
                "context_length": can.context,
            }
            if state is READY:
                age = monotonic() - self._services.router.models[model].state_since
                known |= {
                    "readySince": times.as_text(time.time() - age),
                    "uptimeMs": int(age * 1000) + 1,
                }
            yield entry | {key: value for key, value in known.items() if value}
        for peer, model in sorted(set(config.peer_models.values())):
            texts = {"id": f"{peer}/{model}", "name": "", "description": "", "peerID": peer}
            yield {**texts, "state": STOPPED, "unlisted": False, "aliases": []}


class _Requests:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._new: deque[Request] = deque(maxlen=_MOST_NOTES)
        self._shown: dict[Request, object] = {}
        """With the progress that was last told."""
        self._needs_a_snapshot = True
        self._progress_told = 0.0
        services.gateway.recorder.flush()
        self._last_number = services.activity.last_number

    def note(self, request: Request) -> None:
        self._needs_a_snapshot |= len(self._new) == _MOST_NOTES
        if _is_shown(request):
            self._new.append(request)

    def news(self) -> Frames:
        if self._needs_a_snapshot:
            yield self._snapshot()
        while self._new:
            request = self._new.popleft()
            if request.model or not request.ended:
                yield self._upsert(request)
        is_due = monotonic() - self._progress_told >= _PROGRESS_EVERY
        self._progress_told = monotonic() if is_due else self._progress_told
        for request, told in list(self._shown.items()):
            if request.task is None:
                del self._shown[request]
                yield _frame("inflight", {"operation": "remove", "id": str(request.id)})
            elif is_due and told != _progress(request):
                yield self._upsert(request)
        yield from self._activity()

    def _snapshot(self) -> bytes:
        requests = filter(_is_shown, self._services.gateway.open_requests.by_id.values())
        self._shown = {request: _progress(request) for request in requests}
        self._needs_a_snapshot = False
        self._new.clear()
        described = list(map(self._described, self._shown))
        return _frame("inflight", {"operation": "snapshot", "requests": described})

    def _upsert(self, request: Request) -> bytes:
        self._shown[request] = _progress(request)
        return _frame("inflight", {"operation": "upsert", "request": self._described(request)})

    def _activity(self) -> Frames:
        activity = self._services.activity
        last, before, self._last_number = (
            activity.last_number,
            self._last_number,
            activity.last_number,
        )
        new = zip(
            range(last, 0, -1), activity.newest(min(last - before, _MOST_NOTES)), strict=False
        )
        return (_frame("activity", {"id": n}) for n, entry in reversed([*new]) if entry.model)

    def _described(self, request: Request) -> dict[str, object]:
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
    return is_activity(request) and request.kind is not Kind.PIECE


def _progress(request: Request) -> object:
    return request.model, request.response.status, request.response.progress
