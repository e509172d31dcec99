"""A model of another server."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from msgspec.structs import replace

from proxy.config.model_schema import Peer
from proxy.core.clock import monotonic
from proxy.core.errors import Failure
from proxy.engines.relay.messages import (
    CREDENTIALS,
    Closed,
    Head,
    Outbound,
    RelayError,
    Unanswered,
    Unreachable,
    without,
)
from proxy.engines.relay.remote import Remote
from proxy.engines.relay.websocket import Tunnel
from proxy.gateway.request import Request
from proxy.gateway.targets.base import Target
from proxy.router import Router
from proxy.router.effects import failure_for
from schedulers import ModelState, Refusal, RefusalKind
from schedulers.backoff import Backoff, next_backoff
from schedulers.base import SHUTTING_DOWN

_LONGEST_BACKOFF = 30.0
_CANNOT_SERVE = (502, 503)
_TIME_TO_CLOSE_A_SOCKET = 0.05


class PeerTarget(Target):
    """Asking a peer evicts nobody, so a request that names it tries even during a back-off."""

    serves_other_models = True

    def __init__(self, its_id: str, settings: Peer, router: Router, loads: Counter[str]) -> None:
        super().__init__(loads)
        self.id, self.settings, self.batching = its_id, settings, settings.batching
        self.stream_idle = settings.timeouts.stream_idle
        self._router = router
        self._remote = Remote(settings.proxy, settings.timeouts)
        self._backoff: Backoff | None = None
        self._draining = self._retired = False
        self._stopping = asyncio.Event()
        self._running: set[asyncio.Timeout] = set()

    @property
    def state(self) -> ModelState:
        return ModelState.STOPPED  # What a peer has loaded is not known here.

    @property
    def backoff(self) -> Backoff | None:
        return self._backoff

    async def send(self, request: Request, outbound: Outbound) -> None:
        def check(head: Head) -> None:
            if head.status not in _CANNOT_SERVE:
                self._backoff = None
            elif request.has_fallback:
                raise Unreachable(f"it answered {head.status}")

        async with self._exchange(request):
            await self._remote.send(self._signed(outbound), request.response, check)

    @asynccontextmanager
    async def tunnel(self, request: Request, outbound: Outbound) -> AsyncIterator[Tunnel]:
        async with self._exchange(request):
            yield Tunnel(
                self._remote.url_for(outbound.target), self._signed(outbound), self._stopping
            )

    def drain(self) -> None:
        self._draining = True

    async def retire(self) -> None:
        """A reload has replaced it. Whoever still holds it is served, but no connection is kept."""
        self._retired = True
        if not self._running:
            await self._remote.close()

    async def stop(self) -> None:
        self._stopping.set()
        for limit in self._running:
            if not limit.expired():
                limit.reschedule(asyncio.get_running_loop().time() + _TIME_TO_CLOSE_A_SOCKET)
        while self._running:
            await asyncio.sleep(_TIME_TO_CLOSE_A_SOCKET)
        await self._remote.close()

    @asynccontextmanager
    async def _exchange(self, request: Request) -> AsyncIterator[None]:
        if self._draining:
            raise failure_for(SHUTTING_DOWN)
        limit = asyncio.timeout(None)
        try:
            with self._router.reserved(request, [self.id]):
                async with limit:
                    self._running.add(limit)
                    request.mark_granted(monotonic())
                    yield
        except TimeoutError:
            raise self.failure_for(Closed("swapyard is shutting down")) from None
        except RelayError as error:
            # A tunnel or a container's port accepts and hangs up when the server behind it is dead.
            hung_up = isinstance(error, Unanswered) and request.has_fallback
            if not (hung_up or isinstance(error, Unreachable)):
                raise self.failure_for(error) from None
            request.granted = 0.0
            raise self._back_off(self.failure_for(Unreachable(*error.args))) from None
        finally:
            self._running.discard(limit)
            if self._retired:
                await self.retire()

    def _back_off(self, failure: Failure) -> Failure:
        now = monotonic()
        if self._backoff and (left := self._backoff.until - now) > 0:
            return failure_for(Refusal(RefusalKind.BACKING_OFF, failure.message, left))
        self._backoff = next_backoff(self._backoff, now, failure.message, None, _LONGEST_BACKOFF)
        return failure

    def _signed(self, outbound: Outbound) -> Outbound:
        """With the peer's key in place of whatever the client showed us."""
        headers = without(outbound.headers, CREDENTIALS)
        if key := self.settings.api_key.encode():
            headers += [(b"Authorization", b"Bearer " + key), (b"x-api-key", key)]
        return replace(outbound, headers=headers, host=None)
