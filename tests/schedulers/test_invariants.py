"""Any order of events, against the rules that every scheduler must keep.

`World` asserts those about single effects: no busy model is evicted, the swapper's rule holds, no
engine is overfilled, and no load starts unchecked or for a caller who has left.
"""

import sys
from collections import defaultdict

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from proxy.config.routing import SCHEDULERS
from schedulers import BACKGROUND, FifoScheduler, Refusal, RefusalKind
from schedulers.contract import Size
from schedulers.successions import Next
from swappers import BudgetSwapper, Group, GroupSwapper
from tests.support.matrices import matrix
from tests.support.world import READY, STOPPING, OwnStatesWorld, World

NAMES = "abcd"
MODELS = st.sampled_from(NAMES)
PICK = st.integers(0, 100)
DEMANDS = st.fixed_dictionaries(dict.fromkeys(NAMES, st.integers(0, 3)))
REQUEST_SIZES = st.sampled_from([None, Size(10, 10), Size(10, None), Size(60, 10)])
MISSING_FILE = Refusal(RefusalKind.START_FAILED, "its file is missing")
STEP, ANSWER = 1, 3
"""In a siege, the seconds that a check, a stop or a load takes, and those of an answer."""


class Budget(BudgetSwapper):
    def __init__(self, pinned="", **sizes):
        super().__init__({"gpu": 10}, lambda model: [{"gpu": sizes[model]}], pinned)
        self.pinned = set(pinned)


BUDGETS = [
    Budget(a=6, b=4, c=4, d=2),
    Budget(a=4, b=4, c=4, d=4),
    Budget(a=3, b=3, c=3, d=6),
    Budget(a=4, b=4, c=4, d=2, pinned="d"),
]
SYMMETRIC = [GroupSwapper(), matrix(s="(a | b) & (c | d)"), matrix({"b": 3}, s="a & b", t="b & c")]
LOPSIDED = GroupSwapper([Group("x", "ab", swap=False), Group("y", "c", exclusive=False)])


def pick(items, index):
    items = list(items)
    return items[index % len(items)]


class Events(RuleBasedStateMachine):
    kinds, swappers = tuple(SCHEDULERS.values()), (*BUDGETS, *SYMMETRIC, LOPSIDED)
    world = None

    @initialize(
        kind=PICK,
        swapper=PICK,
        effects=st.sampled_from([World, OwnStatesWorld]),
        limits=st.dictionaries(MODELS, st.integers(1, 2)),
        sleepers=st.sets(MODELS),
        sharing=st.sets(MODELS, max_size=2),
        checks=st.booleans(),
        options=st.fixed_dictionaries(
            {
                "max_hold": st.sampled_from([0, 5]),
                "max_queue": st.sampled_from([0, 0, 3]),
                "queue_timeout": st.sampled_from([0, 0, 8]),
                "max_per_client": st.sampled_from([0, 0, 3]),
                "reject_above": st.sampled_from([{}, {"a": 2}]),
            }
        ),
    )
    def begin(self, kind, swapper, effects, limits, sleepers, sharing, checks, options):
        swapper, kind = pick(self.swappers, swapper), pick(self.kinds, kind)
        self.world = world = effects(swapper, kind=kind, limits=limits, load_ahead=True, **options)
        world.on_grant, world.on_swap = self.check_grant, self.check_swap
        world.on_stop = lambda: self.late.clear()
        world.sleepers = sleepers
        if checks:
            world.check_models()
        for model in sharing:
            world.give_room(model, slots=3, context=100, shared_context=100)
        self.teach_a_habit()
        self.requests, self.unheard = [], []
        self.late = defaultdict(set)
        """For each waiter, the models that served past its turn since the residents changed."""

    def teach_a_habit(self):
        """Each model is always followed by the next, so that `adaptive` guesses in any pause."""
        learnt = self.world.scheduler.board.learnt
        for model, follower in zip(NAMES, NAMES[1:] + NAMES[0], strict=True):
            learnt.after[model].seen.extend([Next(follower, 20)] * 12)
            learnt.habits[model].swap_cost = 1

    def waiters(self):
        return [req for req in self.requests if not (req.answer.outcomes or req.answer.left)]

    def live_waiters(self):
        return [req for req in self.waiters() if req.priority > BACKGROUND and req.may_swap]

    def in_state(self, state):
        return [model for model, its in self.world.states.items() if its is state]

    def check_grant(self, req):
        """No request passes one of higher priority, and no backlog outlasts `maxHold`."""
        world = self.world
        for other in self.waiters():
            if other.model == req.model and (req.size or not other.size):
                assert other.priority <= req.priority, "it passed a higher priority in its own line"
        at_the_load = world.just_loaded == req.model
        if at_the_load and not any(other.model == req.model for other in world.serving):
            return  # A load serves one request, whoever waits.
        for rival in self.live_waiters():
            if rival.model not in (req.model, *world.swaps, *world.checking):
                since = max(rival.arrival, world.scheduler.board.ready_since[req.model])
                at = req.arrival if req.priority > rival.priority else world.time
                on_time = at <= since + world.scheduler.settings.max_hold or at_the_load
                if rival.priority > req.priority or not on_time:
                    self.check_the_rest_make_room(rival, req.model)

    def check_the_rest_make_room(self, rival, model):
        """A model may go on serving past a waiter's turn only if the others would be enough."""
        staying = self.world.scheduler.staying()
        self.late[rival].add(model)
        stay = self.late[rival] | getattr(self.world.swapper, "pinned", set())
        rest = {other: record for other, record in staying.items() if other in stay}
        assert not self.world.swapper.eviction_for(rival.model, rest), "a gate did not stay closed"

    def check_swap(self, model, evict):
        """No ready model is evicted under a higher priority that was waiting when it came up."""
        board, world = self.world.scheduler.board, self.world
        self.late.clear()
        if board.is_guess(model):
            assert not self.waiters(), "it guessed while somebody waited"
            return
        highest = board.queue.head(model).priority
        # One behind a higher priority may not pass that, so the gate on the first holds for both.
        firsts = [board.queue.head(victim) for victim in evict if board.depth(victim)]
        for req in firsts:
            if req.priority > highest and not req.abandoned and world.swapper is not LOPSIDED:
                assert req.arrival >= board.ready_since[req.model], "a lower priority passed it"

    @rule(
        models=st.lists(MODELS, min_size=1, max_size=4),
        priority=st.sampled_from([0, 0, 1, -1, BACKGROUND]),
        client=st.sampled_from("xy"),
        size=REQUEST_SIZES,
        may_swap=st.sampled_from([True] * 5 + [False]),
    )
    def ask(self, models, **fields):
        for model in models:
            self.requests.append(self.world.ask(model, **fields))

    @rule(demand=DEMANDS)
    def change_demand(self, demand):
        self.world.demand = demand

    @precondition(lambda self: self.world.checking)
    @rule(index=PICK, refusal=st.sampled_from([None, None, None, MISSING_FILE]))
    def checked(self, index, refusal):
        self.world.checked(pick(self.world.checking, index), refusal)

    @rule()
    def fall_quiet(self):
        """All that is asked for gets done, but a guess that follows is left half done."""
        world = self.world
        while self.unheard:
            self.hear_of_leaving()
        while world.scheduler.board.open_requests:
            self.complete_a_step()
            for req in list(world.serving):
                world.finish(req)

    @precondition(lambda self: self.live_waiters())
    @rule(demands=st.lists(DEMANDS, min_size=2, max_size=3), newcomers=st.sets(MODELS))
    def besiege(self, demands, newcomers):
        """However busy the loaded models stay, each goes before the first waiter only once."""
        world = self.world
        first = min(self.live_waiters(), key=lambda req: (-req.priority, req.arrival))
        turn = world.scheduler.settings.max_hold + ANSWER + 4 * STEP
        deadline, steps = world.time + len(NAMES) * turn, 0
        while first in self.waiters():
            assert world.time < deadline, "a waiter starves"
            world.demand = pick(demands, steps := steps + 1)
            for model in sorted({*self.in_state(READY), *newcomers}):
                client = str(len(self.requests))
                self.requests.append(world.ask(model, priority=first.priority, client=client))
            self.complete_a_step()
            for req in [req for req in world.serving if req.granted + ANSWER <= world.time]:
                world.finish(req)

    def complete_a_step(self):
        world = self.world
        checking, stopping, swaps = [*world.checking], self.in_state(STOPPING), [*world.swaps]
        world.wait(STEP)
        for model in checking:
            world.checked(model)
        for model in stopping:
            world.stopped(model)
        for model in swaps:
            if model in world.swaps:
                world.loaded(model)

    @precondition(lambda self: self.waiters())
    @rule(index=PICK)
    def leave_unheard(self, index):
        req = pick(self.waiters(), index)
        req.answer.left = True
        self.unheard.append(req)

    @precondition(lambda self: self.unheard)
    @rule()
    def hear_of_leaving(self):
        self.world.leave(self.unheard.pop())

    @precondition(lambda self: self.world.serving)
    @rule(index=PICK)
    def finish(self, index):
        self.world.finish(pick(self.world.serving, index))

    @precondition(lambda self: self.world.swaps)
    @rule(index=PICK, failure=st.sampled_from([None, None, None, "no memory"]))
    def loaded(self, index, failure):
        self.world.loaded(pick(self.world.swaps, index), failure)

    @precondition(lambda self: self.in_state(STOPPING))
    @rule(index=PICK)
    def stopped(self, index):
        self.world.stopped(pick(self.in_state(STOPPING), index))

    @precondition(lambda self: self.in_state(READY))
    @rule(index=PICK)
    def crash(self, index):
        self.world.crash(pick(self.in_state(READY), index))

    @rule(model=MODELS, drain=st.booleans())
    def unload(self, model, drain):
        self.world.scheduler.on_unload(model, "unload", drain=drain)

    @rule(outdated=st.sets(MODELS, max_size=2))
    def reload(self, outdated):
        self.world.scheduler.on_reload(
            sorted(outdated & self.world.resident().keys()), sorted(outdated)
        )

    @rule(seconds=st.sampled_from([0.1, 3, 10]))
    def wait(self, seconds):
        self.world.wait(seconds)

    @precondition(lambda self: len(self.requests) > 25)
    @rule()
    def shut_down(self):
        self.world.scheduler.on_shutdown()

    @invariant()
    def the_board_is_true(self):
        self.world.scheduler.validate()
        assert +self.world.scheduler.board.in_flight == +self.world.in_flight
        assert all(len(req.answer.outcomes) <= 1 for req in self.requests)

    @invariant()
    def models_that_hold_memory_may_run_together(self):
        world = self.world
        holding = {m: r for m, r in world.resident().items() if m in world.holding}
        if world.swapper is not LOPSIDED:
            assert not any(world.swapper.eviction_for(model, holding) for model in holding)

    @invariant()
    def an_idle_system_has_an_empty_queue(self):
        world = self.world
        pending = world.serving or world.swaps or self.in_state(STOPPING) or world.timer < 1e18
        assert pending or world.checking or not self.waiters()

    @invariant()
    def no_live_request_waits_for_a_load_that_nobody_wants(self):
        board = self.world.scheduler.board
        for req in self.live_waiters():
            if req in board.queued:
                assert not any(map(board.is_unwanted, board.victims.get(req.model, ())))

    def teardown(self):
        # A failed assertion leaves the world half changed, and going on would hide that failure.
        if self.world and not sys.exception():
            self.world.run_out()
            assert not self.waiters(), "a request was never answered"
            while self.unheard:
                self.hear_of_leaving()
            assert (
                self.world.scheduler.board.open_requests,
                self.world.scheduler.board.per_client,
            ) == (0, {})
            board = self.world.scheduler.board
            assert (board.victims, board.checks.under_way) == ({}, {})


TestEvents = Events.TestCase
pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]
TestEvents.settings = settings(max_examples=300, stateful_step_count=60)


def test_the_machine_finds_a_claim_that_chooses_its_victims_anew():
    class Fickle(FifoScheduler):
        def dispatch(self):
            self.board.victims.clear()
            super().dispatch()

    class Planted(Events):
        kinds, swappers = (Fickle,), BUDGETS

    search = settings(max_examples=2000, phases=[Phase.generate], report_multiple_bugs=False)
    with pytest.raises(AssertionError, match=r"a gate did not stay closed|a waiter starves"):
        run_state_machine_as_test(Planted, settings=search)
