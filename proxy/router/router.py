"""The scheduler, as coroutines that the rest of the proxy can await."""

import asyncio
from collections.abc import Collection, Mapping
from contextlib import suppress
from time import monotonic

from proxy.config import Config
from proxy.engines.instance import EngineServices
from proxy.engines.model import Model
from proxy.memory.tracker import MemoryTracker
from proxy.router.effects import Lease, LiveEffects, Ticket
from proxy.router.fleet import Fleet
from proxy.router.policy import build_scheduler, build_swapper
from proxy.telemetry.metrics import ModelReading
from schedulers import BACKGROUND, Board, Scheduler

_HOOK = "(hook)"
_POSITIONS_KEEP = 0.25


class Router:
    config: Config
    """There once `configure` has been called."""

    def __init__(self, services: EngineServices, memory: MemoryTracker) -> None:
        self.board = Board()
        self.memory = memory
        self.last_activity = monotonic()
        """When a client last used a model."""
        self._positions_taken = 0.0
        self._metrics = services.metrics
        self._fleet = Fleet(services, memory)
        self._effects = LiveEffects(self._fleet)
        self._metrics.watch_models(self._readings)

    @property
    def scheduler(self) -> Scheduler:
        return self._fleet.scheduler

    @property
    def models(self) -> Mapping[str, Model]:
        return self._fleet.models

    @property
    def active(self) -> Mapping[str, Model]:
        """The models that are not stopped."""
        return self._fleet.active

    def configure(self, config: Config) -> None:
        """Take a new config. Models whose process it changes or removes drain; the rest go on."""
        swapper = build_swapper(config, self.memory)
        self._fleet.scheduler = build_scheduler(config, self._effects, swapper, self.board)
        self.config = config
        self.scheduler.on_reload(*self._fleet.configure(config))

    def ticket(self, model: str, client: str, priority: int = 0) -> Ticket:
        """`priority` is added to the model's own."""
        priority += self.config.priorities.get(model, 0)
        return Ticket(model, monotonic(), None, priority, client)

    async def acquire(self, req: Ticket) -> Lease:
        """Wait until `req` may use an engine. Raises `ApiError`; else `release` must follow."""
        answer: asyncio.Future[Lease] = asyncio.get_running_loop().create_future()
        req.answer, req.granted = answer, 0.0
        if req.client != _HOOK:
            self.last_activity = req.arrival
        decision = self._fleet.scheduler.on_request(req)
        self._metrics.decisions[req.model, decision] += 1
        try:
            return await answer
        except asyncio.CancelledError:
            if answer.cancelled():
                self.scheduler.on_cancel(req)
            elif not answer.exception():
                self.release(answer.result())  # Granted and cancelled in the same instant.
            raise

    def release(self, lease: Lease) -> None:
        lease.model.take_back(lease.instance)
        req = lease.req
        if req.client != _HOOK:
            self.last_activity = lease.model.last_used
            if req.priority > BACKGROUND and not req.explicit:
                lease.model.saw_live_request(req.arrival)
        self._fleet.scheduler.on_serve_done(req)

    def number_the_queue(self) -> None:
        """Brings each waiter's `position` up to date, at most so often however many ask."""
        if monotonic() - self._positions_taken > _POSITIONS_KEEP:
            self.scheduler.waiting()
            self._positions_taken = monotonic()

    async def preload(self, model: str) -> None:
        ticket = self.ticket(model, _HOOK)
        ticket.exempt = True
        self.release(await self.acquire(ticket))

    def is_kept_from(self, model: str) -> bool:
        """Whether background work would have to wait for a person to be done with another model."""
        running = self.scheduler.staying()
        in_the_way = [
            running[other] for other in self.scheduler.swapper.eviction_for(model, running)
        ]
        return any(record.reserved_for or record.busy for record in in_the_way)

    def cluster_changed(self) -> None:
        self._fleet.cluster_changed()

    def begin_unload(self, model: str, reason: str, *, drain: bool) -> None:
        self.scheduler.on_unload(model, reason, drain=drain)

    async def unload(self, models: Collection[str], *, drain: bool = False) -> None:
        """Returns once their engines are dead."""
        stops = [event for model in models if (event := self._fleet.when_stopped(model))]
        for model in list(models):
            self.begin_unload(model, "unload", drain=drain)
        for stopped in stops:
            await stopped.wait()

    async def shut_down(self, hurry: asyncio.Event) -> None:
        """Let running requests finish, until `shutdownTimeout` or `hurry`, and stop everything."""
        self.scheduler.on_shutdown()
        with suppress(TimeoutError):
            async with asyncio.timeout(self.config.settings.shutdown_timeout):
                while self.board.draining and not hurry.is_set():
                    await asyncio.sleep(0.02)
        await self.unload(self.active)
        self._effects.cancel_timer()
        await self._fleet.tasks.close()

    def _readings(self) -> list[ModelReading]:
        return [
            ModelReading(model.id, model.state, model.in_flight, self.board.depth(model.id))
            for model in self.models.values()
            if model.id in self.config.models or model.id in self.active
        ]
