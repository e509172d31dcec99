"""Dry runs in the background, so that a request seldom waits for one."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable

from proxy.memory.asking import Asker, NoAnswer
from proxy.memory.planner import Planner
from proxy.memory.sizing import size

log = logging.getLogger("swapyard")

_TRIES = 3
_MOST_UNWANTED = 64
"""Of a whole store of models, most are never asked for."""
_POLL = 0.02


def can_be_sized(planner: Planner, model: str) -> bool:
    return model in planner.budget.machine.listings and not planner.specs[model].settings.memory


class Sizer:
    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._asker = Asker()
        self._pending: list[str] = []
        self._wanted: Counter[str] = Counter()
        self._failures: Counter[str] = Counter()
        self._has_work = asyncio.Event()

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
        """Moves its first dry run to the front, and returns when that is over."""
        self._wanted += {model: 1}
        self._has_work.set()
        try:
            while model in self._pending and model not in self._failures:
                await asyncio.sleep(_POLL)
        finally:
            self._wanted -= {model: 1}

    async def run(self, is_loading: Callable[[], bool]) -> None:
        """A dry run takes a little of the GPU, so an unwanted one keeps out of a load's way."""
        try:
            while await self._has_work.wait():
                if not self._pending:
                    self._has_work.clear()
                elif wanted := [model for model in self._pending if model in self._wanted]:
                    await self._size(wanted[0])
                elif len(self._pending) > _MOST_UNWANTED:
                    self._has_work.clear()
                elif is_loading():
                    await asyncio.sleep(_POLL)
                else:
                    await self._size(self._pending[0])
        finally:
            await asyncio.to_thread(self._asker.close)

    async def _size(self, model: str) -> None:
        planner, pending = self._planner, self._pending
        spec, sizing = planner.specs[model], None
        try:
            sizing = await asyncio.to_thread(size, spec, planner.budget, self._asker)
        except NoAnswer as error:
            if not self._failures[model]:
                log.warning("%s: a dry run gave no figure: %s", model, spec.redact(str(error)))
        if pending is self._pending:  # Or a reload came meanwhile.
            pending.remove(model)
            if sizing:
                self._failures.pop(model, None)
                planner.see_sizing(model, sizing)
            else:
                self._failures[model] += 1
