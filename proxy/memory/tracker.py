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
from proxy.machine.hardware.memory import RAM, UNSEEN
from proxy.memory.budget import devices_as_engines_see_them
from proxy.memory.corrections import with_growth, without_offloaded_weights
from proxy.memory.gpu_use import (
    MOST_FORECASTS,
    idle_gpu_advice,
    label,
    planned_gpu_part,
    planned_placement,
)
from proxy.memory.needs import is_memory, on_gpus, with_connections
from proxy.memory.offloading import Offload
from proxy.memory.planner import Planner
from proxy.memory.sizer import Sizer
from proxy.memory.troubles import (
    actual_gpu_part,
    layers_left_out,
    why_it_is_slow,
    why_it_runs_alone,
)
from proxy.models.files import weight_files_in_time
from proxy.store import measurements
from proxy.store.database import Database, StoreError
from swappers.budget import Memory, Placement, amount_text

log = logging.getLogger("swapyard")

_KEPT_BY_A_SLEEPER = 0.05
"""Until it is measured, a sleeping model is taken to hold this share of what it held awake."""
_RELEASED_ENOUGH = 0.9
"""Memory counts as given back once this share of it is free."""
_ASK_AGAIN_SECONDS = 10.0
_POLL_SECONDS = 0.02
_RISE_WORTH_SAVING = 1.02


class MemoryTracker:
    """Measures models as they start, run, sleep and stop, and tells the planner and the store."""

    def __init__(self, store: Database | None = None) -> None:
        self.planner = Planner()
        self.outlook = self.planner
        """This tells where models run. Without a budget it is a planner that decides nothing."""
        self.idle_gpu_advice: str | None = None
        self.sizer = Sizer(self.planner)
        self.holding: dict[str, Memory] = {}
        """What each model that is awake or asleep held when last measured."""
        self.warnings: dict[str, str] = {}
        """Why a running model is slower than it could be."""
        self._store = store
        self._gpu_parts: dict[str, float | None] = {}
        """The share of each running model that was on GPUs when it was last measured."""
        self._peaks: dict[str, dict[str, float]] = {}
        """The most that each model has held of each device since it started."""
        self._free_at_start: dict[str, Memory] = {}
        """What each model's engine found free on its GPUs, if it was asked."""
        self._growth: dict[str, Memory] = {}
        """How much more the devices held after a load that had the machine to itself."""
        self._others_in_ram = 0.0
        self._epoch = 0
        """This rises at each start, sleep and stop. A reading that spans a rise is not trusted."""
        self._engines_asked_in_epoch = 0
        self._engines_asked_at = 0.0
        self._unsaved: set[str] = set()
        self._logged_warnings: set[str] = set()

    async def open(self) -> None:
        """Give the planner the measurements that the store has from earlier runs."""
        if not self._store:
            return
        with suppress(StoreError):
            records = await self._store.read(measurements.load_all)
            for model, record in records.items():
                self.planner.see_measured(model, record)
                if record.fingerprint == self.planner.old_fingerprints.get(model):
                    self._unsaved.add(model)  # Its new fingerprint follows all its files.
        await self.save()

    async def save(self) -> None:
        """Write the measurements that have changed to the store."""
        while self._store and self._unsaved:
            model = self._unsaved.pop()
            with suppress(StoreError):  # It can be measured again.
                await self._store.write(measurements.save, model, self.planner.measured(model))

    def configure(self, config: Config) -> None:
        self.planner.configure(config)
        self.outlook = self.planner
        if config.outlook:
            self.outlook = Planner()
            self.outlook.configure(replace(config, swapper_plan=config.outlook))
            self.outlook.see_no_other_programs()
        self.sizer.start_anew(self.outlook, decides_swaps=self.outlook is self.planner)
        self.idle_gpu_advice = idle_gpu_advice(self.outlook)

    # Questions

    def gpu_part(self, model: str) -> float | None:
        """Give the share of a model that runs on GPUs, or that would. None means unknown."""
        if model in self._gpu_parts:
            return self._gpu_parts[model]
        if len(self.outlook.specs) > MOST_FORECASTS:
            return None
        return planned_gpu_part(self.outlook, model)

    def runs_on(self, model: str) -> str | None:
        return label(self.gpu_part(model))

    def held(self, model: Model, *, asleep: bool) -> Memory:
        """Give what counts against the budget for a model that is not stopped."""
        if model.pool.spec.settings.ray:  # A sleeper on Ray keeps all that it has reserved.
            return self._held_on_ray(model)
        if not asleep:
            return self._held_awake(model)
        awake = self._held_awake(model) or self.planner.budget.devices
        estimate = {
            device: amount * _KEPT_BY_A_SLEEPER
            for device, amount in awake.items()
            if is_memory(device)
        }
        return {**estimate, **self.holding.get(model.id, {})}

    def gpus_of(self, model: Model) -> list[str]:
        """List the GPUs on which a model was measured, or else those on which it is counted."""
        holding = self.holding.get(model.id, {})
        measured = [device for device, amount in holding.items() if on_gpus({device: amount})]
        counted = self.planner.budget.gpus_in(self.planner.need(model.id).memory)
        return measured or counted

    def load_time(self, model: str) -> float | None:
        """Give the seconds that a model took to load, if that was ever measured."""
        return self.planner.measured(model).load_time

    async def has_room_for_sleep(self, model: Model) -> bool:
        """Whether the weights fit into RAM, if its sleep moves them there. It warns if not."""
        spec = model.pool.spec
        plan = spec.sleep_plan
        if not (plan and plan.moves_weights_to_ram) or spec.settings.ray:
            return True
        files = await disk.run(weight_files_in_time, spec)
        weights = sum(files.values()) * spec.settings.instances
        needed = weights or on_gpus(self._held_awake(model))
        free = await asyncio.to_thread(memory.free_ram)
        if needed > free:
            sizes = f"{amount_text(needed)} of RAM, and {amount_text(free)} are free"
            log.warning("%s is stopped, as its sleep could take %s", model.id, sizes)
        return needed <= free

    def _held_on_ray(self, model: Model) -> Memory:
        """Give what a model has reserved on Ray. While it starts or runs, all instances count."""
        spec = model.pool.spec
        node_by_index = {instance.index: instance.node for instance in model.pool.instances}
        nodes = [node_by_index.get(index) for index in range(spec.settings.instances)]
        if model.state not in (STARTING, READY):
            nodes = [node for node in nodes if node]
        return self.planner.held_in_cluster(spec, nodes)

    def _held_awake(self, model: Model) -> Memory:
        """Give what is planned for a model, raised to its peak unless the user has declared it."""
        planner = self.planner
        placement = planner.placed.get(model.id, {})
        need = planner.need(model.id)
        if model.outdated or model.id not in planner.specs:  # It is not what the config says.
            planned = placement or planner.room
        elif isinstance(placement, Offload):
            planned = placement
        elif not (isinstance(placement, Placement) and placement.sites):
            planned = with_connections(need.memory, planner.budget)
        elif model.state is STARTING:
            planned = placement
        else:
            planned = planner.current_need_at(model.spec, placement)
        if not planned or (model.spec.settings.memory and not model.outdated):
            return planned
        held = dict(planned)
        for device, peak in self._peaks.get(model.id, {}).items():
            if device in planner.room:
                held[device] = max(peak, planned.get(device, 0))
        return held

    # Measuring

    @asynccontextmanager
    async def around_start(self, model: Model) -> AsyncIterator[Memory]:
        """Wrap a load or a wake, to measure the model after it and warn of any trouble.

        It gives the bytes that the engine will find free on its GPUs, where that matters.
        """
        self._epoch += 1
        epoch = self._epoch
        settings = model.spec.settings
        # With several instances, the first is ready before the devices have filled.
        growth_is_its_size = not (model.asleep or settings.ray) and settings.instances == 1
        before = {}
        if self.planner.room:
            before = await asyncio.to_thread(memory.used)
        self._free_at_start[model.id] = await self._ask_what_is_free(model)
        yield self._free_at_start[model.id]
        if growth_is_its_size and before and epoch == self._epoch:
            after = await asyncio.to_thread(memory.used)
            self._growth[model.id] = {
                device: max(after.get(device, 0) - before[device], 0) for device in before
            }
        self._epoch += 1
        await self.measure(model, always=bool(self.outlook.room))
        self._warn_of_troubles(model)

    @asynccontextmanager
    async def around_sleep(self, model: Model) -> AsyncIterator[None]:
        """Wrap the call that puts a model to sleep, to measure the model before and after it."""
        self._epoch += 1
        await self.measure(model)
        yield
        if model.asleep:
            await self.measure(model)

    @asynccontextmanager
    async def around_stop(self, model: Model) -> AsyncIterator[None]:
        """Wrap a stop, to record what the run showed and then wait until its GPUs are free."""
        self._epoch += 1
        if model.pool.ready and not model.in_flight:
            await self.measure(model)
        if model.load_time:
            peak = self._peaks.get(model.id) or self.planner.measured(model.id).memory
            self._record_measurement(model, peak)
        to_release = {}
        if model.pool.ready or model.asleep:  # If it has crashed, its memory may be back already.
            holding = self.holding.get(model.id, {})
            to_release = {gpu: amount for gpu, amount in holding.items() if amount and gpu != RAM}
        before = {}
        if to_release:
            before = await asyncio.to_thread(memory.used)
        try:
            yield
            target_levels = {
                gpu: before.get(gpu, 0) - amount * _RELEASED_ENOUGH
                for gpu, amount in to_release.items()
            }
            await self._wait_for_release(model, target_levels)
        finally:
            for by_model in (self._peaks, self._growth, self._free_at_start, self.holding):
                by_model.pop(model.id, None)
            self.warnings.pop(model.id, None)
            self._gpu_parts.pop(model.id, None)
            self.sizer.retry_failures()

    async def measure(self, model: Model, *, always: bool = False) -> None:
        """Measure what a model's processes hold now.

        Without a budget that is only for show, so it then takes `always`.
        """
        if not (self.planner.room or always) or model.pool.spec.settings.ray:
            return
        instances = model.pool.instances
        was_asleep = model.asleep
        in_processes: Counter[str] = Counter()
        for instance in instances:
            if instance.process:
                in_processes.update(await instance.process.memory())
        if model.pool.instances != instances or model.asleep != was_asleep:
            return
        growth = {} if was_asleep else self._growth.get(model.id, {})
        held = with_growth(model, self.planner, in_processes, growth)
        if not was_asleep:
            free = self._free_at_start.get(model.id, {})
            gpu_part = actual_gpu_part(model, self.outlook, held, free)
            self._gpu_parts[model.id] = gpu_part
            held = without_offloaded_weights(model, self.outlook, held, gpu_part or 0)
        self.holding[model.id] = {
            device: amount for device, amount in held.items() if device != UNSEEN
        }
        if len(model.pool.ready) >= model.pool.spec.settings.instances:
            self._raise_peak(model, held)

    async def measure_others(self, models: Collection[Model]) -> None:
        """Tell the planner what other programs hold: all that is in use, less what `models` do."""
        if not self.planner.budget.is_detected or any(model.work for model in models):
            return
        epoch = self._epoch
        used = await asyncio.to_thread(memory.used)
        used |= await self._ask_engines_about_unread_gpus(used)
        ours: Counter[str] = Counter()
        for model in models:
            ours.update(self.held(model, asleep=model.state is SLEEPING))
        theirs = {device: max(amount - ours[device], 0) for device, amount in used.items()}
        if models:  # Mapped weights are ours but not "in use", and would hide as much of theirs.
            theirs[RAM] = max(theirs[RAM], min(self._others_in_ram, used[RAM]))
        if epoch == self._epoch:
            self._others_in_ram = theirs[RAM]
            self.planner.see_other_programs(theirs, ours)

    async def _ask_what_is_free(self, model: Model) -> Memory:
        """Ask a model's engine what is free on its GPUs, if it will fit the model to that.

        That starts a program, so it is spared where the driver will tell what the model got.
        """
        spec = model.spec
        budget = self.outlook.budget
        fits_itself = spec.id in budget.machine.listings and spec.backend.fit_margin is not None
        if model.asleep or not fits_itself:
            return {}
        placement = planned_placement(self.outlook, spec.id)
        gpus = budget.gpus_in(placement)
        is_measured = all(map(budget.machine.tells_what_a_process_holds, gpus))
        if is_measured and not isinstance(self.planner.placed.get(spec.id), Offload):
            return {}
        devices = await disk.run(devices_as_engines_see_them, budget, {spec.id: spec}, gpus)
        return {gpu: device.free for gpu, device in devices.items()}

    async def _ask_engines_about_unread_gpus(self, used: Memory) -> Memory:
        """Ask engines what is in use on the GPUs that `used` lacks, if it is time to.

        That starts a program, so it is done after a swap, and now and then while room is short.
        """
        budget = self.planner.budget
        room = self.planner.room
        unread = [gpu for gpu in budget.gpus if gpu not in used and not budget.machine.is_rpc(gpu)]
        is_short = any(room[gpu] < _RELEASED_ENOUGH * budget.devices[gpu] for gpu in unread)
        has_swapped = self._engines_asked_in_epoch != self._epoch
        is_stale = monotonic() > self._engines_asked_at + _ASK_AGAIN_SECONDS
        is_due = has_swapped or (is_short and is_stale)
        if not (unread and is_due):
            return {}
        self._engines_asked_in_epoch = self._epoch
        self._engines_asked_at = monotonic()
        devices = await disk.run(devices_as_engines_see_them, budget, self.planner.specs, unread)
        return {gpu: device.total - device.free for gpu, device in devices.items()}

    def _raise_peak(self, model: Model, held: Memory) -> None:
        """Raise a model's peak to what it holds now, and record it if it is a clear new high."""
        peak = self._peaks.setdefault(model.id, {})
        for device, amount in held.items():
            peak[device] = max(amount, peak.get(device, 0))
        recorded = self.planner.measured(model.id).memory or {}
        is_a_new_high = any(
            device not in recorded or amount > recorded[device] * _RISE_WORTH_SAVING
            for device, amount in peak.items()
        )
        if is_a_new_high:
            # A running model may yet grow to its last run's peak, so the record is not lowered.
            raised = {
                device: max(amount, recorded.get(device, 0)) for device, amount in peak.items()
            }
            self._record_measurement(model, raised)

    def _record_measurement(self, model: Model, held: dict[str, float] | None) -> None:
        """Tell the planner what a model held and how long it took to load, and mark it unsaved."""
        if model.outdated or model.id not in self.planner.specs:
            return
        record = self.planner.measured(model.id)
        is_offloaded = isinstance(self.planner.placed.get(model.id), Offload)
        if is_offloaded or layers_left_out(model, self.planner):
            held = record.memory  # A run that lacked room does not show the model's need.
        record = replace(record, memory=held, load_time=model.load_time)
        self.planner.see_measured(model.id, record)
        self._unsaved.add(model.id)

    def _warn_of_troubles(self, model: Model) -> None:
        """Warn if a model runs partly on the CPU, and once for each cause if it must run alone."""
        held = self.holding.get(model.id, {})
        free = self._free_at_start.get(model.id, {})
        if why_slow := why_it_is_slow(model, self.outlook, held, free):
            self.warnings[model.id] = why_slow
            log.warning("%s %s", model.id, why_slow)
        need = self.planner.need(model.id)
        if need.is_unseen:
            why_alone = why_it_runs_alone(need, self.planner)
            if why_alone not in self._logged_warnings:
                self._logged_warnings.add(why_alone)
                log.warning("%s %s", model.id, why_alone)

    async def _wait_for_release(self, model: Model, target_levels: Memory) -> None:
        """Wait until each GPU's use has fallen to its target, for at most `unloadTimeout`.

        A driver may free memory seconds after its process has gone.
        """
        deadline = monotonic() + model.spec.unload_timeout
        unmet = target_levels
        while unmet and monotonic() < deadline:
            used = await asyncio.to_thread(memory.used)
            unmet = {gpu: level for gpu, level in unmet.items() if used.get(gpu, 0) > max(level, 0)}
            await asyncio.sleep(_POLL_SECONDS if unmet else 0)
        if unmet:
            log.warning("%s has stopped, but %s is still not free", model.id, ", ".join(unmet))
