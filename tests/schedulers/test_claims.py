"""A claim keeps its victims, and a job's lines make no model a bad victim."""

from functools import partial

import pytest

from proxy.router.simulator import Simulation
from schedulers import BACKGROUND, AdaptiveScheduler, FifoScheduler, Settings
from swappers import BudgetSwapper
from tests.support.world import World


def room_for(count, **sizes):
    return BudgetSwapper({"gpu": count}, lambda model: [{"gpu": sizes.get(model, 1)}])


@pytest.mark.parametrize("kind", [FifoScheduler, AdaptiveScheduler])
def test_two_busy_models_of_like_cost_keep_a_third_out_for_only_the_hold_and_one_answer(kind):
    day = Simulation(kind, room_for(2), Settings("abc", max_hold=1), {}, dict.fromkeys("abc", 1))
    for step in range(400):
        day.at(step / 4, partial(day.request, "ab"[step % 2], 3))
    answered = []
    day.at(20, partial(day.request, "c", 0, lambda: answered.append(day.time)))
    day.run()
    assert answered[0] <= 20 + 1 + 3 + 1


def test_a_model_that_falls_idle_goes_in_place_of_a_victim_that_is_still_busy():
    world = World(room_for(2), max_hold=0)
    world.demand = {"a": 1, "b": 2}
    world.serve("a")
    on_b = world.serve("b")
    world.ask("c")
    gated = world.ask("a")
    world.finish(on_b)
    assert (world.swaps, gated in world.serving) == ({"c": {"b"}}, True)


def test_a_victim_that_is_no_longer_needed_has_its_gate_opened():
    world = World(room_for(3, d=2), max_hold=0)
    world.demand = {"a": 1, "b": 2, "c": 3}
    for model in "abc":
        world.serve(model)
    world.ask("d")
    gated = [world.ask(model) for model in "ab"]
    world.demand = {"a": 2, "b": 1, "c": 3}
    world.crash("c")
    assert [req in world.serving for req in gated] == [False, True]


def test_a_newcomer_may_not_take_room_that_an_overdue_claim_counts_on():
    world = World(room_for(3, d=2), max_hold=0)
    world.serve("a")
    world.serve("b")
    world.ask("d")
    assert world.scheduler.reason_for(world.ask("c")) == "it is d's turn"


def test_a_person_who_alternates_between_two_models_evicts_a_jobs_model_and_not_their_own():
    world = World(room_for(2))
    line = world.serve("c", priority=BACKGROUND)
    world.demand = {"a": 1, "b": 1, "c": 0}
    world.finish(world.serve("a"))
    world.ask("b")
    world.finish(line)
    assert world.swaps == {"b": {"c"}}
