"""The scheduler, as coroutines that the rest of the proxy can await.

A *live* request is one that a client waits for, unlike a line of a batch job.
"""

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

_RENUMBER_EVERY = 0.25
# In Python 3.11, looking a member up is slow.
_QUEUE = Decision.QUEUE
_REJECT = Decision.REJECT


class Router:
    """Lends engines to requests as the scheduler decides, and loads and unloads models."""

    config: Config
    """The present config. It is set once `configure` has been called."""

    def __init__(self, services: EngineServices, memory: MemoryTracker) -> None:
        self.board = Board()
        self.memory = memory
        self.last_activity = monotonic()
        """When a client last used a model."""
        self.last_arrival = self.last_activity
        """When a client last asked for a model."""
        self._numbered_at = 0.0
        self._checker = Checker(memory, self._on_checked)
        self.board.checks.start = self._start_check
        self._undecided: Counter[str] = Counter()
        """How many requests arrived during each model's check, and are not yet in the metrics."""
        self._metrics = services.metrics
        self._supervisor = Supervisor(services, memory, self.board.lifecycle)
        self._effects = LiveEffects(self._supervisor)
        self._metrics.watch_models(self._readings)
        self._metrics.before_scrape.append(self._count_guesses)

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
        outdated, changed = self._supervisor.configure(config)
        self.scheduler.on_reload(outdated, changed)

    async def acquire(self, req: Ticket) -> Instance:
        """Wait until `req` may use an engine, which no swap then evicts until `release`."""
        req.answer = None
        req.granted = 0.0
        decision = self._supervisor.scheduler.on_request(req)
        if req.kind is not PRELOAD and decision is not _REJECT:
            self.last_activity = req.arrival
            self.last_arrival = req.arrival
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
                self.release(req)  # It was granted and cancelled in the same instant.
            raise
        if isinstance(outcome, Refusal):
            raise failure_for(outcome)
        return outcome

    def release(self, req: Ticket) -> None:
        """Give back the engine that `acquire` lent to `req`."""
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
        """Hold a request to the scheduler's caps, though it does not pass through the queue."""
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
        """Bring each waiter's `position` up to date, unless that was done a moment ago."""
        if monotonic() - self._numbered_at > _RENUMBER_EVERY:
            self.scheduler.waiting()
            self._numbered_at = monotonic()

    async def load(self, req: Ticket) -> None:
        """Wait until the request's model is ready, without keeping an engine."""
        await self.acquire(req)
        self.release(req)

    async def preload(self, model: str) -> None:
        """Load a model for a hook, at the model's own priority."""
        req = Ticket(PRELOAD)
        req.model = model
        req.priority = self.config.priorities.get(model, 0)
        await self.load(req)

    def background_must_wait(self, model: str) -> bool:
        """Whether background work would have to wait for a person to be done with another model."""
        running = self.scheduler.staying()
        victims = self.scheduler.swapper.eviction_for(model, running)
        in_the_way = [running[victim] for victim in victims]
        return any(record.reserved_for or record.busy for record in in_the_way)

    def is_wanted(self, model: str) -> bool:
        """Whether a live request waits for one of the model's slots, or for its memory."""
        board = self.board
        running = self.scheduler.staying()
        if board.has_live_waiter(model):
            return True
        waiting = filter(board.has_live_waiter, board.queued.models)
        return any(model in self.scheduler.victims_of(other, running) for other in waiting)

    def cluster_changed(self) -> None:
        """Decide anew where loads go, now that the Ray cluster's nodes have changed."""
        self._supervisor.cluster_changed()

    def begin_unload(self, model: str, reason: str, *, drain: bool) -> None:
        self.scheduler.on_unload(model, reason, drain=drain)

    async def unload(self, models: Collection[str], *, drain: bool = False) -> None:
        """Stop these models, and wait until their engines are dead."""
        active = self.active
        self.board.last_unload = monotonic()  # With no model to stop, a guess may still be due.
        stops = [active[model].run_ended for model in models if model in active]
        for model in list(models):
            self.begin_unload(model, StopReason.UNLOAD, drain=drain)
        for stopped in stops:
            await stopped.wait()

    async def close(self) -> None:
        """End the timer and all background work. Every model must have stopped already."""
        self._effects.cancel_timer()
        await self._checker.close()
        await self._supervisor.tasks.close()

    def _start_check(self, model: str) -> None:
        self._checker.start(self.models[model].spec)

    def _on_checked(self, model: str, refusal: Refusal | None) -> None:
        """Pass a check's result to the scheduler, and count the decisions that waited for it.

        Only now is it known what the scheduler makes of those who arrived during the check.
        """
        self.scheduler.on_checked(model, refusal)
        decisions = self._metrics.decisions
        count = self._undecided.pop(model, 0)
        is_loading = model in self.board.loading
        if count and is_loading:
            decisions[model, Decision.SWAP] += 1
            count -= 1
        if not count:
            return
        if refusal:
            decisions[model, Decision.REJECT] += count
        elif is_loading:
            decisions[model, Decision.JOIN] += count
        else:
            decisions[model, Decision.QUEUE] += count

    def _count_guesses(self) -> None:
        """Copy the board's counts of guesses into the metrics."""
        for model, count in self.board.guesses.items():
            self._metrics.guesses[model] = count
            self._metrics.guess_hits[model] = self.board.guess_hits[model]
            self._metrics.guess_saved[model] = self.board.seconds_saved[model]

    def _readings(self) -> list[ModelReading]:
        """Give the metrics each model's state, and its running and waiting requests."""
        return [
            ModelReading(model.id, model.state, model.in_flight, self.board.depth(model.id))
            for model in self.models.values()
            if model.id in self.config.models or model.state is not STOPPED
        ]
