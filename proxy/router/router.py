"""The scheduler, as coroutines that the rest of the proxy can await."""

import asyncio
import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress

from proxy.clock import monotonic
from proxy.config import Config
from proxy.engines.instance import EngineServices, Instance
from proxy.engines.model import SLEEPING, STARTING, STOPPED, Model
from proxy.errors import Blame, Failure, not_loaded
from proxy.memory.tracker import MemoryTracker
from proxy.router.effects import LiveEffects, failure_for
from proxy.router.policy import build_scheduler, build_swapper
from proxy.router.request import IF_LOADED, PRELOAD, Request
from proxy.router.supervisor import Supervisor
from proxy.telemetry.metrics import ModelReading
from proxy.weights.checks import why_it_cannot_start
from schedulers import BACKGROUND, Board, Scheduler
from schedulers.caps import over_a_cap
from schedulers.lifecycle import Phase

log = logging.getLogger("swapyard")

_POSITIONS_KEEP = 0.25
_FILE_CHECK_TIMEOUT = 10.0


class Router:
    config: Config
    """There once `configure` has been called."""

    def __init__(self, services: EngineServices, memory: MemoryTracker) -> None:
        self.board = Board()
        self.memory = memory
        self.last_activity = monotonic()
        """When a client last used a model."""
        self._positions_taken = 0.0
        self._last_refusals: dict[str, str] = {}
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

    async def acquire(self, req: Request) -> Instance:
        """Wait until `req` may use an engine, which no swap then evicts until `release`."""
        if req.kind is IF_LOADED:
            if self.board.lifecycle.phase(req.model) is not Phase.READY:
                raise not_loaded(req.model)
        elif req.model not in self.board.ready_since or req.model in self.board.draining:
            await self._check_files(req.model)
        req.answer, req.granted = None, 0.0
        if req.kind is not PRELOAD:
            self.last_activity = req.arrival
        decision = self._supervisor.scheduler.on_request(req)
        self._metrics.decisions[req.model, decision] += 1
        if req.lent:
            return req.lent
        answer = req.future()
        if req.kind is IF_LOADED and not answer.done():
            self.scheduler.on_cancel(req)
            message = f'"{req.model}" is busy or about to go, and autoload=false does not wait'
            raise Failure(429, "model_busy", message, Blame.AWAY, retry_after=1)
        try:
            return await answer
        except asyncio.CancelledError:
            if answer.cancelled():
                self.scheduler.on_cancel(req)
            elif not answer.exception():
                self.release(req)  # Granted and cancelled in the same instant.
            raise

    def release(self, req: Request) -> None:
        assert req.lent is not None
        model = self._supervisor.models[req.model]
        model.take_back(req.lent, req.response)
        req.lent = None
        if req.kind is not PRELOAD:
            self.last_activity = model.last_used
            if req.priority > BACKGROUND and not req.explicit:
                model.saw_live_request(req.arrival)
        self._supervisor.scheduler.on_serve_done(req)

    @contextmanager
    def reserved(self, req: Request, models: Collection[str]) -> Iterator[None]:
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

    async def load(self, req: Request) -> None:
        """Returns once its model is ready."""
        await self.acquire(req)
        self.release(req)

    async def preload(self, model: str) -> None:
        req = Request(PRELOAD, model)
        req.aim_at(model, self.config.priorities.get(model, 0))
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
        stops = [active[model].run_ended for model in models if model in active]
        for model in list(models):
            self.begin_unload(model, "unload", drain=drain)
        for stopped in stops:
            await stopped.wait()

    async def close(self) -> None:
        """Once every model has stopped."""
        self._effects.cancel_timer()
        await self._supervisor.tasks.close()

    async def _check_files(self, its_id: str) -> None:
        """So that nothing is evicted for a model that cannot start, or by a guess at its size."""
        model = self.models.get(its_id)
        if not model or model.state in (STARTING, SLEEPING):
            return
        cause = None
        with suppress(TimeoutError):  # A slow disk or dry run is no reason to refuse it.
            async with asyncio.timeout(_FILE_CHECK_TIMEOUT):
                if not (cause := await asyncio.to_thread(why_it_cannot_start, model.spec)):
                    await self.memory.sizer.wait_for(its_id)
        if cause:
            message = f'"{its_id}" cannot start: {cause}'
            if self._last_refusals.get(its_id) != message:
                log.error("%s", message)
            self._last_refusals[its_id] = message
            # Files that were there before may be on a disk that comes back.
            blame = Blame.AWAY if self._supervisor.has_ever_started(its_id) else Blame.PERMANENT
            raise Failure(502, "start_failed", message, blame)

    def is_wanted(self, model: str) -> bool:
        """Whether a live request waits for one of its slots, or for its memory."""
        queue, running = self.board.queue, self.scheduler.staying()
        waiting = (other for other in queue.models if queue.head(other).priority > BACKGROUND)
        evicts = self.scheduler.swapper.eviction_for
        return any(other == model or model in evicts(other, running) for other in waiting)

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
