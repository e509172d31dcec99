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
        scheduler_class: type[Scheduler],
        swapper: Swapper,
        settings: Settings,
        slots: Mapping[str, float],
    ) -> None:
        """Build a scheduler on this `Effects`. A model that `slots` lacks has no limit."""
        self.time = 0.0
        self.timer = math.inf
        """When the scheduler's `on_timer` is next due."""
        self.loads: list[str] = []
        """The model of each load so far, in order."""
        self.in_flight: Counter[str] = Counter()
        self.scheduler = scheduler_class(self, swapper, settings)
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
        return {
            model: self._record(model)
            for model in self._lifecycle.phases
            if self.state(model) is not ModelState.SLEEPING
        }

    def start_swap(self, model: str, evict: Collection[str]) -> None:
        for victim in evict:
            self.stop(victim, StopReason.SWAP)
        if self.state(model) is ModelState.STARTING:
            self.loads.append(model)

    def stop(self, model: str, reason: str) -> None:
        self._lifecycle.stop(model, reason)

    def grant_serve(self, req: HandlerReq) -> bool:
        if req.abandoned:
            return False
        self.in_flight[req.model] += 1
        return True

    def grant_error(self, req: HandlerReq, refusal: Refusal) -> None:
        pass

    # What its owner makes happen

    def finish(self, req: HandlerReq) -> None:
        """End a request that is being served."""
        self.in_flight[req.model] -= 1
        self._last_used[req.model] = self.time
        self.scheduler.on_serve_done(req)

    def stopped(self, model: str) -> None:
        """End the stop of a model."""
        self._lifecycle.apply(model, Event.GONE)
        self.scheduler.on_stopped(model)

    def loaded(self, model: str, failure: str | None = None) -> None:
        """End the swap to a model. What it evicts stops first, unless it has already."""
        for victim in sorted(self._lifecycle.swaps[model].awaited):
            self.stopped(victim)
        self._last_used[model] = self.time
        self.scheduler.on_swap_done(model, failure)

    def wait(self, seconds: float) -> None:
        """Let time pass, and fire the scheduler's timer whenever it is due."""
        end = self.time + seconds
        while self.timer <= end:
            self.time = max(self.time, self.timer)
            self.timer = math.inf
            self.scheduler.on_timer()
        self.time = end

    def _record(self, model: str) -> Resident:
        """Describe one model for a swapper."""
        return Resident(self._idle_for(model), busy=self.scheduler.board.is_in_demand(model))

    def _idle_for(self, model: str) -> float:
        return self.time - self._last_used.get(model, self.time)


class Simulation(SimulatedEffects):
    """An `Effects` in which loads and answers take set times, which `run` lets pass."""

    def __init__(
        self,
        scheduler_class: type[Scheduler],
        swapper: Swapper,
        settings: Settings,
        slots: Mapping[str, float],
        load_times: Mapping[str, float],
    ) -> None:
        super().__init__(scheduler_class, swapper, settings, slots)
        self.waits: list[float] = []
        """How long each request that was served had waited."""
        self.refused = 0
        self.ttls: Mapping[str, float] = {}
        self.worth: Callable[[str], float] | None = None
        """What keeping a model is worth under another policy. It replaces demand and load time."""
        self._load_times = load_times
        self._placements: dict[str, Memory] = {}
        self._agenda: list[tuple[float, int, Action]] = []
        self._order = itertools.count()
        self._work: dict[HandlerReq, tuple[float, Action | None]] = {}
        """For each waiting request, how long its answer will take, and what follows that."""

    def at(self, when: float, action: Action) -> None:
        """Have `run` call `action` at that simulated time."""
        heapq.heappush(self._agenda, (when, next(self._order), action))

    def request(self, model: str, seconds: float, then: Action | None = None, **more: Any) -> None:
        """Send a request now, whose answer takes `seconds`. `then` is called after the answer."""
        req = HandlerReq(model, self.time, **more)
        self._work[req] = (seconds, then)
        self.scheduler.on_request(req)

    def run(self) -> None:
        """Carry out all actions and timers in order of time, until none is left."""
        while self._agenda or self.timer < math.inf:
            due = self._agenda[0][0] if self._agenda else math.inf
            if self.timer < due:
                self.wait(max(self.timer - self.time, 0) + 1e-6)
            else:
                self.time = max(self.time, due)
                _, _, action = heapq.heappop(self._agenda)
                action()

    def start_swap(self, model: str, evict: Collection[str]) -> None:
        """Begin a swap, place its model, and have the swap end after the model's load time."""
        super().start_swap(model, evict)
        ready_at = self.time
        if self.state(model) is ModelState.STARTING:
            ready_at += self._load_times[model]
            swapper = self.scheduler.swapper
            if isinstance(swapper, BudgetSwapper):
                self._placements.pop(model, None)
                self._placements[model] = swapper.place(model, self.scheduler.staying())
        self.at(ready_at, partial(self._end_swap, model, self._lifecycle.swaps[model]))

    def stop(self, model: str, reason: str) -> None:
        if self._lifecycle.stop(model, reason):
            self.at(self.time, partial(self.stopped, model))

    def stopped(self, model: str) -> None:
        """End a model's stop, unless the load that waited for it has done so already."""
        if self.state(model) is ModelState.STOPPING:
            super().stopped(model)

    def finish(self, req: HandlerReq) -> None:
        super().finish(req)
        self._watch_ttl(req.model)

    def grant_serve(self, req: HandlerReq) -> bool:
        """Note how long the request waited, and have its answer end after its set time."""
        seconds, then = self._work.pop(req)
        self.waits.append(self.time - req.arrival)
        self.at(self.time + seconds, partial(self.finish, req))
        if then:
            self.at(self.time + seconds, then)
        return super().grant_serve(req)

    def grant_error(self, req: HandlerReq, refusal: Refusal) -> None:
        del self._work[req]
        self.refused += 1

    def _end_swap(self, model: str, swap: Swap) -> None:
        """Make the swap's model ready, unless that swap has been called off."""
        if self._lifecycle.swaps.get(model) is swap:
            self.loaded(model)
            self._watch_ttl(model)

    def _watch_ttl(self, model: str) -> None:
        """Have a model unloaded after its ttl, unless it is used before then."""
        if ttl := self.ttls.get(model):
            self.at(self.time + ttl, partial(self._unload_if_unused, model, self._last_used[model]))

    def _unload_if_unused(self, model: str, last_used: float) -> None:
        is_idle = self.state(model) is ModelState.READY and not self.scheduler.board.busy(model)
        if is_idle and self._last_used[model] == last_used:
            self.scheduler.on_unload(model, StopReason.TTL, drain=False)

    def _record(self, model: str) -> Resident:
        """Describe one model for a swapper, with its demand, load time and placement."""
        board = self.scheduler.board
        if self.worth:
            load_time = 1.0
            demand = self.worth(model)
        else:
            load_time = self._load_times[model]
            demand = board.demand_for(model, self.time)
        return Resident(
            idle_for=self._idle_for(model),
            load_time=load_time,
            memory=self._placements.get(model, {}),
            busy=board.is_in_demand(model),
            demand=demand,
        )
