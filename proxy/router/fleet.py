"""All the models, and the slow work of bringing them up and down."""

import asyncio
import logging
from collections.abc import Collection
from time import monotonic

from proxy.config import Config
from proxy.engines.instance import EngineServices
from proxy.engines.model import READY, SLEEPING, STARTING, STOPPED, STOPPING, Model
from proxy.launchers.base import StartError
from proxy.memory.tracker import MemoryTracker
from proxy.tasks import Tasks, finish
from schedulers import ModelState, Scheduler
from swappers import BudgetSwapper, Resident, Running
from swappers.budget import Memory

log = logging.getLogger("swapyard")

_CRASHES_FORGIVEN = 2
_MAY_SLEEP = ("swap", "ttl")


class Fleet:
    scheduler: Scheduler
    """Who hears when work is done."""

    def __init__(self, services: EngineServices, memory: MemoryTracker) -> None:
        self.models: dict[str, Model] = {}
        self.active: dict[str, Model] = {}
        """The models that are not stopped."""
        self.tasks = Tasks()
        self.memory = memory
        self._services = services
        self._metrics = services.metrics
        self._max_sleeping = 0
        self._quiet_for = 0.0
        self._swaps: dict[str, asyncio.Task[None]] = {}
        self._stops: dict[str, asyncio.Task[None]] = {}
        self._dozing: set[str] = set()
        """Stopping models that are to end up asleep."""
        self._roused: set[str] = set()
        """Sleepers that are being stopped for good."""
        self._stopped: dict[str, asyncio.Event] = {}

    def configure(self, config: Config) -> tuple[list[str], list[str]]:
        """Returns the models that must restart or go, and those with any new setting.

        A model that is no longer in the config stays here until it has stopped.
        """
        known, self.models = self.models, dict(self.active)
        outdated, changed = [], list(known.keys() - config.models.keys())
        for spec in config.models.values():
            model = known.get(spec.id) or Model(spec, self._services, self._pool_changed)
            old = model.spec
            if old.settings != spec.settings or old.start_timeout != spec.start_timeout:
                changed.append(spec.id)
            # One that has yet to launch had its room made for the old command.
            stale_plan = model.state is STARTING and old.process != spec.process
            model.reconfigure(spec)
            outdated += [spec.id] if stale_plan or model.outdated else []
            self.models[spec.id] = model
        self._max_sleeping = config.settings.max_sleeping
        self._quiet_for = config.settings.batches.quiet_for
        self._services.prompt_cache.size_limit = config.settings.prompt_cache_size
        self.memory.configure(config)
        self._trim_sleepers()
        return [*outdated, *(self.active.keys() - config.models.keys())], changed

    def state(self, model: str) -> ModelState:
        return self.active[model].state if model in self.active else STOPPED

    def resident(self) -> Running:
        return self._records(asleep=False)

    def when_stopped(self, model: str) -> asyncio.Event | None:
        """Set when the model's present run ends, even if another begins in the same instant."""
        return self._stopped.get(model)

    def start_swap(self, model: str, evict: Collection[str]) -> None:
        target = self.active[model] = self.models[model]
        self._stopped.setdefault(model, asyncio.Event())
        if target.state is not READY:
            target.move_to(STARTING)
        self._metrics.swaps[model] += 1
        for victim in evict:
            self._retire(self.active[victim], "swap")
        self._swaps[model] = self.tasks.spawn(self._swap(target, evict))

    def stop(self, model: str, reason: str) -> None:
        if self.state(model) is STOPPING:
            self._dozing.discard(model)
        elif self.state(model) is not STOPPED:
            log.info("unloading %s (%s)", model, reason)
            self._retire(self.active[model], reason)

    def cluster_changed(self) -> None:
        """A load that waits for room which turned out not to be there goes back to the queue."""
        for model in list(self.active.values()):
            unplaced = model.pool.instances and not any(i.node for i in model.pool.instances)
            if model.state is STARTING and model.spec.settings.ray and unplaced:
                blocked = self.scheduler.swapper.eviction_for(model.id, self.scheduler.staying())
                if blocked:
                    self.stop(model.id, "no_room")
        self.scheduler.on_timer()

    def _records(self, *, asleep: bool) -> Running:
        in_cluster = self.memory.held_in_cluster(self.active.values())
        chosen = (model for model in self.active.values() if (model.state is SLEEPING) == asleep)
        return {model.id: self._record(model, in_cluster.get(model.id)) for model in chosen}

    def _record(self, model: Model, memory: Memory | None) -> Resident:
        load_time = model.load_time or self.memory.load_time(model.id)
        if memory is None:
            sleeper = model.state is SLEEPING or model.id in self._roused
            memory = self.memory.held_asleep(model) if sleeper else self.memory.held_awake(model)
        return Resident(
            idle_for=0.0 if model.in_flight else monotonic() - model.last_used,
            load_time=(model.spec.settings.sleep and model.wake_time) or load_time,
            memory=memory,
            busy=model.in_flight > 0 or model.id in self._swaps,
            reserved_for=model.reserved_for(self._quiet_for),
        )

    async def _swap(self, model: Model, evicted: Collection[str]) -> None:
        began, failure = monotonic(), None
        try:
            await self._make_room(model, evicted)
            cleared = monotonic()
            if evicted:
                self._metrics.swap_phase[model.id, "evict"].observe(cleared - began)
            if model.state is STARTING:
                phase = "wake" if model.asleep else "load"
                await self.memory.start(model)
                if not model.pool.ready:
                    raise StartError("it died as soon as it was ready")
                model.move_to(READY)
                self._metrics.swap_phase[model.id, phase].observe(monotonic() - cleared)
                log.info("%s is ready after %.2fs", model.id, monotonic() - began)
        except Exception as error:  # Whatever went wrong, those who wait must hear of it.
            failure = f'"{model.id}" failed to start: {error}'
            log.error("%s", failure, exc_info=not isinstance(error, StartError))
        del self._swaps[model.id]
        if failure:
            self._retire(model, "failed_start")
        self.scheduler.on_swap_done(model.id, failure)

    async def _make_room(self, model: Model, evicted: Collection[str]) -> None:
        await finish(*(self._stops[victim] for victim in evicted if victim in self._stops))
        if sleepers := self._records(asleep=True):
            swapper = self.scheduler.swapper
            if model.spec.settings.ray:  # Whatever the swapper, Ray gives no resource out twice.
                swapper = BudgetSwapper(
                    {}, self.memory.needs, elsewhere=self.memory.cluster.devices
                )
            for sleeper in swapper.sleepers_to_stop(model.id, self.resident(), sleepers):
                self.stop(sleeper, "budget")
            fixed_address = None if model.spec.port else model.spec.settings.proxy
            for sleeper in sleepers:
                if self.models[sleeper].spec.settings.proxy == fixed_address:
                    self.stop(sleeper, "port")
        await finish(*(self._stops[sleeper] for sleeper in self._roused))

    def _retire(self, model: Model, reason: str) -> None:
        if reason in _MAY_SLEEP and model.spec.settings.sleep and self._max_sleeping:
            self._dozing.add(model.id)
        if model.state is SLEEPING:
            self._roused.add(model.id)
        model.move_to(STOPPING)
        self._metrics.evictions[model.id, reason] += 1
        if swap := self._swaps.pop(model.id, None):
            swap.cancel()
        self._stops[model.id] = self.tasks.spawn(self._stop(model, swap))

    async def _stop(self, model: Model, swap: asyncio.Task[None] | None) -> None:
        if swap:
            await finish(swap)
        sleeps = False
        try:
            slept = model.id in self._dozing and await self.memory.sleep(model)
            sleeps = slept and model.asleep and model.id in self._dozing
            if not sleeps:
                await self.memory.stop(model)
        except Exception:  # It must not stay "stopping" for ever and hold up all the others.
            log.exception("%s could not be stopped cleanly", model.id)
        self._dozing.discard(model.id)
        self._roused.discard(model.id)
        del self._stops[model.id]
        model.move_to(SLEEPING if sleeps else STOPPED)
        if not sleeps:
            del self.active[model.id]
            self._stopped.pop(model.id).set()
        self._trim_sleepers()
        self.scheduler.on_stopped(model.id)

    def _trim_sleepers(self) -> None:
        sleepers = [model for model in self.active.values() if model.state is SLEEPING]
        for model in sorted(sleepers, key=lambda model: -model.state_since)[self._max_sleeping :]:
            self.stop(model.id, "max_sleeping")

    def _pool_changed(self, model: Model, death: str) -> None:
        if death:
            which = f"an instance of {model.id}" if model.pool.ready else model.id
            log.error("%s crashed: %s", which, death)
            self._metrics.engine_deaths[model.id] += 1
        if model.state in (READY, SLEEPING):
            if not model.pool.ready:
                self._retire(model, "crash")
                model.fruitless_runs += 1
                if model.fruitless_runs > _CRASHES_FORGIVEN:
                    cause = f'"{model.id}" keeps crashing before it answers: {death}'
                    self.scheduler.on_crash_loop(
                        model.id, model.fruitless_runs - _CRASHES_FORGIVEN, cause
                    )
            self.scheduler.on_timer()
