"""The path of every request for a model: name, filters, scheduler, engine, metrics."""

import asyncio
import logging
from time import monotonic

from proxy.errors import ApiError
from proxy.gateway.call import Call
from proxy.gateway.filters import filtered
from proxy.gateway.names import Names, Target
from proxy.gateway.peers import Peers
from proxy.gateway.trace import Trace
from proxy.relay.messages import Closed, RelayError, TimedOut, Unreachable
from proxy.router import Lease, Router
from proxy.telemetry.metrics import Metrics
from schedulers import HandlerReq

log = logging.getLogger("swapyard")

_ATTEMPTS = 3


class Gateway:
    def __init__(self, router: Router, metrics: Metrics) -> None:
        self.peers = Peers()
        self.names = Names(router, self.peers)
        self._router = router
        self._metrics = metrics

    async def forward(self, trace: Trace) -> None:
        """Raises `ApiError` unless the trace's sink got a whole answer."""
        try:
            await self._deliver(trace.call, trace)
        except ApiError as error:
            trace.status = error.status
            raise
        except (asyncio.CancelledError, ConnectionError):
            trace.client_left()
            raise
        finally:
            trace.count(self._metrics)
            log.debug("%s %s: %d", trace.call.route, trace.model, trace.status)

    async def lease(self, trace: Trace) -> Lease:
        trace.req = HandlerReq(trace.model, monotonic(), client=trace.call.client)
        lease = await self._router.acquire(trace.req)
        trace.granted = monotonic()
        return lease

    async def _deliver(self, call: Call, trace: Trace) -> None:
        """A request that no engine saw is sent again: to a restarted one, or another target."""
        target = self.names.resolve(call.name)
        for attempts_left in reversed(range(_ATTEMPTS)):
            trace.model = target.model
            try:
                await self._send(call, target, trace)
                break
            except RelayError as error:
                if not (attempts_left and isinstance(error, Unreachable)):
                    raise relay_failure(target.model, error) from None
                failed, target = target, self.names.resolve(call.name)
                if failed.peer and failed.model == target.model:
                    raise relay_failure(target.model, error) from None

    async def _send(self, call: Call, target: Target, trace: Trace) -> None:
        request = filtered(call, target)
        if target.peer:
            return await self.peers.send(target.peer, target.engine_name, request, trace)
        lease = await self.lease(trace)
        try:
            return await lease.instance.send(request, trace)
        finally:
            self._router.release(lease)


def relay_failure(model: str, error: RelayError) -> ApiError:
    if isinstance(error, Closed):
        return ApiError(503, "model_unloaded", f'"{model}" could not answer: {error}')
    status, code = (504, "engine_timeout") if isinstance(error, TimedOut) else (502, "engine_error")
    log.warning("a request to %s failed: %s", model, error)
    return ApiError(status, code, f'"{model}" failed to answer: {error}')
