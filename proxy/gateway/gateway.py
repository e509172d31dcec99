"""The path of every request for a model: name, filters, scheduler, engine, metrics."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial

from msgspec.structs import replace

from proxy.config import Config
from proxy.embeddings import wire
from proxy.embeddings.merger import Merger
from proxy.embeddings.spreading import spread
from proxy.engines.instance import Instance
from proxy.errors import ApiError, unknown_model
from proxy.gateway.big_bodies import BIG
from proxy.gateway.call import Call, NamedIn, Target
from proxy.gateway.filters import filtered
from proxy.gateway.names import Names
from proxy.gateway.open_requests import OpenRequests, cancellation
from proxy.gateway.peers import CREDENTIALS, Peers
from proxy.gateway.prompts import conversation_of
from proxy.gateway.recorder import Recorder
from proxy.gateway.trace import Trace
from proxy.relay.messages import Closed, Collector, Outbound, RelayError, TimedOut, Unreachable
from proxy.relay.websocket import Tunnel
from proxy.router import Router, Ticket
from proxy.router.courier import deliver
from proxy.telemetry.activity import Activity
from proxy.telemetry.metrics import Metrics
from schedulers import BACKGROUND, ModelState

log = logging.getLogger("swapyard")

_EMBEDDINGS = "/v1/embeddings"
_PIECES_AT_ONCE = 8

Delivery = Callable[[Trace, Target], Awaitable[None]]
Bridge = Callable[[Tunnel], Awaitable[int]]
"""Returns the status that the client got."""


class Gateway:
    def __init__(self, router: Router, metrics: Metrics, activity: Activity) -> None:
        self.peers = Peers()
        self.names = Names(router, self.peers)
        self._router = router
        self._metrics = metrics
        self.recorder = Recorder(metrics, activity)
        self.open_requests = OpenRequests()
        self._mergers: dict[str, Merger] = {}

    def configure(self, config: Config) -> None:
        self.names.configure(config)
        self.recorder.configure(config.settings)
        self.peers.configure(config.settings.peers)
        for model in config.models.values():
            if not (batching := model.settings.batching):
                continue
            if model.id not in self._mergers:
                self._mergers[model.id] = Merger(model.id, batching, self._router, self._metrics)
            self._mergers[model.id].batcher.settings = batching

    async def close(self) -> None:
        for merger in self._mergers.values():
            await merger.close()
        await self.peers.close()
        self.recorder.flush()

    async def forward(self, trace: Trace, instead: Delivery | None = None) -> None:
        """Raises `ApiError` unless the trace's sink got a whole answer.

        `instead` takes the place of sending the request.
        """
        call = trace.call
        try:
            self.open_requests.enter(trace)
            if self.recorder.captures.capacity and call.is_activity:
                trace.captured = bytearray()
            if call.route == _EMBEDDINGS and await self._spread(trace):
                return
            target = call.target or self.names.resolve(call.name, call.request.body, call.key)
            trace.model = target.model
            await (instead or (self._to_peer if target.peer else self._to_engine))(trace, target)
        except (ApiError, RelayError, ConnectionError, asyncio.CancelledError) as error:
            if (failure := _for_client(error, trace)) is None:
                trace.client_left()
                raise
            trace.status = failure.status
            raise failure from None
        finally:
            self.open_requests.leave(trace)
            self.recorder.add(trace)

    async def load(self, call: Call) -> None:
        """An operator's load. It waits its turn, and shows and is cancelled, like any request."""

        async def borrow_and_return(trace: Trace, _: Target) -> None:
            self._router.release(await self._router.acquire(self._ticket(trace)))

        trace, call.explicit = Trace(call, Collector()), True
        trace.uncounted = True
        await self.forward(trace, borrow_and_return)

    async def open_websocket(self, call: Call, bridge: Bridge) -> None:
        await self.forward(Trace(call, Collector()), partial(self._tunnel, bridge=bridge))

    async def _tunnel(self, trace: Trace, target: Target, bridge: Bridge) -> None:
        """Unless the call is passive, its model is held for as long as the socket is open."""
        request = trace.call.request
        if target.peer:
            url = self.peers.remote(target.peer).url_for(request.target)
            trace.status = await bridge(
                Tunnel(url, self.peers.signed(target.peer, request), asyncio.Event())
            )
            return
        lease = None if trace.call.passive else await self._router.acquire(self._ticket(trace))
        try:
            upstream = (lease.instance if lease else self._ready_instance(target)).upstream
            trace.status = await bridge(
                Tunnel(upstream.url_for(request.target), request, upstream.closed)
            )
        finally:
            if lease:
                self._router.release(lease)

    async def _to_engine(self, trace: Trace, target: Target) -> None:
        call = trace.call
        untouched = not (target.filters or call.overrides_name) and target.engine_name == call.name
        request = call.request if untouched else await filtered(call, target)
        if call.passive:
            return await self._ready_instance(target).upstream.send(request, trace)
        if not (spec := self._router.config.models.get(target.model)):
            raise unknown_model(target.model, ())  # A reload removed it since it was chosen.
        ticket, settings = self._ticket(trace), spec.settings
        if call.route == _EMBEDDINGS:
            if (
                settings.batching
                and not call.background
                and len(request.body) <= BIG
                and (ask := wire.parse_ask(request.body))
            ):
                merger = self._mergers[target.model]
                return await merger.embed(ask, request, ticket, trace, _sharing(call, request))
        elif settings.instances > 1:
            ticket.conversation = conversation_of(request.body)
        return await deliver(self._router, ticket, request, trace)

    async def _to_peer(self, trace: Trace, target: Target) -> None:
        """If the peer cannot be reached, a selector may have another target."""
        call, tried = trace.call, set()
        while target.peer:
            try:
                request = await filtered(call, target)
                return await self.peers.send(target.peer, target.engine_name, request, trace)
            except Unreachable:
                tried.add(target.peer)
                target = call.target or self.names.resolve(call.name, call.request.body, call.key)
                if target.peer in tried:
                    raise
                trace.model = target.model
        return await self._to_engine(trace, target)

    async def _spread(self, trace: Trace) -> bool:
        """False unless this is a list of inputs for a selector that goes by their number."""
        call = trace.call
        selector = None if call.target else self.names.selector(call.name)
        if not (selector and selector.strategy == "fit" and selector.targets[0].inputs):
            return False
        if call.named_in is not NamedIn.JSON or not (ask := wire.parse_ask(call.request.body)):
            return False
        targets = [self.names.direct(model, call.key) for model in selector.models]

        async def send(index: int, body: bytes) -> Collector:
            piece = replace(
                call, request=replace(call.request, body=body), target=targets[index], is_piece=True
            )
            answer = Collector()
            await self.forward(Trace(piece, answer))
            return answer

        ranges = [target.inputs or [] for target in selector.targets]
        at_once = min((call.key and call.key.max_in_flight) or _PIECES_AT_ONCE, _PIECES_AT_ONCE)
        trace.uncounted = True  # Its pieces are counted.
        await wire.replay(await spread(call.name, ask, ranges, send, at_once), trace)
        return True

    def _ticket(self, trace: Trace) -> Ticket:
        call = trace.call
        ticket = trace.ticket = self._router.ticket(
            trace.model, call.client, call.key.priority if call.key else 0
        )
        ticket.explicit, ticket.exempt = (
            call.explicit,
            call.explicit or call.background or call.is_piece,
        )
        if call.background:
            ticket.priority = BACKGROUND
        return ticket

    def _ready_instance(self, target: Target) -> Instance:
        if self.names.state(target) is not ModelState.READY:
            raise not_loaded(target.model)
        return min(self._router.active[target.model].pool.ready, key=lambda ready: ready.index)


def _sharing(call: Call, request: Outbound) -> object:
    """Where only the engine checks keys, no request may ride on another's."""
    return None if call.key else tuple(h for h in request.headers if h[0].lower() in CREDENTIALS)


def not_loaded(model: str) -> ApiError:
    return ApiError(409, "model_not_loaded", f'"{model}" is not loaded, and this does not load it')


def _for_client(error: BaseException, trace: Trace) -> ApiError | None:
    """None if the client has left."""
    if isinstance(error, RelayError):
        return _relay_failure(trace.model, error)
    if isinstance(error, asyncio.CancelledError):
        return cancellation(trace)
    return error if isinstance(error, ApiError) else None


def _relay_failure(model: str, error: RelayError) -> ApiError:
    if isinstance(error, Closed):
        return ApiError(503, "model_unloaded", f'"{model}" could not answer: {error}')
    status, code = (504, "engine_timeout") if isinstance(error, TimedOut) else (502, "engine_error")
    log.warning("a request to %s failed: %s", model, error)
    return ApiError(status, code, f'"{model}" failed to answer: {error}')
