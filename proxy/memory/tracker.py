"""What each model needs: declared, else measured, else estimated."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from time import monotonic

from proxy.config import Config, ModelSpec
from proxy.config.resolved import Budget
from proxy.engines.model import READY, STARTING, Model
from proxy.hardware import memory
from proxy.memory.cluster import ClusterResources, Tenant
from proxy.store import measurements
from proxy.store.database import Database, StoreError
from proxy.store.measurements import Measured
from proxy.weights.files import weight_files
from swappers.budget import Memory, amount_text

log = logging.getLogger("swapyard")

_NO_BUDGET = Budget({}, frozenset(), {}, {})
_KEPT_BY_A_SLEEPER = 0.05
_RELEASED_ENOUGH = 0.9
_WORTH_SAVING = 1.02


class MemoryTracker:
    def __init__(self, store: Database | None = None) -> None:
        self.budget = _NO_BUDGET
        self.cluster = ClusterResources()
        self._specs: Mapping[str, ModelSpec] = {}
        self.holding: dict[str, Memory] = {}
        """What each model that is awake or asleep held when last measured."""
        self._store = store
        self._fingerprints: Mapping[str, str] = {}
        self._measured: dict[str, Measured] = {}
        self._peaks: dict[str, dict[str, float]] = {}
        self._growth: dict[str, Memory] = {}
        """How much more the devices held after a load that had the machine to itself."""
        self._changes = 0
        self._unsaved: set[str] = set()

    async def open(self) -> None:
        if self._store:
            with suppress(StoreError):
                self._measured = await self._store.read(measurements.load_all)

    async def save(self) -> None:
        while self._store and self._unsaved:
            model = self._unsaved.pop()
            with suppress(StoreError):  # It can be measured again.
                await self._store.write(measurements.save, model, self._measured[model])

    def configure(self, config: Config) -> None:
        self._fingerprints, self._specs = config.fingerprints, config.models
        self.budget = config.swapper_plan if isinstance(config.swapper_plan, Budget) else _NO_BUDGET

    # Questions

    def needs(self, model: str) -> list[Memory]:
        if (spec := self._specs.get(model)) and spec.settings.ray:
            return self.cluster.ways(spec.settings.ray.amounts, spec.settings.instances)
        budget, measured = self.budget, self._record(model).memory
        if model in budget.declared:
            return [budget.declared[model]]
        # A device that could not be measured must not pass for an empty one.
        if measured and budget.devices.keys() <= measured.keys():
            return [measured]
        return [budget.estimated[model]] if model in budget.estimated else []

    def held_awake(self, model: Model) -> Memory:
        """One that a reload changed or removed is no longer what the config says."""
        if model.id in self._peaks and (model.outdated or model.id not in self._fingerprints):
            if self.budget.devices.keys() <= self._peaks[model.id].keys():
                return self._peaks[model.id]
            return self.budget.devices
        return next(iter(self.needs(model.id)), {})

    def held_asleep(self, model: Model) -> Memory:
        awake = self.held_awake(model) or self.budget.devices
        guess = {device: amount * _KEPT_BY_A_SLEEPER for device, amount in awake.items()}
        return {**guess, **self.holding.get(model.id, {})}

    def held_in_cluster(self, models: Iterable[Model]) -> dict[str, Memory]:
        """For those of `models` that run there. A sleeper keeps all that it has reserved."""
        tenants = {}
        for model in models:
            if ray := model.pool.spec.settings.ray:
                nodes = [instance.node for instance in model.pool.instances if instance.node]
                stays = model.state in (STARTING, READY)
                unplaced = model.pool.spec.settings.instances - len(nodes) if stays else 0
                tenants[model.id] = Tenant(ray.amounts, nodes, unplaced, stays)
        return self.cluster.holdings(tenants) if tenants else {}

    def load_time(self, model: str) -> float | None:
        return self._record(model).load_time

    async def has_room_for_sleep(self, model: Model) -> bool:
        """vLLM's level 1 moves the weights into RAM, where they may not fit."""
        settings = model.pool.spec.settings
        if not settings.sleep or settings.sleep.level != 1 or settings.ray:
            return True
        files = await asyncio.to_thread(weight_files, model.pool.spec)
        on_gpus = sum(n for device, n in self.held_awake(model).items() if device != memory.RAM)
        needed, free = (
            sum(files.values()) * settings.instances or on_gpus,
            await asyncio.to_thread(memory.free_ram),
        )
        if needed > free:
            sizes = f"{amount_text(needed)} of RAM, and {amount_text(free)} are free"
            log.warning("%s is stopped, as its sleep could take %s", model.id, sizes)
        return needed <= free

    # Measuring

    @asynccontextmanager
    async def around_start(self, model: Model) -> AsyncIterator[None]:
        self._changes += 1
        # With several instances, the first is ready before the devices have filled.
        changes, settings = self._changes, model.spec.settings
        fresh = not (model.asleep or settings.ray) and settings.instances == 1
        before = await asyncio.to_thread(memory.used) if self.budget.devices else {}
        yield
        if fresh and before and changes == self._changes:
            after = await asyncio.to_thread(memory.used)
            self._growth[model.id] = {d: max(after.get(d, 0) - before[d], 0) for d in before}
        self._changes += 1
        await self.measure(model)

    async def measure(self, model: Model, *, always: bool = False) -> None:
        """Without a budget it is only for show, and no swap should wait for it."""
        if not (self.budget.devices or always):
            return
        instances, asleep = model.pool.instances, model.asleep
        held: Counter[str] = Counter()
        for instance in instances:
            held.update(await instance.process.memory() if instance.process else {})
        if model.pool.instances != instances or model.asleep != asleep:
            return
        self.holding[model.id] = {**({} if asleep else self._growth.get(model.id, {})), **held}
        whole = len(model.pool.ready) == model.pool.spec.settings.instances
        if not whole or not self.holding[model.id]:
            return
        peak = self._peaks.setdefault(model.id, {})
        for device, amount in self.holding[model.id].items():
            peak[device] = max(amount, peak.get(device, 0))
        # It may yet grow to what it held last time, so until it stops the figure only rises.
        known = self._record(model.id).memory or {}
        if any(amount > known.get(device, -1) * _WORTH_SAVING for device, amount in peak.items()):
            self._keep(model, {d: max(n, known.get(d, 0)) for d, n in peak.items()})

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
            self._keep(model, self._peaks.get(model.id) or self._record(model.id).memory)
        on_gpus = {d: n for d, n in self.holding.get(model.id, {}).items() if n and d != memory.RAM}
        if not (model.pool.ready or model.asleep):
            on_gpus = {}  # It crashed, and its memory may be back already.
        before = await asyncio.to_thread(memory.used) if on_gpus else {}
        try:
            yield
            marks = {gpu: before.get(gpu, 0) - n * _RELEASED_ENOUGH for gpu, n in on_gpus.items()}
            await self._wait_for_release(model, marks)
        finally:
            for figures in (self._peaks, self._growth, self.holding):
                figures.pop(model.id, None)

    async def _wait_for_release(self, model: Model, marks: Memory) -> None:
        """A driver may free memory seconds after its process has gone."""
        deadline = monotonic() + model.spec.unload_timeout
        while marks and monotonic() < deadline:
            used = await asyncio.to_thread(memory.used)
            marks = {gpu: mark for gpu, mark in marks.items() if used.get(gpu, 0) > max(mark, 0)}
            await asyncio.sleep(0.02 if marks else 0)
        if marks:
            log.warning("%s has stopped, but %s is still not free", model.id, ", ".join(marks))

    def _record(self, model: str) -> Measured:
        record, mark = self._measured.get(model), self._fingerprints.get(model, "")
        return record if record and record.fingerprint == mark else Measured(mark)

    def _keep(self, model: Model, held: dict[str, float] | None) -> None:
        if not model.outdated and model.id in self._fingerprints:
            record = replace(self._record(model.id), memory=held, load_time=model.load_time)
            self._measured[model.id] = record
            self._unsaved.add(model.id)
