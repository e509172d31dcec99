"""The real schedulers and swappers, on engines that exist only as numbers and in simulated time."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

from schedulers import HandlerReq, ModelState, Refusal, Scheduler, Settings
from schedulers.lifecycle import Event, Swap
from schedulers.stop_reasons import StopReason
from swappers import BudgetSwapper, Resident, Running, Swapper
from swappers.budget import Memory

Action = Callable[[], None]


class SimulatedEffects:
    """An `Effects` in which nothing finishes until its owner says so."""

    def __init__(
        self,
        kind: type[Scheduler],
        swapper: Swapper,
        settings: Settings,
        slots: Mapping[str, float],
    ) -> None:
        """A model that `slots` lacks has no limit."""
        self.time = 0.0
        self.timer = math.inf
        self.loads: list[str] = []
        self.in_flight: Counter[str] = Counter()
        self.scheduler = kind(self, swapper, settings)
        self._slots = slots
        self._last_used: dict[str, float] = {}
        self._lifecycle = self.scheduler.board.lifecycle

    # Effects

    def now(self) -> float:
        return self.time

    def set_timer(self, when: float) -> None:
        self.timer = min(self.timer, when)

    def state(self, model: str) -> ModelState:
        return self._lifecycle.state(model)

    def capacity(self, model: str) -> float:
        return self._slots.get(model, math.inf)

    def resident(self) -> Running:
        awake = (m for m in self._lifecycle.phases if self.state(m) is not ModelState.SLEEPING)
        return {model: self._record(model) for model in awake}

    def start_swap(self, model: str, evict: Collection[str]) -> None:
        for victim in evict:
            self.stop(victim, StopReason.SWAP)
        if self.state(model) is ModelState.STARTING:
            self.loads.append(model)

    def stop(self, model: str, reason: str) -> None:
        self._lifecycle.stop(model, reason)

    def grant_serve(self, req: HandlerReq) -> bool:
        self.in_flight[req.model] += not req.abandoned
        return not req.abandoned

    def grant_error(self, req: HandlerReq, refusal: Refusal) -> None:
        pass

    # What its owner makes happen

    def finish(self, req: HandlerReq) -> None:
        self.in_flight[req.model] -= 1
        self._last_used[req.model] = self.time
        self.scheduler.on_serve_done(req)

    def stopped(self, model: str) -> None:
        self._lifecycle.apply(model, Event.GONE)
        self.scheduler.on_stopped(model)

    def loaded(self, model: str, failure: str | None = None) -> None:
        """What the swap evicts stops first, unless it has already."""
        for victim in sorted(self._lifecycle.swaps[model].awaited):
            self.stopped(victim)
        self._last_used[model] = self.time
        self.scheduler.on_swap_done(model, failure)

    def wait(self, seconds: float) -> None:
        end = self.time + seconds
        while self.timer <= end:
            self.time, self.timer = max(self.time, self.timer), math.inf
            self.scheduler.on_timer()
        self.time = end

    def _record(self, model: str) -> Resident:
        return Resident(self._idle_for(model), busy=self.scheduler.board.is_in_demand(model))

    def _idle_for(self, model: str) -> float:
        return self.time - self._last_used.get(model, self.time)


class Simulation(SimulatedEffects):
    """Loads and answers take set times, and `run` lets them pass."""

    def __init__(
        self,
        kind: type[Scheduler],
        swapper: Swapper,
        settings: Settings,
        slots: Mapping[str, float],
        load_times: Mapping[str, float],
    ) -> None:
        super().__init__(kind, swapper, settings, slots)
        self.waits: list[float] = []
        """Of each request that was served."""
        self.refused = 0
        self.ttls: Mapping[str, float] = {}
        self.worth: Callable[[str], float] | None = None
        """In place of the learnt demand and the load time, for a policy to compare with."""
        self._load_times = load_times
        self._places: dict[str, Memory] = {}
        self._agenda: list[tuple[float, int, Action]] = []
        self._order = itertools.count()
        self._work: dict[HandlerReq, tuple[float, Action | None]] = {}

    def at(self, when: float, action: Action) -> None:
        heapq.heappush(self._agenda, (when, next(self._order), action))

    def request(self, model: str, seconds: float, then: Action | None = None, **more: Any) -> None:
        """It arrives now, and its answer takes `seconds`. `then` follows the answer."""
        req = HandlerReq(model, self.time, **more)
        self._work[req] = seconds, then
        self.scheduler.on_request(req)

    def run(self) -> None:
        while self._agenda or self.timer < math.inf:
            due = self._agenda[0][0] if self._agenda else math.inf
            if self.timer < due:
                self.wait(max(self.timer - self.time, 0) + 1e-6)
            else:
                self.time = max(self.time, due)
                heapq.heappop(self._agenda)[2]()

    def start_swap(self, model: str, evict: Collection[str]) -> None:
        super().start_swap(model, evict)
        loads, swapper = self.state(model) is ModelState.STARTING, self.scheduler.swapper
        if loads and isinstance(swapper, BudgetSwapper):
            self._places.pop(model, None)
            self._places[model] = swapper.place(model, self.scheduler.staying())
        swap = self._lifecycle.swaps[model]
        self.at(self.time + loads * self._load_times[model], partial(self._load_ends, model, swap))

    def stop(self, model: str, reason: str) -> None:
        if self._lifecycle.stop(model, reason):
            self.at(self.time, partial(self.stopped, model))

    def stopped(self, model: str) -> None:
        if self.state(model) is ModelState.STOPPING:
            super().stopped(model)

    def finish(self, req: HandlerReq) -> None:
        super().finish(req)
        self._watch_ttl(req.model)

    def grant_serve(self, req: HandlerReq) -> bool:
        seconds, then = self._work.pop(req)
        self.waits.append(self.time - req.arrival)
        self.at(self.time + seconds, partial(self.finish, req))
        if then:
            self.at(self.time + seconds, then)
        return super().grant_serve(req)

    def grant_error(self, req: HandlerReq, refusal: Refusal) -> None:
        del self._work[req]
        self.refused += 1

    def _load_ends(self, model: str, swap: Swap) -> None:
        if self._lifecycle.swaps.get(model) is swap:  # Or it was called off.
            self.loaded(model)
            self._watch_ttl(model)

    def _watch_ttl(self, model: str) -> None:
        def expire(last_used: float) -> None:
            is_idle = self.state(model) is ModelState.READY and not self.scheduler.board.busy(model)
            if is_idle and self._last_used[model] == last_used:
                self.scheduler.on_unload(model, StopReason.TTL, drain=False)

        if ttl := self.ttls.get(model):
            self.at(self.time + ttl, partial(expire, self._last_used[model]))

    def _record(self, model: str) -> Resident:
        board = self.scheduler.board
        if self.worth:
            load_time, demand = 1.0, self.worth(model)
        else:
            load_time = self._load_times[model]
            demand = board.demand_for(model, self.time)
        place = self._places.get(model, {})
        return Resident(
            self._idle_for(model), load_time, place, board.is_in_demand(model), 0, demand
        )
