"""The path of every request for a model: name, filters, scheduler, engine, metrics."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import monotonic

from proxy.engines.instance import Instance
from proxy.errors import ApiError
from proxy.gateway.call import Call
from proxy.gateway.filters import filtered
from proxy.gateway.names import Names, Target
from proxy.gateway.peers import Peers
from proxy.gateway.tally import Tally
from proxy.gateway.trace import Trace
from proxy.relay.messages import Closed, RelayError, TimedOut, Unreachable
from proxy.relay.websocket import Tunnel
from proxy.router import Lease, Router
from proxy.telemetry.metrics import Metrics
from schedulers import HandlerReq, ModelState

log = logging.getLogger("swapyard")

_ATTEMPTS = 3


class Gateway:
    def __init__(self, router: Router, metrics: Metrics) -> None:
        self.peers = Peers()
        self.names = Names(router, self.peers)
        self._router = router
        self._tally = Tally(metrics)

    async def forward(self, trace: Trace) -> None:
        """Raises `ApiError` unless the trace's sink got a whole answer."""
        try:
            target = self.names.resolve(trace.call.name)
            while True:
                trace.model = target.model
                trace.attempts += 1
                try:
                    return await self._send(trace.call, target, trace)
                except RelayError as error:
                    target = self._next_try(trace, target, error)
        except ApiError as error:
            trace.status = error.status
            raise
        except (asyncio.CancelledError, ConnectionError):
            trace.client_left()
            raise
        finally:
            self._tally.add(trace)

    @asynccontextmanager
    async def tunnel(self, trace: Trace) -> AsyncIterator[Tunnel]:
        """Where to open a WebSocket. Unless the call is passive, its model is held meanwhile."""
        call, lease = trace.call, None
        target = self.names.resolve(call.name)
        trace.model = target.model
        if target.peer:
            request = self.peers.signed(target.peer, call.request)
            url = self.peers.remote(target.peer).url_for(request.target)
            yield Tunnel(url, request, asyncio.Event())
            return
        if not call.passive:
            lease = await self.lease(trace)
        try:
            upstream = (lease.instance if lease else self._ready_instance(target)).upstream
            yield Tunnel(upstream.url_for(call.request.target), call.request, upstream.closed)
        finally:
            if lease:
                self._router.release(lease)

    def _ready_instance(self, target: Target) -> Instance:
        if self.names.state(target) is not ModelState.READY:
            raise not_loaded(target.model)
        return self._router.active[target.model].choose()

    async def lease(self, trace: Trace) -> Lease:
        trace.req = HandlerReq(trace.model, monotonic(), client=trace.call.client)
        lease = await self._router.acquire(trace.req)
        trace.granted = monotonic()
        return lease

    def _next_try(self, trace: Trace, failed: Target, error: RelayError) -> Target:
        """A request that no engine saw is sent again: to a restarted one, or another target."""
        if isinstance(error, Unreachable) and trace.attempts < _ATTEMPTS:
            target = self.names.resolve(trace.call.name)
            if not (failed.peer and failed.model == target.model):
                return target
        raise relay_failure(failed.model, error) from None

    async def _send(self, call: Call, target: Target, trace: Trace) -> None:
        request = filtered(call, target)
        if target.peer:
            return await self.peers.send(target.peer, target.engine_name, request, trace)
        if call.passive:
            return await self._ready_instance(target).send(request, trace)
        lease = await self.lease(trace)
        if lease.instance.just_restored and request.method == "POST":
            trace.follows_restore, lease.instance.just_restored = True, False
        try:
            return await lease.instance.send(request, trace)
        finally:
            self._router.release(lease)


def not_loaded(model: str) -> ApiError:
    return ApiError(409, "model_not_loaded", f'"{model}" is not loaded, and this does not load it')


def relay_failure(model: str, error: RelayError) -> ApiError:
    if isinstance(error, Closed):
        return ApiError(503, "model_unloaded", f'"{model}" could not answer: {error}')
    status, code = (504, "engine_timeout") if isinstance(error, TimedOut) else (502, "engine_error")
    log.warning("a request to %s failed: %s", model, error)
    return ApiError(status, code, f'"{model}" failed to answer: {error}')
