"""Any order of events, against the rules that every scheduler must keep.

`World` asserts those about single effects: no busy model is evicted, the swapper's rule holds, and
no load starts for a caller who has left.
"""

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from proxy.config.routing import SCHEDULERS
from schedulers import BACKGROUND
from swappers import BudgetSwapper, Group, GroupSwapper
from tests.support.matrices import matrix
from tests.support.world import READY, STOPPING, OwnStatesWorld, World

MODELS = st.sampled_from("abcd")
PICK = st.integers(0, 100)
SYMMETRIC = [GroupSwapper(), matrix(s="(a | b) & (c | d)"), matrix({"b": 3}, s="a & b", t="b & c")]
SIZES = {"a": 6, "b": 4, "c": 4, "d": 2}
SYMMETRIC.append(BudgetSwapper({"gpu": 10}, lambda model: [{"gpu": SIZES[model]}]))
LOPSIDED = GroupSwapper([Group("x", "ab", swap=False), Group("y", "c", exclusive=False)])


def pick(items, index):
    items = list(items)
    return items[index % len(items)]


class Events(RuleBasedStateMachine):
    kinds, swappers = tuple(SCHEDULERS.values()), (*SYMMETRIC, LOPSIDED)
    world = None

    @initialize(
        kind=PICK,
        swapper=PICK,
        effects=st.sampled_from([World, OwnStatesWorld]),
        limits=st.dictionaries(MODELS, st.integers(1, 2)),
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
    def begin(self, kind, swapper, effects, limits, options):
        swapper, kind = pick(self.swappers, swapper), pick(self.kinds, kind)
        self.world = effects(swapper, kind=kind, limits=limits, **options)
        self.world.on_grant, self.world.on_swap = self.check_grant, self.check_swap
        self.requests, self.unheard = [], []

    def waiters(self):
        return [req for req in self.requests if not (req.answer.outcomes or req.answer.left)]

    def in_state(self, state):
        return [model for model, its in self.world.states.items() if its is state]

    def check_grant(self, req):
        """No request passes one of higher priority, and no backlog outlasts `maxHold`."""
        world, rivals = self.world, []
        staying = world.scheduler.staying()
        for other in self.waiters():
            if other.model == req.model:
                assert other.priority <= req.priority, "it passed a higher priority in its own line"
            elif other.model not in world.swaps and other.priority > BACKGROUND:
                evicts = req.model in world.swapper.eviction_for(other.model, staying)
                rivals += [other] if evicts else []
        at_the_load = world.just_loaded == req.model
        if at_the_load and not any(other.model == req.model for other in world.serving):
            return  # A load serves one request, whoever waits.
        for rival in rivals:
            assert rival.priority <= req.priority, "it held off a higher priority"
            since = max(rival.arrival, world.scheduler.board.ready_since[req.model])
            at = req.arrival if req.priority > rival.priority else world.time
            on_time = at <= since + world.scheduler.settings.max_hold
            assert on_time or at_the_load, "it began after its model's hold had run out"

    def check_swap(self, model, evict):
        """No ready model is evicted under a higher priority that was waiting when it came up."""
        board, world = self.world.scheduler.board, self.world
        highest = board.queue.head(model).priority
        for req in self.waiters():
            if req.model in evict and req.priority > highest and world.swapper is not LOPSIDED:
                assert req.arrival >= board.ready_since[req.model], "a lower priority passed it"

    @rule(
        models=st.lists(MODELS, min_size=1, max_size=4),
        priority=st.sampled_from([0, 0, 1, -1, BACKGROUND]),
        client=st.sampled_from("xy"),
    )
    def ask(self, models, priority, client):
        for model in models:
            self.requests.append(self.world.ask(model, priority=priority, client=client))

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
        assert pending or not self.waiters()

    def teardown(self):
        if self.world:
            self.world.run_out()
            assert not self.waiters(), "a request was never answered"
            while self.unheard:
                self.hear_of_leaving()
            assert (
                self.world.scheduler.board.open_requests,
                self.world.scheduler.board.per_client,
            ) == (0, {})


TestEvents = Events.TestCase
TestEvents.settings = settings(max_examples=300, stateful_step_count=60)
