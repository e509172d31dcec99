import pytest

from schedulers import (
    BACKGROUND,
    Decision,
    FifoScheduler,
    HandlerReq,
    RefusalKind,
    Scheduler,
    Settings,
)
from schedulers.caps import over_a_cap
from swappers import Group, GroupSwapper
from tests.support.matrices import matrix
from tests.support.world import READY, STOPPING, Caller, World, refusal


def test_a_request_swaps_joins_serves_or_queues():
    world, decisions = World(), []
    for step in "aa!ab?":
        if step == "!":
            world.loaded("a")
        else:
            world.ask(step)
            decisions.append(world.decision)
    assert decisions == ["swap", "join", "serve", "queue", "reject"]


def test_requests_for_a_loaded_model_overtake():
    world = World()
    requests = [world.ask(model) for model in "abcabc"]
    world.run_out()
    assert world.loads == ["a", "b", "c"]
    assert all(req.answer.outcomes == ["served"] for req in requests)


def test_the_queue_goes_by_priority_and_then_by_arrival():
    world = World()
    world.serve("a")
    low, high, later = world.ask("b"), world.ask("c", priority=5), world.ask("d")
    assert world.scheduler.waiting() == [high, low, later]
    assert (high.position, low.position, later.position) == (1, 2, 3)
    world.run_out()
    assert world.loads == ["a", "c", "b", "d"]


def test_a_busy_model_admits_for_max_hold_and_then_drains():
    world = World(max_hold=10)
    first = world.serve("a")
    world.ask("b")
    world.wait(9)
    second = world.serve("a")
    world.wait(2)
    late = world.ask("a")
    assert world.scheduler.reason_for(late) == "it is b's turn"
    world.finish(first)
    assert "b" not in world.swaps
    world.finish(second)
    world.run_out()
    assert world.loads == ["a", "b", "a"]


def test_the_hold_counts_from_readiness_when_that_is_later():
    world = World(max_hold=10)
    world.ask("a")
    world.ask("b")
    world.wait(100)
    world.loaded("a")
    world.wait(9)
    assert world.ask("a") in world.serving
    world.wait(2)
    assert world.ask("a") not in world.serving


def test_a_waiter_of_higher_priority_closes_the_gate_at_once():
    world = World()
    world.serve("a")
    world.ask("b", priority=1)
    assert world.ask("a") not in world.serving


def test_a_waiter_of_lower_priority_still_gets_its_turn():
    world = World(max_hold=10)
    running = world.serve("a", priority=1)
    world.ask("b")
    world.wait(11)
    world.ask("a", priority=1)
    world.finish(running)
    assert "b" in world.swaps


def test_a_model_that_nobody_needs_evicted_is_never_gated():
    world = World(GroupSwapper([Group("kept", ["c"], persistent=True, exclusive=False)]))
    world.serve("a")
    world.serve("c")
    world.ask("b", priority=9)
    world.wait(1000)
    assert world.ask("c") in world.serving


def test_the_gate_opens_again_when_the_waiter_leaves():
    world = World(max_hold=0)
    world.serve("a")
    waiter, gated = world.ask("b"), world.ask("a")
    world.leave(waiter)
    assert gated in world.serving


def test_a_client_that_times_out_and_asks_again_still_gets_its_turn():
    world = World(max_hold=10, queue_timeout=6)
    world.serve("a")
    first = world.ask("b")
    world.wait(7)
    assert refusal(first).kind is RefusalKind.QUEUE_TIMEOUT
    world.ask("b")
    world.wait(4)
    assert world.ask("a") not in world.serving


def test_a_jobs_lines_do_not_get_a_live_request_rejected():
    world = World(limits={"a": 1}, reject_above={"a": 1})
    line = world.serve("a", priority=BACKGROUND, exempt=True)
    live = world.ask("a")
    world.finish(line)
    assert live in world.serving


def test_a_load_fills_its_slots_with_those_who_waited_even_without_a_hold():
    world = World(max_hold=0)
    requests = [world.ask(model) for model in "abaa"]
    world.loaded("a")
    assert world.serving == [req for req in requests if req.model == "a"]


@pytest.mark.parametrize("limits", [{"a": 1}, {}])
def test_a_load_serves_one_request_and_then_makes_way_for_a_higher_priority(limits):
    world = World(limits=limits)
    backlog = [world.ask("a") for _ in range(24)]
    world.ask("b", priority=10)
    world.loaded("a")
    assert world.serving == backlog[:1]
    world.finish(backlog[0])
    assert "b" in world.swaps
    world.run_out()
    assert all(req.answer.outcomes == ["served"] for req in backlog)


def test_a_higher_priority_passes_those_who_waited_for_the_load():
    world = World(limits={"a": 1})
    backlog = [world.ask("a") for _ in range(24)]
    world.loaded("a")
    urgent = world.ask("a", priority=10)
    world.finish(backlog[0])
    assert world.serving == [urgent]


def test_backlogs_take_turns_with_a_later_request_rather_than_go_before_it():
    world = World(max_hold=1, limits={"a": 1, "b": 1})
    for model in "ab" * 20 + "c":
        world.ask(model)
    while "c" not in world.loads:
        world.loaded(*world.swaps)
        while world.serving:
            world.wait(0.5)
            world.finish(world.serving[0])
    assert world.loads == ["a", "b", "c"]


def test_a_request_that_is_sent_again_keeps_its_place():
    world = World(limits={"a": 1})
    running, later = world.serve("a"), world.ask("a")
    again = HandlerReq("a", running.arrival, Caller())
    world.scheduler.on_request(again)
    world.finish(running)
    assert (world.serving, world.scheduler.waiting()) == ([again], [later])


def test_a_reservation_counts_toward_the_caps_like_a_request():
    world = World(max_per_client=1, reject_above={"a": 1})
    board, settings = world.scheduler.board, world.scheduler.settings
    board.reserve("x", "ab", 1)
    assert refusal(world.ask("c", client="x")).kind is RefusalKind.CLIENT_LIMIT
    assert over_a_cap(board, settings, "y", "ba").kind is RefusalKind.MODEL_LIMIT
    board.reserve("x", "ab", -1)
    assert world.serve("a", client="x")


def test_newcomers_cannot_keep_an_overdue_waiter_out_by_taking_turns():
    world = World(matrix(small="(a | b) & (c | d)", big="e"), models="abcde", max_hold=10)
    on_a, on_c = world.serve("a"), world.serve("c")
    world.ask("e")
    world.wait(11)
    world.finish(on_a)
    world.ask("b")
    assert not world.swaps
    world.finish(on_c)
    assert list(world.swaps) == ["e"]


def test_swaps_that_touch_different_models_run_side_by_side():
    world = World(matrix(s="(a | b) & (c | d)"))
    world.finish(world.serve("a"))
    world.finish(world.serve("c"))
    world.ask("b")
    world.ask("d")
    assert world.swaps == {"b": {"a"}, "d": {"c"}}


def test_a_swap_does_not_interrupt_a_model_that_may_run_beside_either_side():
    world = World(matrix(s="(a | b) & c"))
    world.finish(world.serve("a"))
    world.serve("c")
    world.ask("b")
    assert world.ask("c") in world.serving


def test_a_swap_waits_for_a_stopping_model_that_it_may_not_run_beside():
    world = World(matrix(s="b & c"))
    world.finish(world.serve("a"))
    world.ask("b")
    world.ask("c")
    assert list(world.swaps) == ["b"]
    world.stopped("a")
    assert list(world.swaps) == ["b", "c"]


def test_a_ready_exclusive_model_evicts_one_that_loaded_beside_it():
    world = World(GroupSwapper([Group("modest", ["b"], exclusive=False)]))
    world.finish(world.serve("a"))
    world.finish(world.serve("a"))
    world.finish(world.serve("b"))
    world.ask("a")
    assert world.swaps == {"a": {"b"}}


def test_no_load_starts_for_a_caller_who_left_before_the_scheduler_heard():
    world = World()
    running = world.serve("a")
    world.ask("b").answer.left = True
    world.finish(running)
    assert world.loads == ["a"]


def test_a_full_queue_refuses_only_those_who_would_wait():
    world = World(max_queue=1)
    world.serve("a")
    world.ask("b")
    assert refusal(world.ask("c")).kind is RefusalKind.QUEUE_FULL
    assert world.ask("a") in world.serving
    assert world.decision is Decision.SERVE


def test_a_client_over_its_cap_is_refused_until_one_of_its_requests_ends():
    world = World(max_per_client=1)
    running = world.serve("a", client="x")
    assert refusal(world.ask("a", client="x")).kind is RefusalKind.CLIENT_LIMIT
    assert world.ask("a", client="y") in world.serving
    world.finish(running)
    assert world.ask("a", client="x") in world.serving


def test_the_queue_timeout_holds_for_all_but_the_one_request_that_a_load_is_for():
    world = World(queue_timeout=5)
    first, second, other = world.ask("a"), world.ask("a"), world.ask("b")
    world.wait(6)
    assert refusal(second).kind is refusal(other).kind is RefusalKind.QUEUE_TIMEOUT
    world.loaded("a")
    assert world.serving == [first]


def test_the_back_off_doubles_and_an_explicit_load_clears_it():
    world, delays = World(), []
    for _ in range(3):
        world.ask("a")
        world.loaded("a", "no memory")
        world.stopped("a")
        delays.append(round(refusal(world.ask("a")).retry_after))
        world.wait(delays[-1])
    assert delays == [2, 4, 8]
    world.ask("a")
    world.loaded("a", "no memory")
    world.stopped("a")
    assert world.serve("a", explicit=True)


def test_a_draining_model_finishes_its_requests_and_takes_no_more():
    world = World()
    running = world.serve("a")
    world.scheduler.on_unload("a", "unload", drain=True)
    later = world.ask("a")
    assert world.states["a"] is READY
    assert later not in world.serving
    world.finish(running)
    assert world.states["a"] is STOPPING
    world.run_out()
    assert later.answer.outcomes == ["served"]


def test_a_new_scheduler_carries_on_from_the_board():
    world = World()
    world.serve("a")
    kept, removed = world.ask("b"), world.ask("c")
    world.scheduler = FifoScheduler(world, world.swapper, Settings("ab"), world.scheduler.board)
    world.run_out()
    assert kept.answer.outcomes == ["served"]
    assert refusal(removed).kind is RefusalKind.UNKNOWN_MODEL


def test_an_event_asks_the_swapper_once_a_model_however_many_requests_wait():
    class Counting(GroupSwapper):
        asked = 0

        def eviction_for(self, target, running):
            self.asked += 1
            return super().eviction_for(target, running)

    world = World(Counting(), max_queue=0)
    world.serve("a")
    for _ in range(1000):
        world.ask("b")
        world.ask("c")
    world.swapper.asked = 0
    world.scheduler.on_timer()
    assert world.swapper.asked == 2
    world.ask("b")
    assert world.swapper.asked == 2, "a request at the back of a line changes no claim"


def test_a_dispatch_of_ones_own_hears_of_every_request_that_has_to_wait():
    class Watching(FifoScheduler):
        calls = 0

        def dispatch(self):
            self.calls += 1
            super().dispatch()

    world = World(kind=Watching)
    world.serve("a")
    world.ask("b")
    world.scheduler.calls = 0
    world.ask("b")
    world.ask("b")
    assert world.scheduler.calls == 2


def test_a_backlog_of_higher_priority_is_not_passed_when_the_hold_runs_out():
    world = World(max_hold=1, limits={"a": 1})
    backlog = [world.ask("a", priority=10) for _ in range(6)]
    world.ask("b")
    world.loaded("a")
    for req in backlog:
        world.wait(0.5)
        world.finish(req)
    assert world.loads == ["a", "b"]


def test_a_drain_serves_those_who_were_waiting_and_leaves_nothing_loaded():
    world = World(limits={"a": 1})
    backlog = [world.ask("a") for _ in range(4)]
    world.scheduler.on_unload("a", "unload", drain=True)
    world.run_out()
    assert all(req.answer.outcomes == ["served"] for req in backlog)
    assert (world.loads, world.resident()) == (["a"], {})


def test_a_scheduler_without_a_gate_has_each_load_serve_all_who_waited_for_it():
    class ByArrival(Scheduler):
        def dispatch(self):
            req, running = min(self.board.queued, key=lambda req: req.arrival), self.staying()
            if self.has_free_slot(req.model):
                self.serve(req)
            elif not any(map(self.board.busy, running)):
                self.swap(req.model, self.swapper.eviction_for(req.model, running), running)

    world = World(kind=ByArrival, limits=dict.fromkeys("abc", 1))
    for model in "abc" * 4:
        world.ask(model)
    world.run_out()
    assert world.loads == ["a", "b", "c"]


def test_a_request_that_may_not_swap_is_refused_and_changes_nothing():
    world = World(GroupSwapper([Group("modest", ["b"], exclusive=False)]))
    world.finish(world.serve("a"))
    world.finish(world.serve("b"))
    learnt = world.scheduler.board.learnt.export("abc", 0)
    kinds = [refusal(world.ask(model, may_swap=False)).kind for model in "ac"]
    assert kinds == [RefusalKind.BUSY, RefusalKind.NOT_LOADED]
    assert (world.stops, world.scheduler.board.learnt.export("abc", 0)) == ([], learnt)
