"""Sparing llama.cpp a fit that it has made before, while the room on its GPUs is the same."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import msgspec

from proxy.backends import llama_cpp_fit
from proxy.backends.llama_cpp import DEFAULT_FIT_MARGIN, FIT_TARGET_VARIABLE, LlamaCpp
from proxy.backends.llama_cpp_fit import Fit
from proxy.config import ModelSpec
from proxy.core.numbers import GIB, MIB
from proxy.engines.launchers.base import LaunchSite
from proxy.engines.llama_cpp.output_cache import CacheEntry
from proxy.machine import disk
from proxy.machine.hardware import memory
from proxy.machine.hardware.gpus import read_gpus
from proxy.memory.budget import as_launched, devices_as_engines_see_them
from proxy.memory.gpu_use import planned_placement
from proxy.memory.offloading import Offload
from proxy.memory.planner import Planner
from proxy.models.files import weight_files
from swappers.budget import Memory

_T = TypeVar("_T")

ROOM_STEP = 64 * MIB
"""A fit holds until the room on a GPU changes by so much."""
_MOST_ROOMS = 4
_MOST_TAKEN_BY_A_DRIVER = GIB
"""An engine may find this much less free on a GPU than we have just seen there."""
_PATIENCE = 5.0


class _Known(msgspec.Struct):
    """A fit, and the bytes that its model could have had on each GPU at that time."""

    room: dict[str, float]
    fit: Fit

    def holds_for(self, room: Memory) -> bool:
        if room.keys() != self.room.keys():
            return False
        changes = [room[gpu] - self.room[gpu] for gpu in room]
        if self.fit.spare is not None:
            return all(change >= -self.fit.spare for change in changes)
        return all(abs(change) <= ROOM_STEP for change in changes)


class KnownFits:
    """The fits that are remembered for one command, as they bear on the start that comes next."""

    def __init__(self, flags: LlamaCpp, entry: CacheEntry, free: Memory, room: Memory) -> None:
        """It reads the cache, so it blocks."""
        self._flags = flags
        self._entry = entry
        self._free = free
        self._room = dict(room)
        self._others: list[_Known] = []
        self.repeating: dict[str, str] | None = None
        """If a fit is known for the present room, these variables repeat it."""
        self.known = Fit(seconds=0)
        for known in entry.recall(list[_Known]) or ():
            if known.holds_for(room):
                self.known = known.fit
                self.repeating = llama_cpp_fit.variables_to_repeat(known.fit, flags)
            else:
                self._others.append(known)

    @classmethod
    async def look_up(
        cls, spec: ModelSpec, site: LaunchSite, planner: Planner, listed_free: Memory
    ) -> "KnownFits | None":
        """Measure the room for a start, and recall its fit. Gives None if none can be remembered.

        `listed_free` is what its engine has just said to be free, if it was asked.
        """
        if spec.settings.ray or spec.settings.instances > 1:
            return None
        # Our own margin follows what is free, and stands for the limits below.
        env = {name: value for name, value in site.env.items() if name != FIT_TARGET_VARIABLE}
        flags = LlamaCpp(as_launched(spec, 0, replace(site, env=env)))
        if not llama_cpp_fit.may_skip_its_fit(spec.backend, flags):
            return None
        gpus = _gpus_of(spec, site, planner)
        placement = planner.placed.get(spec.id)
        limits = placement if isinstance(placement, Offload) and env != site.env else {}
        listed = planner.budget.machine.listings.get(spec.id, ())
        hardware = [(device.description, device.total) for device in listed]

        def measure_and_recall() -> KnownFits | None:
            if llama_cpp_fit.has_a_config_file(flags.command.env):
                return None
            free = _free_on(gpus, spec, planner, listed_free)
            if free is None:
                return None
            room = {gpu: free[gpu] - DEFAULT_FIT_MARGIN for gpu in gpus}
            room |= {gpu: min(room[gpu], limits[gpu]) for gpu in gpus if gpu in limits}
            entry = CacheEntry(flags.command, weight_files(spec), "known fits", hardware)
            return cls(flags, entry, free, room)

        return await _in_time(("look up a fit", spec.key), measure_and_recall)

    def repeating_at(self, site: LaunchSite) -> LaunchSite:
        """Have a start repeat the known fit."""
        return replace(site, env={**site.env, **(self.repeating or {})})

    def showing_at(self, site: LaunchSite) -> LaunchSite:
        """Have a start show its new fit in its log."""
        variables = llama_cpp_fit.variables_to_see_the_fit(self._flags)
        return replace(site, env={**site.env, **variables})

    async def remember(self, fit: Fit) -> None:
        """Keep a fit for the room that was measured, unless the engine has found another."""
        if len(fit.free) > len(self._free):
            return  # It runs on a GPU whose room we do not know.
        unexplained = sum(self._free.values()) - sum(fit.free)
        if fit.free and unexplained > _MOST_TAKEN_BY_A_DRIVER * len(fit.free):
            return
        await self._save([*self._others, _Known(self._room, fit)][-_MOST_ROOMS:])

    async def forget(self) -> None:
        """Drop the fit for the present room, as the model has failed to start with it."""
        await self._save(self._others)

    async def _save(self, known: list[_Known]) -> None:
        await _in_time(
            ("save a fit", self._flags.command.words), partial(self._entry.remember, known)
        )


def _gpus_of(spec: ModelSpec, site: LaunchSite, planner: Planner) -> list[str]:
    """List the GPUs among which an engine will fit its model."""
    budget = planner.budget
    if spec.id not in budget.machine.listings:
        return []
    placement = planned_placement(planner, spec.id)
    if isinstance(planner.placed.get(spec.id), Offload) and not budget.gpus_in(placement):
        return []
    return list(site.gpus) or budget.gpus_in(placement) or budget.machine.gpus_used_by(spec.id)


def _free_on(
    gpus: list[str], spec: ModelSpec, planner: Planner, listed_free: Memory
) -> Memory | None:
    """Measure what is free on some GPUs, with a listing only if need be. It blocks."""
    free = dict(listed_free)
    if not free.keys() >= set(gpus):
        levels = memory.levels(read_gpus())
        free = {gpu: level.total - level.used for gpu, level in levels.items()}
    if not free.keys() >= set(gpus):
        devices = devices_as_engines_see_them(planner.budget, {spec.id: spec}, gpus)
        free = {gpu: device.free for gpu, device in devices.items()}
    if not free.keys() >= set(gpus):
        return None
    return {gpu: free[gpu] for gpu in gpus}


async def _in_time(key: object, work: Callable[[], _T]) -> _T | None:
    """Do work on the disk, or give None if that hangs. The model can always be fitted anew."""
    with suppress(TimeoutError):
        return await disk.shared(key, work, _PATIENCE)
    return None
