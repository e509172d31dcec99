"""A fake `Effects`, in which the test decides when anything finishes."""

import math
from collections import Counter

from schedulers import FifoScheduler, HandlerReq, ModelState, Settings
from swappers import GroupSwapper, Resident

STOPPED, STARTING = ModelState.STOPPED, ModelState.STARTING
READY, STOPPING = ModelState.READY, ModelState.STOPPING


class Caller:
    def __init__(self):
        self.left = False
        self.outcomes = []

    def cancelled(self):
        return self.left


class World:
    """It also asserts what a scheduler must never do to it."""

    def __init__(self, swapper=None, *, kind=FifoScheduler, limits=None, models="abcd", **settings):
        self.time = 0.0
        self.timer = math.inf
        self.states = dict.fromkeys(models, STOPPED)
        self.limits = limits or {}
        self.swaps = {}
        self.loads = []
        self.holding = set()
        """The models whose process exists, stopping or not."""
        self.serving = []
        self.in_flight = Counter()
        self.last_used = {}
        self.swapper = swapper or GroupSwapper()
        self.scheduler = kind(self, self.swapper, Settings(set(models), **settings))

    # Effects

    def now(self):
        return self.time

    def set_timer(self, when):
        self.timer = min(self.timer, when)

    def state(self, model):
        return self.states[model]

    def capacity(self, model):
        return self.limits.get(model, math.inf)

    def resident(self):
        return {
            model: Resident(
                idle_for=self.time - self.last_used.get(model, self.time),
                busy=self.in_flight[model] > 0 or model in self.swaps,
            )
            for model, state in self.states.items()
            if state is not STOPPED
        }

    def start_swap(self, model, evict):
        callers = [req for req in self.scheduler.board.joined if req.model == model]
        assert any(not req.abandoned for req in callers), "a load for callers who have left"
        assert model not in self.swaps
        assert self.states[model] in (STOPPED, READY)
        for victim in evict:
            assert self.states[victim] is READY
            assert not self.resident()[victim].busy, "a busy model is evicted"
            self.states[victim] = STOPPING
        if self.states[model] is STOPPED:
            self.states[model] = STARTING
            self.loads.append(model)
        self.swaps[model] = set(evict)
        self._launch_those_with_room()

    def _launch_those_with_room(self):
        for model, awaited in self.swaps.items():
            if not awaited and model not in self.holding:
                beside = {m: r for m, r in self.resident().items() if m in self.holding}
                # A modest model that began later may have got in first; that is its right.
                allowed = set(self.loads[len(self.loads) - self.loads[::-1].index(model) :])
                conflicts = set(self.swapper.eviction_for(model, beside))
                assert conflicts <= allowed, "the swapper's rule is broken"
                self.holding.add(model)

    def stop(self, model, reason):
        if self.states[model] is not STOPPED:
            self.states[model] = STOPPING
            self.swaps.pop(model, None)

    def grant_serve(self, req):
        assert self.states[req.model] is READY
        assert self.in_flight[req.model] < self.capacity(req.model)
        if req.abandoned:
            return False
        req.answer.outcomes.append("served")
        self.serving.append(req)
        self.in_flight[req.model] += 1
        return True

    def grant_error(self, req, refusal):
        req.answer.outcomes.append(refusal)

    # What the test makes happen

    def ask(self, model, **fields):
        req = HandlerReq(model, self.time, Caller(), **fields)
        self.time += 1e-6
        self.decision = self.scheduler.on_request(req)
        return req

    def leave(self, req):
        req.answer.left = True
        self.scheduler.on_cancel(req)

    def finish(self, req):
        self.serving.remove(req)
        self.in_flight[req.model] -= 1
        self.last_used[req.model] = self.time
        self.scheduler.on_serve_done(req)

    def stopped(self, model):
        self.states[model] = STOPPED
        for victims in self.swaps.values():
            victims.discard(model)
        self.holding.discard(model)
        self._launch_those_with_room()
        self.scheduler.on_stopped(model)

    def loaded(self, model, failure=None):
        for victim in sorted(self.swaps[model]):
            self.stopped(victim)
        del self.swaps[model]
        self.states[model] = STOPPING if failure else READY
        self.last_used[model] = self.time
        self.scheduler.on_swap_done(model, failure)

    def crash(self, model):
        self.stop(model, "crash")
        self.scheduler.on_timer()

    def wait(self, seconds):
        end = self.time + seconds
        while self.timer <= end:
            self.time, self.timer = max(self.time, self.timer), math.inf
            self.scheduler.on_timer()
        self.time = end

    def serve(self, model, **fields):
        """A request that is running, after whatever swap it took."""
        req = self.ask(model, **fields)
        if model in self.swaps:
            self.loaded(model)
        assert req in self.serving
        return req

    def run_out(self):
        """Let everything finish, with no new requests."""
        while True:
            stopping = [model for model, state in self.states.items() if state is STOPPING]
            if self.serving:
                self.finish(self.serving[0])
            elif stopping:
                self.stopped(stopping[0])
            elif self.swaps:
                self.loaded(next(iter(self.swaps)))
            elif self.timer < math.inf:
                self.wait(max(self.timer - self.time, 0) + 1e-6)
            else:
                return


def refusal(req):
    (outcome,) = req.answer.outcomes
    return outcome
