"""Dry runs in the background, so that a request seldom waits for one."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from proxy.config import ModelSpec
from proxy.core.tasks import Tasks, wait_for_all
from proxy.engines.llama_cpp.dry_runs import TIMEOUT, DryRunner, Freshness, NoAnswer
from proxy.machine import disk
from proxy.memory.budget import SizedBudget
from proxy.memory.gpu_use import may_be_divided
from proxy.memory.planner import Planner
from proxy.memory.sizing import Sizing, size_model

log = logging.getLogger("swapyard")

_MOST_TRIES = 3
_MOST_SIZED_AHEAD = 64
"""If more models than this lack a size, each waits until it is asked for.

Of a whole store of models, most never are.
"""
_MOST_AWAITED = 16
"""A list of models waits for at most so many dry runs, and gives estimates for the others."""
_POLL_SECONDS = 0.02
_MOST_AT_ONCE = 2
_LONGEST_TURN_SECONDS = 5.0


def can_be_sized(planner: Planner, model: str) -> bool:
    """Whether a model's engine can make a dry run, and no `memory` setting makes that needless."""
    return model in planner.budget.machine.listings and not planner.specs[model].settings.memory


def _may_leave_a_gpu(planner: Planner, model: str) -> bool:
    """Whether a model is divided, or its engine would divide it if its GPU were too full."""
    if not planner.budget.machine.listings[model]:
        return False
    return planner.specs[model].backend.fit_margin is not None or may_be_divided(planner, model)


class Sizer:
    """Makes the dry runs of the models that have no size yet, and tells the planner the results."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self.decides_swaps = True
        """Whether a load has to wait for its model's size."""
        self._dry_runner = DryRunner()
        self._pending: list[str] = []
        """The models that are still to be sized. Only a new config replaces this list."""
        self._failures: Counter[str] = Counter()
        self._has_work = asyncio.Event()
        self._tasks = Tasks()
        self._under_way: dict[str, asyncio.Task[None]] = {}
        self._turns = asyncio.Semaphore(_MOST_AT_ONCE)

    def start_anew(self, planner: Planner, *, decides_swaps: bool) -> None:
        """Queue each model of a planner's new config that has no size, and forget failures.

        A planner that only tells where models run needs just those that may be partly on the CPU.
        """
        self._planner = planner
        unsized = [model for model in planner.specs if model not in planner.sizings]
        self._pending = [model for model in unsized if can_be_sized(planner, model)]
        self.decides_swaps = decides_swaps
        if not decides_swaps:
            self._pending = [model for model in self._pending if _may_leave_a_gpu(planner, model)]
        self._failures.clear()
        self._has_work.set()

    def in_doubt(self) -> list[str]:
        """List a few of the queued models, of which only a dry run tells where they will run."""
        divided = [model for model in self._pending if may_be_divided(self._planner, model)]
        return divided[:_MOST_AWAITED]

    def retry_failures(self) -> None:
        """Queue the failed dry runs again, as a GPU may have been full or the weights missing."""
        for model, failures in self._failures.items():
            if failures < _MOST_TRIES and model not in self._pending:
                self._pending.append(model)
        self._has_work.set()

    async def wait_for(self, model: str) -> None:
        """Begin a model's first dry run, unless that has begun, and return when it is over."""
        while model in self._pending and model not in self._failures:
            await wait_for_all(self._begin(model))

    async def run(self, is_loading: Callable[[], bool]) -> None:
        """Size the queued models one after another, until this task is cancelled.

        A dry run takes a little of the GPU, so one that nobody waits for keeps out of a load's way.
        """
        try:
            while True:
                await self._has_work.wait()
                waiting = [model for model in self._pending if model not in self._under_way]
                if not waiting or len(waiting) > _MOST_SIZED_AHEAD:
                    self._has_work.clear()
                elif is_loading():
                    await asyncio.sleep(_POLL_SECONDS)
                else:
                    await asyncio.wait([self._begin(waiting[0])], timeout=TIMEOUT)
        finally:
            await self._tasks.close()
            await asyncio.to_thread(self._dry_runner.close)

    def _begin(self, model: str) -> asyncio.Task[None]:
        """Give the task that sizes a model, and start one if there is none."""
        if model not in self._under_way:
            self._under_way[model] = self._tasks.spawn(self._size_and_record(model))
        return self._under_way[model]

    async def _size_and_record(self, model: str) -> None:
        """Size a queued model, and record the outcome unless the config has changed meanwhile."""
        pending = self._pending
        sizing = None
        try:
            if model in pending:  # A reload may have come before this task began.
                sizing = await self._size_in_turn(self._planner.specs[model], self._planner.budget)
        finally:
            del self._under_way[model]
            self._has_work.set()
            is_same_config = pending is self._pending
            if is_same_config and model in pending:
                pending.remove(model)
                self._record(model, sizing)

    async def _size_in_turn(self, spec: ModelSpec, budget: SizedBudget) -> Sizing | None:
        """Size a model once few enough other dry runs are under way.

        One that takes long gives up its turn and runs on, as its disk may have hung.
        """
        async with self._turns:
            task = self._tasks.spawn(self._size_or_warn(spec, budget))
            await asyncio.wait([task], timeout=_LONGEST_TURN_SECONDS)
        return await task

    async def _size_or_warn(self, spec: ModelSpec, budget: SizedBudget) -> Sizing | None:
        """Size a model in a thread. A failure gives None, and only a model's first is logged."""
        try:
            return await disk.run(size_model, spec, budget, self._dry_runner)
        except NoAnswer as error:
            if not self._failures[spec.id]:
                log.warning("%s: a dry run gave no figure: %s", spec.id, spec.redact(str(error)))
            return None

    def _record(self, model: str, sizing: Sizing | None) -> None:
        """Pass a model's size to the planner, or count a failure if there is none."""
        if sizing:
            self._failures.pop(model, None)
            self._planner.see_sizing(model, sizing)
        else:
            self._failures[model] += 1


def refine_estimates(planner: Planner) -> None:
    """Give a planner the remembered dry runs, and a few new ones where a GPU may be too small.

    It blocks.
    """
    models = [model for model in planner.specs if can_be_sized(planner, model)]
    _size_quietly(planner, models, Freshness.REMEMBERED_ONLY)
    in_doubt = [model for model in models if may_be_divided(planner, model)]
    if in_doubt:
        # The smallest models matter too, as a large one leaves room for them.
        by_size = sorted(models, key=planner.budget.weights.__getitem__)
        unsized = [
            each for each in dict.fromkeys(in_doubt + by_size) if each not in planner.sizings
        ]
        _size_quietly(planner, unsized[:_MOST_AWAITED], Freshness.REMEMBERED)


def _size_quietly(planner: Planner, models: list[str], freshness: Freshness) -> None:
    with DryRunner(freshness) as dry_runner:
        for model in models:
            with suppress(NoAnswer):
                sizing = size_model(planner.specs[model], planner.budget, dry_runner)
                planner.see_sizing(model, sizing)
