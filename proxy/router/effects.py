"""The one `Effects`: the scheduler's view of the clock, the fleet and those who wait."""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass
from time import monotonic

import msgspec

from proxy.engines.balancer import Conversation
from proxy.engines.instance import Instance
from proxy.engines.model import Model
from proxy.errors import ApiError
from proxy.router.fleet import Fleet
from schedulers import HandlerReq, ModelState, Refusal, RefusalKind
from swappers import Running

_STATUS = {
    RefusalKind.UNKNOWN_MODEL: 404,
    RefusalKind.QUEUE_FULL: 429,
    RefusalKind.CLIENT_LIMIT: 429,
    RefusalKind.MODEL_LIMIT: 429,
    RefusalKind.START_FAILED: 502,
}


@dataclass(eq=False, slots=True)
class Ticket(HandlerReq):
    """A request, with what only the proxy needs to know of it."""

    answer: "asyncio.Future[Lease] | None" = None
    conversation: Conversation | None = None
    avoid: Instance | None = None
    """The engine that just failed it."""
    follows_restore: bool = False


class Lease(msgspec.Struct):
    """The right to use a ready engine. No swap evicts it until `Router.release`."""

    req: HandlerReq
    model: Model
    instance: Instance


class LiveEffects:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = 0.0

    def now(self) -> float:
        return monotonic()

    def set_timer(self, when: float) -> None:
        if self._timer is None or when < self._timer_due:
            self.cancel_timer()
            delay = max(when - monotonic(), 0.001)
            self._timer = asyncio.get_running_loop().call_later(delay, self._timer_fired)
            self._timer_due = when

    def cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def state(self, model: str) -> ModelState:
        return self._fleet.state(model)

    def capacity(self, model: str) -> float:
        return self._fleet.models[model].capacity

    def resident(self) -> Running:
        return self._fleet.resident()

    def start_swap(self, model: str, evict: Collection[str]) -> None:
        self._fleet.start_swap(model, evict)

    def stop(self, model: str, reason: str) -> None:
        self._fleet.stop(model, reason)

    def grant_serve(self, req: HandlerReq) -> bool:
        assert isinstance(req, Ticket)
        if req.answer is None or req.answer.done():
            return False
        model = self._fleet.models[req.model]
        req.answer.set_result(Lease(req, model, model.lend(req.conversation, req.avoid)))
        return True

    def grant_error(self, req: HandlerReq, refusal: Refusal) -> None:
        assert isinstance(req, Ticket)
        if req.answer is not None and not req.answer.done():
            status, kind = _STATUS.get(refusal.kind, 503), str(refusal.kind)
            error = ApiError(status, kind, refusal.message, retry_after=refusal.retry_after)
            req.answer.set_exception(error)

    def _timer_fired(self) -> None:
        self._timer = None
        self._fleet.scheduler.on_timer()
