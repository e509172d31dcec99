"""An engine's slots, and the context that they share."""

import math

import pytest

from schedulers import RefusalKind
from schedulers.contract import Size
from tests.support.world import World, refusal

SMALL, LARGE, OPEN_ENDED = Size(10, 10), Size(500, 100), Size(10, None)


def sharing(**settings):
    world = World(**settings)
    world.give_room("a", slots=4, context=1000, shared_context=1000)
    world.finish(world.serve("a"))
    return world


@pytest.mark.parametrize(
    ("size", "at_once"), [(SMALL, 4), (OPEN_ENDED, 4), (LARGE, 1), (Size(math.inf, 0), 1)]
)
def test_requests_run_side_by_side_as_far_as_slots_and_context_allow(size, at_once):
    world = sharing()
    requests = [world.ask("a", size=size) for _ in range(6)]
    assert world.serving == requests[:at_once]
    world.run_out()
    assert all(req.answer.outcomes == ["served"] for req in requests)


def test_small_requests_cannot_starve_a_large_one():
    world = sharing()
    running = world.serve("a", size=SMALL)
    whole = world.ask("a", size=Size(1000, 0))
    world.ask("a", size=SMALL)
    world.finish(running)
    assert world.serving == [whole]


@pytest.mark.parametrize("counts_all", [True, False])
def test_a_wait_for_room_counts_toward_max_queue_only_if_the_user_has_set_that(counts_all):
    world = sharing(max_queue=2, max_queue_counts_all=counts_all)
    requests = [world.ask("a", size=LARGE) for _ in range(5)] + [world.ask("b")]
    refused = [req for req in requests[1:] if req.answer.outcomes]
    assert [refusal(req).kind for req in refused] == [RefusalKind.QUEUE_FULL] * 3 * counts_all


def test_requests_that_take_no_slot_pass_a_full_engine_by_priority():
    world = World(limits={"b": 2})
    world.give_room("b", slots=1, context=100)
    for _ in range(2):
        world.ask("b", size=Size(1, 1), priority=1)
    low = world.ask("b", priority=-1)
    high = world.ask("b", priority=0)
    world.loaded("b")
    assert (high in world.serving, low in world.serving) == (True, False)
