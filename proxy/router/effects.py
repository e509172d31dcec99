"""The one `Effects`: it carries out the scheduler's decisions and reports back."""

import asyncio
import logging
from collections.abc import Collection
from dataclasses import dataclass
from time import monotonic
from typing import Any, cast

from proxy.engines.instance import Instance
from proxy.engines.launch import StartError
from proxy.engines.model import READY, STARTING, STOPPED, STOPPING, Model
from proxy.errors import ApiError
from proxy.tasks import Tasks, finish
from proxy.telemetry.metrics import Metrics
from schedulers import HandlerReq, ModelState, Refusal, RefusalKind, Scheduler
from swappers import Resident, Running

log = logging.getLogger("swapyard")

_STATUS = {
    RefusalKind.UNKNOWN_MODEL: 404,
    RefusalKind.QUEUE_FULL: 429,
    RefusalKind.CLIENT_LIMIT: 429,
    RefusalKind.MODEL_LIMIT: 429,
    RefusalKind.START_FAILED: 502,
}


@dataclass(slots=True)
class Lease:
    """The right to use a ready engine. No swap evicts it until `Router.release`."""

    req: HandlerReq
    model: Model
    instance: Instance


class LiveEffects:
    scheduler: Scheduler

    def __init__(self, metrics: Metrics) -> None:
        self.models: dict[str, Model] = {}
        self.active: dict[str, Model] = {}
        """The models that are not stopped."""
        self.tasks = Tasks()
        self._metrics = metrics
        self._swaps: dict[str, asyncio.Task[None]] = {}
        self._stops: dict[str, asyncio.Task[None]] = {}
        self._stopped: dict[str, asyncio.Event] = {}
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
        return self.active[model].state if model in self.active else STOPPED

    def capacity(self, model: str) -> float:
        return self.models[model].capacity

    def resident(self) -> Running:
        now = monotonic()
        return {
            model.id: Resident(
                idle_for=0.0 if model.in_flight else now - model.last_used,
                load_time=model.load_time,
                busy=model.in_flight > 0 or model.id in self._swaps,
            )
            for model in self.active.values()
        }

    def start_swap(self, model: str, evict: Collection[str]) -> None:
        for victim in evict:
            self._retire(self.active[victim], "swap")
        target = self.models[model]
        if target.state is not READY:
            target.move_to(STARTING)
            self.active[model] = target
            self._stopped[model] = asyncio.Event()
        self._metrics.swaps[model] += 1
        departures = [self._stops[victim] for victim in evict]
        self._swaps[model] = self.tasks.spawn(self._swap(target, departures))

    def stop(self, model: str, reason: str) -> None:
        if self.state(model) not in (STOPPED, STOPPING):
            log.info("stopping %s (%s)", model, reason)
            self._retire(self.active[model], reason)

    def grant_serve(self, req: HandlerReq) -> bool:
        answer = _future(req)
        if answer.done():
            return False
        model = self.models[req.model]
        answer.set_result(Lease(req, model, model.lend()))
        return True

    def grant_error(self, req: HandlerReq, refusal: Refusal) -> None:
        if not (answer := _future(req)).done():
            status, kind = _STATUS.get(refusal.kind, 503), str(refusal.kind)
            error = ApiError(status, kind, refusal.message, retry_after=refusal.retry_after)
            answer.set_exception(error)

    def on_crash(self, model: Model, cause: str) -> None:
        if model.state is READY:
            log.error("%s crashed: %s", model.id, cause)
            self._retire(model, "crash")
            self.scheduler.on_timer()

    def when_stopped(self, model: str) -> asyncio.Event | None:
        """Set when the model's present run ends, even if another begins in the same instant."""
        return self._stopped.get(model)

    async def _swap(self, model: Model, departures: list[asyncio.Task[None]]) -> None:
        began, failure = monotonic(), None
        await finish(*departures)
        cleared = monotonic()
        if departures:
            self._metrics.swap_phase[model.id, "evict"].observe(cleared - began)
        try:
            if model.state is STARTING:
                await model.start()
                model.move_to(READY)
                self._metrics.swap_phase[model.id, "load"].observe(monotonic() - cleared)
                log.info("%s is ready after %.2fs", model.id, monotonic() - began)
        except Exception as error:  # Whatever went wrong, those who wait must hear of it.
            failure = f'"{model.id}" failed to start: {error}'
            log.error("%s", failure, exc_info=not isinstance(error, StartError))
        del self._swaps[model.id]
        if failure:
            self._retire(model, "failed_start")
        self.scheduler.on_swap_done(model.id, failure)

    def _retire(self, model: Model, reason: str) -> None:
        model.move_to(STOPPING)
        self._metrics.evictions[model.id, reason] += 1
        if swap := self._swaps.pop(model.id, None):
            swap.cancel()
        self._stops[model.id] = self.tasks.spawn(self._stop(model, swap))

    async def _stop(self, model: Model, swap: asyncio.Task[None] | None) -> None:
        if swap:
            await finish(swap)
        try:
            await model.stop()
        except Exception:  # It must not stay "stopping" for ever and hold up all the others.
            log.exception("%s could not be stopped cleanly", model.id)
        model.move_to(STOPPED)
        del self.active[model.id], self._stops[model.id]
        self._stopped.pop(model.id).set()
        self.scheduler.on_stopped(model.id)

    def _timer_fired(self) -> None:
        self._timer = None
        self.scheduler.on_timer()


def _future(req: HandlerReq) -> asyncio.Future[Any]:
    return cast("asyncio.Future[Any]", req.answer)
