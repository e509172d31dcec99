"""The scheduler, as coroutines that the rest of the proxy can await."""

import asyncio
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from proxy.config import Config
from proxy.core.clock import monotonic
from proxy.engines.instance import EngineServices, Instance
from proxy.engines.model import STOPPED, Model
from proxy.memory.tracker import MemoryTracker
from proxy.router.checker import Checker
from proxy.router.effects import LiveEffects, failure_for
from proxy.router.policy import build_scheduler, build_swapper
from proxy.router.supervisor import Supervisor
from proxy.router.ticket import PRELOAD, Ticket
from proxy.telemetry.metrics import ModelReading
from schedulers import BACKGROUND, Board, Decision, Refusal, Scheduler
from schedulers.caps import over_a_cap
from schedulers.stop_reasons import StopReason

_POSITIONS_KEEP = 0.25
_QUEUE, _REJECT = Decision.QUEUE, Decision.REJECT  # In Python 3.11, looking a member up is slow.


class Router:
    config: Config
    """There once `configure` has been called."""

    def __init__(self, services: EngineServices, memory: MemoryTracker) -> None:
        self.board = Board()
        self.memory = memory
        self.last_activity = monotonic()
        """When a client last used a model."""
        self.last_arrival = self.last_activity
        """When a client last asked for a model."""
        self._positions_taken = 0.0
        self._checker = Checker(memory, self._on_checked)
        self.board.checks.start = self._start_check
        self._undecided: Counter[str] = Counter()
        """The requests that arrived during each model's check."""
        self._metrics = services.metrics
        self._supervisor = Supervisor(services, memory, self.board.lifecycle)
        self._effects = LiveEffects(self._supervisor)
        self._metrics.watch_models(self._readings)
        self._metrics.before_reading.append(self._count_guesses)

    @property
    def scheduler(self) -> Scheduler:
        return self._supervisor.scheduler

    @property
    def models(self) -> Mapping[str, Model]:
        return self._supervisor.models

    @property
    def active(self) -> Mapping[str, Model]:
        """The models that are not stopped."""
        return self._supervisor.active

    def configure(self, config: Config) -> None:
        """Take a new config. Models whose process it changes or removes drain; the rest go on."""
        swapper = build_swapper(config, self.memory.planner)
        self._supervisor.scheduler = build_scheduler(config, self._effects, swapper, self.board)
        self.config = config
        self._metrics.expect(config.models)
        self.scheduler.on_reload(*self._supervisor.configure(config))

    async def acquire(self, req: Ticket) -> Instance:
        """Wait until `req` may use an engine, which no swap then evicts until `release`."""
        req.answer, req.granted = None, 0.0
        decision = self._supervisor.scheduler.on_request(req)
        if req.kind is not PRELOAD and decision is not _REJECT:
            self.last_activity = self.last_arrival = req.arrival
        if decision is _QUEUE and req.model in self.board.checks.under_way:
            self._undecided[req.model] += 1
        else:
            self._metrics.decisions[req.model, decision] += 1
        if req.lent:
            return req.lent
        answer = req.future()
        try:
            outcome = await answer
        except asyncio.CancelledError:
            if answer.cancelled():
                self.scheduler.on_cancel(req)
            elif req.lent:
                self.release(req)  # Granted and cancelled in the same instant.
            raise
        if isinstance(outcome, Refusal):
            raise failure_for(outcome)
        return outcome

    def release(self, req: Ticket) -> None:
        assert req.lent is not None
        model = self._supervisor.models[req.model]
        model.take_back(req.lent, req, req.response)
        req.lent = None
        if req.kind is not PRELOAD:
            self.last_activity = model.last_used
            if req.priority > BACKGROUND and not req.explicit:
                model.saw_live_request(req.arrival)
        self._supervisor.scheduler.on_serve_done(req)

    @contextmanager
    def reserved(self, req: Ticket, models: Collection[str]) -> Iterator[None]:
        """The scheduler's caps, for a request that does not itself pass through its queue."""
        if req.exempt:
            yield
            return
        if refusal := over_a_cap(self.board, self.scheduler.settings, req.client, models):
            raise failure_for(refusal)
        self.board.reserve(req.client, models, 1)
        try:
            yield
        finally:
            self.board.reserve(req.client, models, -1)

    def number_the_queue(self) -> None:
        """Brings each waiter's `position` up to date, at most so often however many ask."""
        if monotonic() - self._positions_taken > _POSITIONS_KEEP:
            self.scheduler.waiting()
            self._positions_taken = monotonic()

    async def load(self, req: Ticket) -> None:
        """Returns once its model is ready."""
        await self.acquire(req)
        self.release(req)

    async def preload(self, model: str) -> None:
        req = Ticket(PRELOAD)
        req.model = model
        req.priority = self.config.priorities.get(model, 0)
        await self.load(req)

    def is_kept_from(self, model: str) -> bool:
        """Whether background work would have to wait for a person to be done with another model."""
        running = self.scheduler.staying()
        in_the_way = [
            running[other] for other in self.scheduler.swapper.eviction_for(model, running)
        ]
        return any(record.reserved_for or record.busy for record in in_the_way)

    def cluster_changed(self) -> None:
        self._supervisor.cluster_changed()

    def begin_unload(self, model: str, reason: str, *, drain: bool) -> None:
        self.scheduler.on_unload(model, reason, drain=drain)

    async def unload(self, models: Collection[str], *, drain: bool = False) -> None:
        """Returns once their engines are dead."""
        active = self.active
        self.board.last_unload = monotonic()  # With no model to stop, a guess may still be due.
        stops = [active[model].run_ended for model in models if model in active]
        for model in list(models):
            self.begin_unload(model, StopReason.UNLOAD, drain=drain)
        for stopped in stops:
            await stopped.wait()

    async def close(self) -> None:
        """Once every model has stopped."""
        self._effects.cancel_timer()
        await self._checker.close()
        await self._supervisor.tasks.close()

    def _start_check(self, model: str) -> None:
        self._checker.start(self.models[model].spec)

    def _on_checked(self, model: str, refusal: Refusal | None) -> None:
        """Only now is it known what the scheduler makes of those who arrived during the check."""
        self.scheduler.on_checked(model, refusal)
        decisions, count = self._metrics.decisions, self._undecided.pop(model, 0)
        if count and model in self.board.loading:
            decisions[model, Decision.SWAP] += 1
            count -= 1
        if count and refusal:
            decisions[model, Decision.REJECT] += count
        elif count:
            decisions[model, Decision.JOIN if model in self.board.loading else _QUEUE] += count

    def is_wanted(self, model: str) -> bool:
        """Whether a live request waits for one of its slots, or for its memory."""
        board, running = self.board, self.scheduler.staying()
        if board.has_live_waiter(model):
            return True
        waiting = filter(board.has_live_waiter, board.queued.models)
        return any(model in self.scheduler.victims_of(other, running) for other in waiting)

    def _count_guesses(self) -> None:
        for model, count in self.board.guesses.items():
            self._metrics.guesses[model] = count
            self._metrics.guess_hits[model] = self.board.guess_hits[model]
            self._metrics.guess_saved[model] = self.board.seconds_saved[model]

    def _readings(self) -> list[ModelReading]:
        return [
            ModelReading(model.id, model.state, model.in_flight, self.board.depth(model.id))
            for model in self.models.values()
            if model.id in self.config.models or model.state is not STOPPED
        ]
