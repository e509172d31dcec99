"""The one `Effects`: the scheduler's view of the clock, the models and those who wait."""

import asyncio
from collections.abc import Collection
from dataclasses import replace

from proxy.core.clock import monotonic
from proxy.core.errors import Blame, Failure, ModelNotFound
from proxy.router.supervisor import Supervisor
from proxy.router.ticket import Ticket
from schedulers import BACKGROUND, HandlerReq, ModelState, Refusal, RefusalKind
from swappers import Running

_STATUS = {
    RefusalKind.NOT_LOADED: 409,
    RefusalKind.BUSY: 429,
    RefusalKind.QUEUE_FULL: 429,
    RefusalKind.CLIENT_LIMIT: 429,
    RefusalKind.MODEL_LIMIT: 429,
    RefusalKind.START_FAILED: 502,
}
_REFUSALS_OF_A_BROKEN_MODEL = (RefusalKind.START_FAILED, RefusalKind.BACKING_OFF)
_FAILURES_UNTIL_HOPELESS = 5


def failure_for(refusal: Refusal) -> Failure:
    """Turn a scheduler's refusal into the error that the client is told."""
    kind = refusal.kind
    if kind is RefusalKind.UNKNOWN_MODEL:
        return ModelNotFound(refusal.message, Blame.AWAY)  # It was there when it was asked for.
    blame = Blame.PERMANENT if refusal.is_permanent else Blame.AWAY
    status = _STATUS.get(kind, 503)
    return Failure(status, str(kind), refusal.message, blame, retry_after=refusal.retry_after)


class LiveEffects:
    """Carries out a scheduler's decisions on the real event loop, models and requests."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = 0.0

    def now(self) -> float:
        return monotonic()

    def set_timer(self, when: float) -> None:
        """Have the scheduler's `on_timer` called no later than `when`."""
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
        return self._supervisor.lifecycle.state(model)

    def capacity(self, model: str) -> float:
        return self._supervisor.models[model].capacity

    def resident(self) -> Running:
        return self._supervisor.resident()

    def start_swap(self, model: str, evict: Collection[str]) -> None:
        self._supervisor.start_swap(model, evict)

    def stop(self, model: str, reason: str) -> None:
        self._supervisor.stop(model, reason)

    def grant_serve(self, req: HandlerReq) -> bool:
        """Lend the request an engine and wake its caller. False if that caller has left."""
        assert isinstance(req, Ticket)
        if req.answer and req.answer.done():
            return False
        model = self._supervisor.models[req.model]
        req.lent = model.lend(req, req.response, req.prefix, avoid=req.instance)
        req.instance = req.lent
        model.last_served_a_job = req.priority <= BACKGROUND
        if req.answer:
            req.answer.set_result(req.instance)
        if req.wholes:
            req.mark_granted(req.granted)
        return True

    def grant_error(self, req: HandlerReq, refusal: Refusal) -> None:
        """Wake the request's caller with a refusal, made permanent if its model is hopeless."""
        assert isinstance(req, Ticket)
        if refusal.kind in _REFUSALS_OF_A_BROKEN_MODEL and self._is_hopeless(req.model):
            refusal = replace(refusal, is_permanent=True)
        # It is a result, since an exception would form a cycle that keeps the request's body.
        answer = req.future()
        if not answer.done():
            answer.set_result(refusal)

    def _is_hopeless(self, model: str) -> bool:
        """Whether a model keeps failing to start, and has never once started."""
        backoff = self._supervisor.scheduler.board.backoff.get(model)
        keeps_failing = backoff is not None and backoff.failures >= _FAILURES_UNTIL_HOPELESS
        return keeps_failing and not self._supervisor.has_ever_started(model)

    def _timer_fired(self) -> None:
        self._timer = None
        self._supervisor.scheduler.on_timer()
