"""A model of another server."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager

from msgspec.structs import replace

from proxy.config.model_schema import Peer
from proxy.core.clock import monotonic
from proxy.core.errors import Blame, Failure
from proxy.engines.relay.messages import (
    CREDENTIALS,
    Closed,
    Outbound,
    RelayError,
    ResponseHead,
    Unanswered,
    Unreachable,
    without,
)
from proxy.engines.relay.remote import Remote
from proxy.engines.relay.websocket import Tunnel
from proxy.gateway.blame import BLAME_BY_STATUS
from proxy.gateway.request import Request
from proxy.gateway.targets.base import Origin, Target
from proxy.gateway.targets.translator import Translator
from proxy.router import Router
from proxy.router.effects import failure_for
from schedulers import ModelState, Refusal, RefusalKind
from schedulers.backoff import Backoff, next_backoff
from schedulers.base import SHUTTING_DOWN

_LONGEST_BACKOFF = 30.0
_TIME_TO_CLOSE_A_SOCKET = 0.05


class PeerTarget(Target):
    """Relays requests to one model of a peer, and notes when that peer is down.

    Asking a peer evicts nobody, so a request that names it is sent even during a back-off.
    """

    serves_other_models = True

    def __init__(self, target_id: str, settings: Peer, router: Router, loads: Counter[str]) -> None:
        super().__init__(target_id, loads)
        self.settings = settings
        self.batching = settings.batching
        self.stream_idle = settings.timeouts.stream_idle
        self._router = router
        self._remote = Remote(settings.proxy, settings.timeouts)
        self._backoff: Backoff | None = None
        self._is_draining = False
        self._is_retired = False
        self._stopping = asyncio.Event()
        self._running: set[asyncio.Timeout] = set()
        """Each running exchange has a time-out here, through which `stop` cuts it off."""

    @property
    def state(self) -> ModelState:
        return ModelState.STOPPED  # What a peer has loaded is not known here.

    @property
    def backoff(self) -> Backoff | None:
        return self._backoff

    async def send(self, request: Request, outbound: Outbound, origin: Origin) -> None:
        """Relay a request at once, with no wait in the queue."""

        def check_availability(head: ResponseHead) -> None:
            """End the back-off if the peer serves, and else leave the request to a fallback."""
            if BLAME_BY_STATUS.get(head.status) is not Blame.UNAVAILABLE:
                self._backoff = None
            elif request.has_fallback:
                raise Unreachable(f"it answered {head.status}")

        translator = Translator.for_request(request, self.lessons)

        def send(outbound: Outbound) -> Awaitable[None]:
            sink = translator or request.response
            return self._remote.send(self._with_peer_key(outbound), sink, check_availability)

        async with self._exchange(request):
            if translator:
                await translator.relay(outbound, self.settings.translate, send)
            else:
                await send(outbound)

    @asynccontextmanager
    async def tunnel(self, request: Request, outbound: Outbound) -> AsyncIterator[Tunnel]:
        async with self._exchange(request):
            url = self._remote.url_for(outbound.target)
            yield Tunnel(url, self._with_peer_key(outbound), self._stopping)

    def drain(self) -> None:
        self._is_draining = True

    async def retire(self) -> None:
        """Keep no more idle connections, since a reload has replaced it. It still serves."""
        self._is_retired = True
        if not self._running:
            await self._remote.close()

    async def stop(self) -> None:
        self._stopping.set()
        for timeout in self._running:
            if not timeout.expired():
                timeout.reschedule(asyncio.get_running_loop().time() + _TIME_TO_CLOSE_A_SOCKET)
        while self._running:
            await asyncio.sleep(_TIME_TO_CLOSE_A_SOCKET)
        await self._remote.close()

    @asynccontextmanager
    async def _exchange(self, request: Request) -> AsyncIterator[None]:
        """Count a request as running here, and turn any error of the relay into a `Failure`."""
        if self._is_draining:
            raise failure_for(SHUTTING_DOWN)
        timeout = asyncio.timeout(None)
        try:
            with self._router.reserved(request, [self.id]):
                async with timeout:
                    self._running.add(timeout)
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
            self._running.discard(timeout)
            if self._is_retired:
                await self.retire()

    def _back_off(self, failure: Failure) -> Failure:
        """Begin a back-off unless one is under way, and give the failure that the client gets."""
        now = monotonic()
        if self._backoff and self._backoff.until > now:
            time_left = self._backoff.until - now
            return failure_for(Refusal(RefusalKind.BACKING_OFF, failure.message, time_left))
        self._backoff = next_backoff(self._backoff, now, failure.message, None, _LONGEST_BACKOFF)
        return failure

    def _with_peer_key(self, outbound: Outbound) -> Outbound:
        """Put the peer's key in place of whatever credentials the client showed us."""
        headers = without(outbound.headers, CREDENTIALS)
        if key := self.settings.api_key.encode():
            headers += [(b"Authorization", b"Bearer " + key), (b"x-api-key", key)]
        return replace(outbound, headers=headers, host=None)
