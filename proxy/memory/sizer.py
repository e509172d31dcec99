"""Dry runs in the background, so that a request seldom waits for one."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable

from proxy.config import ModelSpec
from proxy.core.tasks import Tasks, finish
from proxy.engines.llama_cpp.dry_runs import TIMEOUT, DryRunner, NoAnswer
from proxy.machine import disk
from proxy.memory.budget import SizedBudget
from proxy.memory.planner import Planner
from proxy.memory.sizing import Sizing, size

log = logging.getLogger("swapyard")

_TRIES = 3
_MOST_UNWANTED = 64
"""Of a whole store of models, most are never asked for."""
_POLL = 0.02
_AT_ONCE = 2
_LONGEST_TURN = 5.0


def can_be_sized(planner: Planner, model: str) -> bool:
    return model in planner.budget.machine.listings and not planner.specs[model].settings.memory


class Sizer:
    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._dry_runner = DryRunner()
        self._pending: list[str] = []
        self._failures: Counter[str] = Counter()
        self._has_work = asyncio.Event()
        self._tasks = Tasks()
        self._under_way: dict[str, asyncio.Task[None]] = {}
        self._places = asyncio.Semaphore(_AT_ONCE)

    def start_anew(self) -> None:
        planner = self._planner
        unsized = (model for model in planner.specs if model not in planner.sizings)
        self._pending = [model for model in unsized if can_be_sized(planner, model)]
        self._failures.clear()
        self._has_work.set()

    def try_again(self) -> None:
        """A GPU may have been full, or the weights not yet downloaded."""
        self._pending += [
            m for m, n in self._failures.items() if n < _TRIES and m not in self._pending
        ]
        self._has_work.set()

    async def wait_for(self, model: str) -> None:
        """Begins its first dry run, unless that has begun, and returns when it is over."""
        while model in self._pending and model not in self._failures:
            await finish(self._begin(model))

    async def run(self, is_loading: Callable[[], bool]) -> None:
        """A dry run takes a little of the GPU, so an unwanted one keeps out of a load's way."""
        try:
            while await self._has_work.wait():
                waiting = [model for model in self._pending if model not in self._under_way]
                if not 0 < len(waiting) <= _MOST_UNWANTED:
                    self._has_work.clear()
                elif is_loading():
                    await asyncio.sleep(_POLL)
                else:
                    await asyncio.wait([self._begin(waiting[0])], timeout=TIMEOUT)
        finally:
            await self._tasks.close()
            await asyncio.to_thread(self._dry_runner.close)

    def _begin(self, model: str) -> asyncio.Task[None]:
        if model not in self._under_way:
            self._under_way[model] = self._tasks.spawn(self._size(model))
        return self._under_way[model]

    async def _size(self, model: str) -> None:
        pending, sizing = self._pending, None
        try:
            if model in pending:  # Or a reload came before this task began.
                sizing = await self._dry_run(self._planner.specs[model], self._planner.budget)
        finally:
            del self._under_way[model]
            self._has_work.set()
            if pending is self._pending and model in pending:
                pending.remove(model)
                self._note(model, sizing)

    async def _dry_run(self, spec: ModelSpec, budget: SizedBudget) -> Sizing | None:
        """One that takes long gives up its place, as its disk may have hung."""
        async with self._places:
            work = self._tasks.spawn(self._ask(spec, budget))
            await asyncio.wait([work], timeout=_LONGEST_TURN)
        return await work

    async def _ask(self, spec: ModelSpec, budget: SizedBudget) -> Sizing | None:
        try:
            return await disk.run(size, spec, budget, self._dry_runner)
        except NoAnswer as error:
            if not self._failures[spec.id]:
                log.warning("%s: a dry run gave no figure: %s", spec.id, spec.redact(str(error)))
            return None

    def _note(self, model: str, sizing: Sizing | None) -> None:
        if sizing:
            self._failures.pop(model, None)
            self._planner.see_sizing(model, sizing)
        else:
            self._failures[model] += 1
