"""The simulator, for tests that decide when anything finishes."""

import math
from dataclasses import replace
from types import SimpleNamespace

from proxy.router.simulator import SimulatedEffects
from schedulers import FifoScheduler, HandlerReq, ModelState, Settings
from schedulers.lifecycle import Event, Phase
from schedulers.room import Room
from swappers import GroupSwapper

STOPPED = ModelState.STOPPED
STARTING = ModelState.STARTING
READY = ModelState.READY
STOPPING = ModelState.STOPPING
SLEEPING = ModelState.SLEEPING


class Caller:
    """Stands for a request's client, and collects what that is told."""

    def __init__(self):
        self.left = False
        self.outcomes = []

    def cancelled(self):
        return self.left


class World(SimulatedEffects):
    """An `Effects` that asserts what a scheduler must never do, and checks the board each time."""

    def __init__(self, swapper=None, *, kind=FifoScheduler, limits=None, models="abcd", **settings):
        self.models = models
        self.swapper = swapper or GroupSwapper()
        self.swaps = {}
        self.holding = set()
        """The models whose process exists, stopping or not."""
        self.serving = []
        self.just_loaded = None
        self.stops = []
        """Each model that was told to stop, with the reason."""
        self.demand = {}
        """What swappers are told of a model, in place of what the scheduler has learnt."""
        self.sleepers = ()
        """These fall asleep when they are evicted."""
        self.checking = []
        self._checked = set()
        self.on_grant = lambda req: None
        self.on_swap = lambda model, evict: None
        self.on_stop = lambda: None
        super().__init__(kind, self.swapper, Settings(set(models), **settings), limits or {})

    @property
    def states(self):
        return {model: self.state(model) for model in self.models}

    def check_models(self):
        """From now on a stopped model is checked before its load, until `checked` is called."""
        self.scheduler.board.checks.start = self._start_check

    def give_room(self, model, **room):
        self.scheduler.board.rooms[model] = [Room(**room)]

    def _start_check(self, model):
        if model not in self.checking:
            self.checking.append(model)

    def _rooms_of(self, req):
        return self.scheduler.board.rooms.get(req.model, ())

    def _record(self, model):
        return replace(super()._record(model), demand=self.demand.get(model))

    # Effects

    def start_swap(self, model, evict):
        """Begin a swap, after asserting that it is wanted, was checked, and evicts nothing busy."""
        board = self.scheduler.board
        callers = [req for req in board.joined if req.model == model]
        is_wanted = any(not req.abandoned and req.may_swap for req in callers)
        assert is_wanted or board.is_guess(model), "a load for callers who have left"
        if board.checks.start and board.loading[model].is_cold:
            assert model in self._checked, "a load that was not checked"
            self._checked.remove(model)
        assert model not in self.swaps
        self.on_swap(model, evict)
        for victim in evict:
            assert self.state(victim) is READY
            assert not self.in_flight[victim] and victim not in self.swaps, (
                "a busy model is evicted"
            )
        super().start_swap(model, evict)
        self.swaps[model] = set(evict)
        self._launch_those_with_room()

    def _launch_those_with_room(self):
        """Give a process to each load whose victims have gone, and assert the swapper's rule."""
        for model, awaited in self.swaps.items():
            if not awaited and model not in self.holding:
                resident = self.resident()
                beside = {other: resident[other] for other in resident if other in self.holding}
                # A modest model that began later may have got in first; that is its right.
                loads_since = self.loads[::-1].index(model)
                allowed = set(self.loads[len(self.loads) - loads_since :])
                conflicts = set(self.swapper.eviction_for(model, beside))
                assert conflicts <= allowed, "the swapper's rule is broken"
                self.holding.add(model)

    def stop(self, model, reason):
        self.stops.append((model, reason))
        self.on_stop()
        super().stop(model, reason)
        self.swaps.pop(model, None)

    def grant_serve(self, req):
        assert self.state(req.model) is READY
        assert self.in_flight[req.model] < self.capacity(req.model)
        granted = super().grant_serve(req)
        if granted:
            self.on_grant(req)
            for room in self._rooms_of(req):
                assert room.fits(req), "an engine is overfilled"
                room.enter(req)
            req.answer.outcomes.append("served")
            self.serving.append(req)
        return granted

    def grant_error(self, req, refusal):
        req.answer.outcomes.append(refusal)

    # What the test makes happen

    def ask(self, model, **fields):
        """Send a new request, and keep what the scheduler made of it in `decision`."""
        req = HandlerReq(model, self.time, Caller(), **fields)
        self.time += 1e-6
        self.decision = self.scheduler.on_request(req)
        self.scheduler.validate()
        return req

    def leave(self, req):
        """Have a waiting request's client hang up."""
        req.answer.left = True
        self.scheduler.on_cancel(req)
        self.scheduler.validate()

    def finish(self, req):
        self.serving.remove(req)
        for room in self._rooms_of(req):
            room.leave(req)
        super().finish(req)
        self.scheduler.validate()

    def checked(self, model, refusal=None):
        """End a model's check. With `refusal`, it has failed."""
        self.checking.remove(model)
        self._checked.discard(model)
        if not refusal:
            self._checked.add(model)
        self.scheduler.on_checked(model, refusal)
        self.scheduler.validate()

    def stopped(self, model):
        """End a model's stop. One of `sleepers` falls asleep, if its reason allows that."""
        for victims in self.swaps.values():
            victims.discard(model)
        self.holding.discard(model)
        self._launch_those_with_room()
        if model in self.sleepers and self._lifecycle.phase(model) is Phase.YIELDING:
            self._lifecycle.apply(model, Event.SLEPT)
            self.scheduler.on_stopped(model)
        else:
            super().stopped(model)
        self.scheduler.validate()

    def loaded(self, model, failure=None):
        for victim in sorted(self.swaps[model]):
            self.stopped(victim)
        if model not in self.swaps:  # On hearing of a stop, the scheduler has called the load off.
            return
        del self.swaps[model]
        self._swap_ends(model, failure)
        self.just_loaded = model
        super().loaded(model, failure)
        self.just_loaded = None
        self.scheduler.validate()

    def _swap_ends(self, model, failure):
        """Let a subclass change its own states, just before the scheduler hears of the end."""

    def crash(self, model):
        self.stop(model, "crash")
        self.scheduler.on_timer()
        self.scheduler.validate()

    def serve(self, model, **fields):
        """Give a new request that is running, after whatever check and swap it took."""
        req = self.ask(model, **fields)
        if model in self.checking:
            self.checked(model)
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
            elif self.checking:
                self.checked(self.checking[0])
            elif stopping:
                self.stopped(stopping[0])
            elif self.swaps:
                self.loaded(next(iter(self.swaps)))
            elif self.timer < math.inf:
                self.wait(max(self.timer - self.time, 0) + 1e-6)
            else:
                return


class OwnStatesWorld(World):
    """An `Effects` as a plug-in's author may have written it: it knows nothing of the lifecycle."""

    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.own = {}
        self._lifecycle = SimpleNamespace(
            phases=self.own,
            swaps=self.scheduler.board.loading,
            state=lambda model: self.own.get(model, STOPPED),
            stop=self._mark_stopping,
            phase=lambda _: None,
            apply=lambda model, _: self.own.pop(model),
        )

    def _mark_stopping(self, model, reason):
        if model in self.own:
            self.own[model] = STOPPING

    def start_swap(self, model, evict):
        self.own.setdefault(model, STARTING)
        super().start_swap(model, evict)

    def _swap_ends(self, model, failure):
        self.own[model] = STOPPING if failure else READY


def refusal(req):
    """Give the one outcome of a request that was refused."""
    (outcome,) = req.answer.outcomes
    return outcome
