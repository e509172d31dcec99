"""Keeping a GPU's free memory steady while an engine fits a model to it.

Such an engine is told only how much to leave free. If a neighbour's memory came or went between our
look at the GPU and its own, it would take too little or too much.
"""

import asyncio
from collections.abc import Iterable

from proxy.core.clock import monotonic
from proxy.core.tasks import wait_for_all
from proxy.engines.model import STARTING, STOPPING, Model
from proxy.memory.offloading import Offload
from proxy.memory.planner import Planner

_SECONDS_UNTIL_IT_HAS_LOOKED = 3.0
"""llama.cpp looks at the GPUs once it has read a model's header, and does not say when that is."""


class Fittings:
    """Orders the loads of models that are fitted to GPUs with their neighbours' loads and stops."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._steady_until: dict[str, dict[str, float]] = {}
        """Each model that has begun a fit has a time here for each of its GPUs."""

    async def before_start(self, model: Model, others: Iterable[Model]) -> None:
        """Have a model that is to be fitted wait for the loads and stops on its GPUs."""
        if not self._is_fitted(model):
            return
        gpus = self._gpus_of(model)
        changes = []
        for other in others:
            is_changing = other.state in (STARTING, STOPPING) and not self._is_fitted(other)
            if is_changing and other.work and gpus & self._gpus_of(other):
                changes.append(other.work)
        await wait_for_all(*changes)
        until = monotonic() + _SECONDS_UNTIL_IT_HAS_LOOKED
        self._steady_until[model.id] = dict.fromkeys(gpus, until)

    def note_no_fitting(self, model: Model) -> None:
        """Let neighbours stop at once, as a model starts with a fit that is known already."""
        self._steady_until.pop(model.id, None)

    async def before_stop(self, model: Model) -> None:
        """Have a model keep its memory until each engine that has just started has looked."""
        if self._is_fitted(model):
            return
        gpus = self._gpus_of(model)
        times = [by_gpu.get(gpu, 0) for by_gpu in self._steady_until.values() for gpu in gpus]
        until = max(times, default=0)
        if until > monotonic():
            await asyncio.sleep(until - monotonic())

    def _is_fitted(self, model: Model) -> bool:
        return isinstance(self._planner.placed.get(model.id), Offload)

    def _gpus_of(self, model: Model) -> set[str]:
        return set(self._planner.budget.gpus_in(self._planner.placed.get(model.id, {})))
