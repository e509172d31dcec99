"""A stopped model is checked before anything is evicted for it."""

import pytest

from schedulers import Refusal, RefusalKind
from tests.support.world import World, refusal

MISSING = Refusal(RefusalKind.START_FAILED, "its file is missing")


@pytest.fixture
def world():
    world = World(max_hold=0)
    world.check_models()
    return world


def test_a_failed_check_refuses_all_who_wait_and_evicts_nothing(world):
    world.finish(world.serve("a"))
    waiters = [world.ask("b"), world.ask("b")]
    world.checked("b", MISSING)
    assert ([*map(refusal, waiters)], world.stops) == ([MISSING] * 2, [])


def test_models_load_in_the_order_asked_for_whichever_check_ends_first(world):
    world.ask("a")
    world.ask("b")
    world.checked("b")
    world.checked("a")
    assert world.loads == ["a"]


def test_a_slow_check_keeps_neither_a_loaded_model_nor_another_load_waiting(world):
    world.finish(world.serve("a"))
    world.ask("b", priority=9)
    world.wait(1)
    world.finish(world.serve("a"))
    assert world.serve("c")


def test_a_result_is_not_kept_for_a_later_wait(world):
    world.serve("a")
    first = world.ask("b")
    world.checked("b")
    world.leave(first)
    world.ask("b")
    assert world.checking == ["b"]
