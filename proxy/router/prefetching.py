"""Which models' weights are read into the page cache, and when.

A model that is wanted is read at once, beside the drain, the stop and its own start. While all is
idle, the models that are likely to come next are read, which evicts no model.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from proxy.core.clock import monotonic
from proxy.core.numbers import MIB
from proxy.engines.model import READY, STARTING, Model
from proxy.engines.prefetch import files_to_read, prefetch
from proxy.machine.hardware.memory import RAM, free_ram
from proxy.router.router import Router
from schedulers.lifecycle import Transition
from schedulers.queue import rank

_TICK = 0.2
_TICK_WHILE_SOME_WAIT = 0.05
_QUIET_BEFORE_A_GUESS = 1.0
_LEAST_TIME_BETWEEN_GUESSES = 10.0
_MOST_TIME_BETWEEN_GUESSES = 120.0
_SHARE_OF_TIME_FOR_GUESSES = 0.01
_SHARE_OF_FREE_RAM = 0.8
_MOST_LIKELY_MODELS = 3
_SHARE_HELD_BY_A_MODEL_IN_RAM = 0.1
"""An engine that holds less than this share of its weights in RAM has copied them to a GPU."""
_MOST_HELD_WITHOUT_WEIGHTS = 256 * MIB
_LEAST_WEIGHTS = 16 * MIB
"""A smaller file in a command is more likely a script's settings."""


class Prefetcher:
    """Reads weights ahead, one model at a time."""

    def __init__(self, router: Router, *, guesses: bool) -> None:
        self._router = router
        self._board = router.board
        self._guesses = guesses
        self._has_news = asyncio.Event()
        self._read_up_to: Counter[str] = Counter()
        """So many of each model's bytes were read since a model last became ready."""
        self._transitions = 0
        self._guess_again_at = math.inf
        """Other programs push pages out unseen, so the likely models are read again then."""
        router.board.lifecycle.observers.append(self._on_transition)

    async def run(self) -> None:
        """Keep reading what is due, until this task is cancelled."""
        done_for = None
        last_wanted = None
        while True:
            await self._wait_for_news()
            wanted = self._first_wanted()
            if wanted and wanted != last_wanted:
                del self._read_up_to[wanted]  # What was read long ago may have been dropped since.
            last_wanted = wanted
            if not wanted and monotonic() >= self._guess_again_at:
                self._guess_again_at = math.inf
                self._read_up_to.clear()
                done_for = None
            situation = (wanted, self._transitions)
            if situation == done_for or not self._router.config.settings.prefetch:
                continue
            is_done = await self._read_wanted(wanted) if wanted else await self._read_likely()
            if is_done:
                done_for = situation

    async def _wait_for_news(self) -> None:
        """Wait for a transition, or a moment. Looking at the queue spares each request a call."""
        tick = _TICK_WHILE_SOME_WAIT if self._board.waiting else _TICK
        with suppress(TimeoutError):
            async with asyncio.timeout(tick):
                await self._has_news.wait()
        self._has_news.clear()

    def _on_transition(self, transition: Transition) -> None:
        """Look again at once, as another model may be wanted, or there may be more room."""
        if transition.new_state is READY:
            self._read_up_to.clear()  # Its load may have pushed the others out.
        self._has_news.set()
        self._transitions += 1

    def _first_wanted(self) -> str | None:
        """Name the model that is starting from nothing, or else the stopped one that is next."""
        router = self._router
        for model, swap in self._board.loading.items():
            if swap.is_cold and router.models[model].state is STARTING:
                return model
        queue = self._board.queue
        stopped = queue.models - router.active.keys()
        # A check that has not ended may hang on the very disk that we would read.
        heads = [
            queue.head(model) for model in stopped if model not in self._board.checks.under_way
        ]
        return min(heads, key=rank).model if heads else None

    def _is_idle(self) -> bool:
        board = self._board
        quiet_for = monotonic() - self._router.last_activity
        return not (board.open_requests or board.loading) and quiet_for >= _QUIET_BEFORE_A_GUESS

    async def _read_wanted(self, model: str) -> bool:
        """Read what fits of a model that is wanted, and say whether that was done."""

        def is_wanted() -> bool:
            return self._first_wanted() == model

        room = await self._free_ram() - sum((await self._weights_in_use()).values())
        return await self._read(model, room, is_wanted) is not None

    async def _read_likely(self) -> bool:
        """Read what fits of the likely next models, and say whether that was done.

        The weights in use are read first. That makes them the last that the system would drop.
        """
        if not (self._guesses and self._is_idle()):
            return False
        likely = self._likely_models()
        if not likely or await self._may_use_unknown_weights():
            return True
        began = monotonic()
        room = await self._free_ram()
        in_use = await self._weights_in_use()
        if sum(in_use.values()) >= room:
            return True
        for model in (*in_use, *likely):
            size = await self._read(model, room, self._is_idle)
            if size is None:
                return False
            room -= size
        pause = min((monotonic() - began) / _SHARE_OF_TIME_FOR_GUESSES, _MOST_TIME_BETWEEN_GUESSES)
        self._guess_again_at = monotonic() + max(pause, _LEAST_TIME_BETWEEN_GUESSES)
        return True

    async def _read(self, model: str, room: float, is_wanted: Callable[[], bool]) -> int | None:
        """Read as much of a model as `room` takes, and give that size, or None if interrupted."""
        if model not in self._router.models:  # A reload has taken it away meanwhile.
            return 0
        files = await files_to_read(self._router.models[model].spec)
        end = int(min(sum(files.values()), max(room, 0)))
        try:
            reached = await prefetch(files, self._read_up_to[model], end, is_wanted)
        except OSError:  # Its engine will say what is wrong with the file.
            return 0
        self._read_up_to[model] = reached
        return end if reached >= end else None

    def _likely_models(self) -> list[str]:
        """List the stopped models that have most often come next, and then those most in demand."""
        learnt = self._board.learnt
        now = monotonic()
        rates = {model: demand.rate(now) for model, demand in learnt.demand.items()}
        stopped = self._router.config.models.keys() - self._router.active.keys()
        candidates = [model for model in stopped if rates.get(model)]
        if not candidates:
            return []
        latest = max(learnt.demand, key=lambda model: learnt.demand[model].at)
        came_next = Counter(successor.model for successor in learnt.after[latest].seen)
        candidates.sort(key=lambda model: (came_next[model], rates[model]), reverse=True)
        return candidates[:_MOST_LIKELY_MODELS]

    async def _free_ram(self) -> float:
        return await asyncio.to_thread(free_ram) * _SHARE_OF_FREE_RAM

    async def _weights_in_use(self) -> dict[str, int]:
        """Give the size of the weights that each running model reads from the page cache.

        The system counts those as free, and we must not push them out.
        """
        in_use = {}
        for model in self._running_here():
            size = sum((await files_to_read(model.pool.spec)).values())
            if self._works_from_ram(model, size):
                in_use[model.id] = size
        return in_use

    async def _may_use_unknown_weights(self) -> bool:
        """Whether a running model holds much RAM and names no weights that we could spare."""
        for model in self._running_here():
            spec = model.pool.spec
            named = sum((await files_to_read(spec)).values())
            if spec.backend.uses_the_page_cache and named < _LEAST_WEIGHTS:
                await self._router.memory.measure(model, always=True)
                if self._ram_held_by(model) > _MOST_HELD_WITHOUT_WEIGHTS:
                    return True
        return False

    def _running_here(self) -> list[Model]:
        ready = [model for model in self._router.active.values() if model.state is READY]
        return [model for model in ready if not model.pool.spec.settings.ray]

    def _ram_held_by(self, model: Model) -> float:
        return self._router.memory.holding.get(model.id, {}).get(RAM, 0)

    def _works_from_ram(self, model: Model, size: int) -> bool:
        held = self._ram_held_by(model)
        is_all_on_gpus = self._router.memory.gpu_part(model.id) == 1
        return not (is_all_on_gpus and held and held < size * _SHARE_HELD_BY_A_MODEL_IN_RAM)
