"""The slow work of bringing models up and down, as the scheduler has decided.

A *live* request is one that a client waits for, unlike a line of a batch job.
"""

import asyncio
import logging
from collections.abc import Collection
from functools import partial

from yarl import URL

from proxy.backends.commands.words import fill
from proxy.config import Config, ModelSpec
from proxy.core.clock import monotonic
from proxy.core.tasks import Tasks, wait_for_all
from proxy.engines.instance import EngineServices
from proxy.engines.launchers.base import Exited, StartError
from proxy.engines.launchers.ports import may_clash
from proxy.engines.model import READY, SLEEPING, STARTING, STOPPED, STOPPING, Model
from proxy.machine.hardware.memory import RAM
from proxy.memory.fittings import Fittings
from proxy.memory.tracker import MemoryTracker
from proxy.router.starter import Starter
from proxy.telemetry import transitions
from schedulers import Scheduler
from schedulers.claims import without
from schedulers.lifecycle import Event, Lifecycle, Phase, Transition
from schedulers.stop_reasons import StopReason, is_logged, kills_at_once
from swappers import Resident, Running

log = logging.getLogger("swapyard")

_CRASHES_FORGIVEN = 2
_ASLEEP = (Phase.SLEEPING, Phase.STOPPING_ASLEEP)


class Supervisor:
    """Owns the models, runs each start and stop as a task, and tells the scheduler of its end."""

    scheduler: Scheduler
    """The scheduler that is told when work is done."""

    def __init__(
        self, services: EngineServices, memory: MemoryTracker, lifecycle: Lifecycle
    ) -> None:
        self.models: dict[str, Model] = {}
        self.tasks = Tasks()
        self.lifecycle = lifecycle
        self._memory = memory
        self._planner = memory.planner
        self._fittings = Fittings(memory.planner)
        self._starter = Starter(memory, self._fittings, services, lambda: self.active.values())
        self._services = services
        self._metrics = services.metrics
        self._max_sleeping = 0
        self._quiet_for = 0.0
        record = partial(transitions.record, services.metrics, services.timeline)
        lifecycle.observers += [record, self._on_transition]

    @property
    def active(self) -> dict[str, Model]:
        """The models that are not stopped."""
        return {model: self.models[model] for model in self.lifecycle.phases}

    def configure(self, config: Config) -> tuple[list[str], list[str]]:
        """Take a new config. Give the models that must restart or go, and those with new settings.

        A model that is no longer in the config stays here until it has stopped and is unused.
        """
        known = self.models
        self.models = {
            model.id: model
            for model in known.values()
            if model.in_flight or model.state is not STOPPED
        }
        outdated = []
        changed = list(known.keys() - config.models.keys())
        for spec in config.models.values():
            model = known.get(spec.id)
            if model is None:
                model = Model(spec, self._services, self.lifecycle, self._pool_changed)
            old = model.spec
            if old.settings != spec.settings or old.start_timeout != spec.start_timeout:
                changed.append(spec.id)
            # One that has yet to launch had its room made for the old command.
            has_stale_plan = (
                model.state is STARTING and old.process_settings != spec.process_settings
            )
            model.reconfigure(spec)
            if has_stale_plan or model.outdated:
                outdated.append(spec.id)
            self.models[spec.id] = model
        self._max_sleeping = config.settings.max_sleeping
        self._quiet_for = config.settings.batches.quiet_for
        self._starter.remembers_fits = config.settings.prefetch
        self._services.prompt_cache.size_limit = config.settings.prompt_cache_size
        self._memory.configure(config)
        self._trim_sleepers()
        removed = self.active.keys() - config.models.keys()
        return [*outdated, *removed], changed

    def has_ever_started(self, model: str) -> bool:
        """Whether a model has ever started with the command and the weights that it has now."""
        return bool(self._memory.load_time(model))

    def resident(self) -> Running:
        """Describe the models that are starting, ready or stopping, for a swapper."""
        return self._records(asleep=False)

    def start_swap(self, model: str, evict: Collection[str]) -> None:
        """Begin to stop `evict`, and to start `model` once all that is in its way has gone."""
        for victim in evict:
            self.stop(victim, StopReason.SWAP)
        target = self.models[model]
        stops = []
        for victim in [*evict, *self._place(target)]:
            if stop := self.models[victim].work:
                stops.append(stop)
        target.work = self.tasks.spawn(self._swap(target, stops))

    def stop(self, model: str, reason: str) -> None:
        """Begin to stop a model and cancel its load, unless it is stopping or stopped already."""
        if not self.lifecycle.stop(model, reason):
            return
        if is_logged(reason):
            log.info("unloading %s (%s)", model, reason)
        stopping = self.models[model]
        swap = stopping.work
        if swap:
            swap.cancel()
        stopping.work = self.tasks.spawn(self._stop(stopping, swap, kill=kills_at_once(reason)))

    def cluster_changed(self) -> None:
        """Place anew each load on Ray that has no node yet.

        One whose room turns out not to be there goes back to the queue.
        """
        for model in self.active.values():
            if model.state is not STARTING or not model.spec.settings.ray:
                continue
            instances = model.pool.instances
            if instances and not any(instance.node for instance in instances):
                self._planner.see_placed(model.id, None)
                if self.scheduler.swapper.eviction_for(model.id, self.scheduler.staying()):
                    self.stop(model.id, StopReason.NO_ROOM)
                else:
                    self._place(model)
        self.scheduler.on_timer()

    def _place(self, model: Model) -> list[str]:
        """Set a model's memory aside, and list the stopping models that still hold some of it."""
        if model.id in self._planner.placed:
            return []
        if not self._planner.room and not model.spec.settings.ray:
            return []
        budget = self._planner.swapper()
        others = without(self.resident(), [model.id])
        stopping = [other for other in others if self.models[other].state is STOPPING]
        staying = without(others, stopping)
        # The evictions are settled, so it must make do with the room that they leave.
        placement = self._planner.swapper(pinned=staying.keys()).place(model.id, staying)
        self._planner.see_placed(model.id, placement)
        if not model.spec.settings.placement or budget.fits(model.id, others):
            return []
        devices = placement.keys() - {RAM}
        return [other for other in stopping if devices & others[other].memory.keys()]

    def _records(self, *, asleep: bool) -> Running:
        """Describe for a swapper either the sleeping models, or all others that are not stopped."""
        chosen = (model for model in self.active.values() if (model.state is SLEEPING) == asleep)
        return {model.id: self._record(model) for model in chosen}

    def _record(self, model: Model) -> Resident:
        """Describe one model for a swapper."""
        board = self.scheduler.board
        now = monotonic()
        load_time = model.load_time or self._memory.load_time(model.id)
        if model.spec.settings.sleep and model.wake_time:
            load_time = model.wake_time
        is_busy = board.is_in_demand(model.id)
        idle_for = 0.0 if is_busy and model.in_flight else now - model.last_wanted
        return Resident(
            idle_for=idle_for,
            load_time=load_time,
            memory=self._memory.held(model, asleep=self.lifecycle.phase(model.id) in _ASLEEP),
            busy=is_busy,
            reserved_for=model.reserved_for(self._quiet_for),
            demand=board.demand_for(model.id, now),
        )

    async def _swap(self, model: Model, stops: list[asyncio.Task[None]]) -> None:
        """Wait for `stops`, start the model unless it is up, and tell the scheduler the result."""
        began = monotonic()
        failure = None
        try:
            await wait_for_all(*stops)
            await self._stop_sleepers_in_the_way(model)
            if stops:
                transitions.record_phase(
                    self._metrics, self._services.timeline, model.id, "evict", began
                )
            if model.state is STARTING:
                await self._start_or_clear_sleepers(model)
                runs_on = self._memory.runs_on(model.id)
                where = f" ({runs_on})" if runs_on else ""
                log.info("%s is ready after %.2fs%s", model.id, monotonic() - began, where)
        except Exception as error:  # Whatever went wrong, those who wait must hear of it.
            failure = f'"{model.id}" failed to start: {error}'
            log.error("%s", failure, exc_info=not isinstance(error, StartError))
        model.work = None
        self.scheduler.on_swap_done(model.id, failure)

    async def _start_or_clear_sleepers(self, model: Model) -> None:
        """Start a model. If it exits while others sleep, stop those and try once more.

        What a sleeper still holds can be just what a start lacks.
        """
        try:
            await self._starter.start(model)
        except Exited:
            sleepers = self._in_phase(Phase.SLEEPING)
            if not sleepers:
                raise
            log.warning("%s failed to start, so it is tried again without the sleepers", model.id)
            for sleeper in sleepers:
                self.stop(sleeper.id, StopReason.FAILED_NEIGHBOUR)
            async with self._memory.around_stop(model):
                await model.stop()
            await self._stop_sleepers_in_the_way(model)
            await self._starter.start(model)

    async def _stop_sleepers_in_the_way(self, model: Model) -> None:
        """Stop the sleepers that hold memory or a port that `model` needs, and wait for them."""
        if sleepers := self._records(asleep=True):
            swapper = self.scheduler.swapper
            if model.spec.settings.ray:  # Whatever the swapper, Ray gives no resource out twice.
                swapper = self._planner.swapper()
            for sleeper in swapper.sleepers_to_stop(model.id, self.resident(), sleepers):
                self.stop(sleeper, StopReason.BUDGET)
            for sleeper in sleepers:
                if _holds_a_port_of(self.models[sleeper], model.spec):
                    self.stop(sleeper, StopReason.PORT)
                elif model.id in self._planner.budget.pinned and self._planner.is_shut_out(sleeper):
                    self.stop(sleeper, StopReason.BUDGET)
        stops = [other.work for other in self._in_phase(Phase.STOPPING_ASLEEP) if other.work]
        await wait_for_all(*stops)

    async def _stop(self, model: Model, swap: asyncio.Task[None] | None, *, kill: bool) -> None:
        """Put a model to sleep if it may, or else end its engines, and tell the scheduler.

        `swap` is its cancelled load, if it had one, which has to end first.
        """
        if swap:
            await wait_for_all(swap)
        ending = Event.GONE
        try:
            await self._fittings.before_stop(model)
            if self._may_sleep(model) and await self._memory.has_room_for_sleep(model):
                async with self._memory.around_sleep(model):
                    await model.sleep()
            if self._may_sleep(model) and model.asleep:
                ending = Event.SLEPT
            else:
                async with self._memory.around_stop(model):
                    await model.stop(kill=kill)
        except Exception:  # It must not stay "stopping" for ever and hold up all the others.
            log.exception("%s could not be stopped cleanly", model.id)
        model.work = None
        self.lifecycle.apply(model.id, ending)
        self._trim_sleepers()
        self.scheduler.on_stopped(model.id)

    def _may_sleep(self, model: Model) -> bool:
        if not model.spec.settings.sleep or not self._max_sleeping:
            return False
        return self.lifecycle.phase(model.id) is Phase.YIELDING

    def _trim_sleepers(self) -> None:
        """Stop those that have slept longest, until no more sleep than `maxSleeping` allows."""
        sleepers = sorted(self._in_phase(Phase.SLEEPING), key=lambda model: -model.state_since)
        for model in sleepers[self._max_sleeping :]:
            self.stop(model.id, StopReason.MAX_SLEEPING)

    def _in_phase(self, phase: Phase) -> list[Model]:
        phases = self.lifecycle.phases
        return [self.models[model] for model in phases if phases[model] is phase]

    def _on_transition(self, transition: Transition) -> None:
        """Tell a model of its new state, and drop the room and the placement that it has lost."""
        if transition.new_state is STOPPED:
            self._planner.see_placed(transition.model, None)
        if transition.new_state is STOPPING:
            self.scheduler.board.rooms.pop(transition.model, None)
        if transition.new_state:
            self.models[transition.model].note_new_state()

    def _pool_changed(self, model: Model, death: str | None) -> None:
        """React to a change in a model's instances: update its room, and stop it if none is left.

        `death` says how an instance died, and is None if none did.
        """
        rooms = [instance.room for instance in model.pool.ready]
        if model.state in (STARTING, READY) and any(room.slots for room in rooms):
            self.scheduler.board.rooms[model.id] = rooms
        else:
            self.scheduler.board.rooms.pop(model.id, None)
        if death:
            what_died = f"an instance of {model.id}" if model.pool.ready else model.id
            log.error("%s crashed: %s", what_died, death)
            self._metrics.engine_deaths[model.id] += 1
        swap = self.scheduler.board.loading.get(model.id)
        if swap and not (swap.is_cold or model.pool.ready or death):
            swap.is_cold = True  # Its wake has failed, so it now starts from nothing.
            self.scheduler.on_timer()
        if model.state in (READY, SLEEPING):
            if not model.pool.ready:
                self.stop(model.id, StopReason.CRASH)
                self._count_crash(model, death or "it has no instance left")
            self.scheduler.on_timer()

    def _count_crash(self, model: Model, death: str) -> None:
        """Count a crash, and have the scheduler back off if they recur with no answer between."""
        if model.last_served_a_job:
            return  # A job's line has only so many attempts, and must not shut live requests out.
        model.crashes_since_answer += 1
        failures = model.crashes_since_answer - _CRASHES_FORGIVEN
        if failures > 0:
            cause = f'"{model.id}" keeps crashing before it answers: {death}'
            self.scheduler.on_crash_loop(model.id, failures, cause)


def _holds_a_port_of(sleeper: Model, spec: ModelSpec) -> bool:
    """Whether a sleeping model listens where the model of `spec` is going to."""
    if spec.is_external:
        return False
    if spec.port or "${HOST}" in spec.settings.proxy:
        return spec.settings.proxy == sleeper.spec.settings.proxy and not spec.port
    wanted = [
        URL(fill(spec.settings.proxy, {"INSTANCE": n})) for n in range(spec.settings.instances)
    ]
    return any(
        may_clash(held.upstream.url, url) for held in sleeper.pool.instances for url in wanted
    )
