"""What models really hold, as measured while they run."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

from proxy.config import Config
from proxy.core.clock import monotonic
from proxy.engines.model import READY, SLEEPING, STARTING, Model
from proxy.machine import disk
from proxy.machine.hardware import memory
from proxy.machine.hardware.memory import RAM, UNSEEN, accounts_for
from proxy.memory.budget import used_as_engines_see_it
from proxy.memory.needs import is_memory, on_gpus
from proxy.memory.planner import Planner
from proxy.memory.sizer import Sizer
from proxy.memory.troubles import layers_left_out, why_it_is_slow, why_it_runs_alone
from proxy.models.files import weight_files_in_time
from proxy.store import measurements
from proxy.store.database import Database, StoreError
from swappers.budget import Memory, Placement, amount_text

log = logging.getLogger("swapyard")

_KEPT_BY_A_SLEEPER = 0.05
_RELEASED_ENOUGH = 0.9
_ASK_AGAIN = 10.0
_WORTH_SAVING = 1.02
_NOISE = 256 * 2**20
"""A device's level moves by this much for other reasons than a load."""


class MemoryTracker:
    def __init__(self, store: Database | None = None) -> None:
        self.planner = Planner()
        self.sizer = Sizer(self.planner)
        self.holding: dict[str, Memory] = {}
        """What each model that is awake or asleep held when last measured."""
        self.warnings: dict[str, str] = {}
        """Why a running model is slower than it could be."""
        self._store = store
        self._peaks: dict[str, dict[str, float]] = {}
        self._growth: dict[str, Memory] = {}
        """How much more the devices held after a load that had the machine to itself."""
        self._others_in_ram = 0.0
        self._changes = 0
        self._engines_asked = 0, 0.0
        self._unsaved: set[str] = set()
        self._said: set[str] = set()

    async def open(self) -> None:
        if self._store:
            with suppress(StoreError):
                for model, record in (await self._store.read(measurements.load_all)).items():
                    self.planner.see_measured(model, record)
                    if record.fingerprint == self.planner.old_fingerprints.get(model):
                        self._unsaved.add(model)  # It now has the mark that follows all its files.
            await self.save()

    async def save(self) -> None:
        while self._store and self._unsaved:
            model = self._unsaved.pop()
            with suppress(StoreError):  # It can be measured again.
                await self._store.write(measurements.save, model, self.planner.measured(model))

    def configure(self, config: Config) -> None:
        self.planner.configure(config)
        self.sizer.start_anew()

    # Questions

    def held(self, model: Model, *, asleep: bool) -> Memory:
        spec = model.pool.spec
        if spec.settings.ray:  # A sleeper keeps all that it has reserved.
            nodes = {instance.index: instance.node for instance in model.pool.instances}
            every = [nodes.get(index) for index in range(spec.settings.instances)]
            stays = model.state in (STARTING, READY)
            return self.planner.held_in_cluster(spec, every if stays else [*filter(None, every)])
        if not asleep:
            return self._held_awake(model)
        awake = self._held_awake(model) or self.planner.budget.devices
        guess = {d: amount * _KEPT_BY_A_SLEEPER for d, amount in awake.items() if is_memory(d)}
        return {**guess, **self.holding.get(model.id, {})}

    def gpus_of(self, model: Model) -> list[str]:
        """Where it was seen to be, or else where it is counted."""
        seen = [gpu for gpu, n in self.holding.get(model.id, {}).items() if on_gpus({gpu: n})]
        counted = self.planner.budget.gpus_in(self.planner.need(model.id).memory)
        return seen or counted

    def load_time(self, model: str) -> float | None:
        return self.planner.measured(model).load_time

    async def has_room_for_sleep(self, model: Model) -> bool:
        """Whether the weights fit into RAM, if its sleep moves them there."""
        settings = model.pool.spec.settings
        plan = model.pool.spec.sleep_plan
        if not (plan and plan.moves_weights_to_ram) or settings.ray:
            return True
        files = await disk.run(weight_files_in_time, model.pool.spec)
        needed = sum(files.values()) * settings.instances or on_gpus(self._held_awake(model))
        if needed > (free := await asyncio.to_thread(memory.free_ram)):
            sizes = f"{amount_text(needed)} of RAM, and {amount_text(free)} are free"
            log.warning("%s is stopped, as its sleep could take %s", model.id, sizes)
        return needed <= free

    def _held_awake(self, model: Model) -> Memory:
        planner = self.planner
        way, need = planner.placed.get(model.id, {}), planner.need(model.id)
        if model.outdated or model.id not in planner.specs:  # It is not what the config says.
            held = way or planner.room
        elif isinstance(way, Placement) and way.sites:
            held = way if model.state is STARTING else planner.at_its_sites(model.spec, way)
        else:
            held = planner.with_connections(need.memory)
        if not held or (model.spec.settings.memory and not model.outdated):
            return held
        peak = self._peaks.get(model.id, {})
        return {**held, **{d: max(n, held.get(d, 0)) for d, n in peak.items() if d in planner.room}}

    # Measuring

    @asynccontextmanager
    async def around_start(self, model: Model) -> AsyncIterator[None]:
        self._changes += 1
        # With several instances, the first is ready before the devices have filled.
        changes, settings = self._changes, model.spec.settings
        fresh = not (model.asleep or settings.ray) and settings.instances == 1
        before = await asyncio.to_thread(memory.used) if self.planner.room else {}
        yield
        if fresh and before and changes == self._changes:
            after = await asyncio.to_thread(memory.used)
            self._growth[model.id] = {d: max(after.get(d, 0) - before[d], 0) for d in before}
        self._changes += 1
        await self.measure(model)
        self._warn_of(model)

    async def measure(self, model: Model, *, always: bool = False) -> None:
        """Without a budget it is only for show, and no swap should wait for it."""
        if not (self.planner.room or always) or model.pool.spec.settings.ray:
            return
        instances, asleep = model.pool.instances, model.asleep
        seen: Counter[str] = Counter()
        for instance in instances:
            seen.update(await instance.process.memory() if instance.process else {})
        if model.pool.instances != instances or model.asleep != asleep:
            return
        held = self._with_growth(model, seen, {} if asleep else self._growth.get(model.id, {}))
        self.holding[model.id] = {device: n for device, n in held.items() if device != UNSEEN}
        if len(model.pool.ready) < model.pool.spec.settings.instances:
            return
        peak = self._peaks.setdefault(model.id, {})
        peak |= {device: max(amount, peak.get(device, 0)) for device, amount in held.items()}
        # It may yet grow to what it held last time, so until it stops the figure only rises.
        known = self.planner.measured(model.id).memory or {}
        if any(amount > known.get(device, -1) * _WORTH_SAVING for device, amount in peak.items()):
            self._keep(model, {d: max(n, known.get(d, 0)) for d, n in peak.items()})

    async def measure_others(self, models: Collection[Model]) -> None:
        """What other programs hold is what is in use, less what is ours."""
        changes, ours = self._changes, Counter[str]()
        if not self.planner.budget.is_detected or any(model.work for model in models):
            return
        used = await asyncio.to_thread(memory.used)
        used |= await self._ask_engines_for_the_rest(used)
        for model in models:
            ours.update(self.held(model, asleep=model.state is SLEEPING))
        others = {device: max(amount - ours[device], 0) for device, amount in used.items()}
        if models:  # Mapped weights are ours but not "in use", and would hide as much of theirs.
            others[RAM] = max(others[RAM], min(self._others_in_ram, used[RAM]))
        if changes == self._changes:
            self._others_in_ram = others[RAM]
            self.planner.others_hold(others, ours)

    @asynccontextmanager
    async def around_sleep(self, model: Model) -> AsyncIterator[None]:
        self._changes += 1
        await self.measure(model)
        yield
        if model.asleep:
            await self.measure(model)

    @asynccontextmanager
    async def around_stop(self, model: Model) -> AsyncIterator[None]:
        """Keeps what this run showed, and ends when the model's memory is really free."""
        self._changes += 1
        if model.pool.ready and not model.in_flight:
            await self.measure(model)
        if model.load_time:
            self._keep(model, self._peaks.get(model.id) or self.planner.measured(model.id).memory)
        held = {d: n for d, n in self.holding.get(model.id, {}).items() if n and d != RAM}
        if not (model.pool.ready or model.asleep):
            held = {}  # It crashed, and its memory may be back already.
        before = await asyncio.to_thread(memory.used) if held else {}
        try:
            yield
            marks = {gpu: before.get(gpu, 0) - n * _RELEASED_ENOUGH for gpu, n in held.items()}
            await self._wait_for_release(model, marks)
        finally:
            for figures in (self._peaks, self._growth, self.holding, self.warnings):
                figures.pop(model.id, None)
            self.sizer.try_again()

    async def _ask_engines_for_the_rest(self, used: Memory) -> Memory:
        """That starts a program, so it is done after a swap, and for as long as room is short."""
        budget, room = self.planner.budget, self.planner.room
        unread = [gpu for gpu in budget.gpus if gpu not in used and not budget.machine.is_rpc(gpu)]
        is_short = any(room[gpu] < _RELEASED_ENOUGH * budget.devices[gpu] for gpu in unread)
        changes, when = self._engines_asked
        is_due = changes != self._changes or (is_short and monotonic() > when + _ASK_AGAIN)
        if not (unread and is_due):
            return {}
        self._engines_asked = self._changes, monotonic()
        return await disk.run(used_as_engines_see_it, budget, self.planner.specs, unread)

    def _with_growth(self, model: Model, seen: Memory, growth: Memory) -> dict[str, float]:
        """Where its processes tell too little, how much the devices filled may tell the rest."""
        budget, held = self.planner.budget, {**growth, **seen}
        is_shared = any(gpu.is_shared for gpu in budget.machine.gpus)
        if is_shared and not accounts_for(seen, budget.weights.get(model.id, 0)):
            held[RAM] = seen.get(RAM, 0) + growth.get(RAM, 0)
        if on_gpus(growth) > _NOISE or (growth.get(RAM, 0) > _NOISE and (is_shared or not seen)):
            held.pop(UNSEEN, None)
        elif not seen:
            held[UNSEEN] = 1
        return held

    def _warn_of(self, model: Model) -> None:
        if slow := why_it_is_slow(model, self.planner, self.holding.get(model.id, {})):
            self.warnings[model.id] = slow
            log.warning("%s %s", model.id, slow)
        need = self.planner.need(model.id)
        if need.is_unseen and (alone := why_it_runs_alone(need, self.planner)) not in self._said:
            self._said.add(alone)
            log.warning("%s %s", model.id, alone)

    async def _wait_for_release(self, model: Model, marks: Memory) -> None:
        """A driver may free memory seconds after its process has gone."""
        deadline = monotonic() + model.spec.unload_timeout
        while marks and monotonic() < deadline:
            used = await asyncio.to_thread(memory.used)
            marks = {gpu: mark for gpu, mark in marks.items() if used.get(gpu, 0) > max(mark, 0)}
            await asyncio.sleep(0.02 if marks else 0)
        if marks:
            log.warning("%s has stopped, but %s is still not free", model.id, ", ".join(marks))

    def _keep(self, model: Model, held: dict[str, float] | None) -> None:
        if not model.outdated and model.id in self.planner.specs:
            record = self.planner.measured(model.id)
            if layers_left_out(model, self.planner):
                held = record.memory  # A squeezed run is not its need.
            record = replace(record, memory=held, load_time=model.load_time)
            self.planner.see_measured(model.id, record)
            self._unsaved.add(model.id)
