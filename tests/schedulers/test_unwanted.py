"""Loads that nobody waits for."""

from schedulers import BACKGROUND
from tests.support.world import SLEEPING, World


def test_a_load_gives_way_when_its_last_client_leaves_and_not_before():
    world = World()
    first, second, other = (world.ask(model) for model in "aab")
    world.leave(first)
    assert not world.stops
    world.leave(second)
    assert world.stops == [("a", "abandoned")]
    world.run_out()
    assert other.answer.outcomes == ["served"]


def test_a_load_for_a_job_gives_way_to_a_person_and_its_line_is_served_later():
    world = World()
    line = world.ask("a", priority=BACKGROUND)
    world.ask("b")
    world.run_out()
    assert (world.loads, line.answer.outcomes) == (["a", "b", "a"], ["served"])


def test_a_job_calls_off_no_load():
    world = World()
    world.leave(world.ask("a"))
    world.ask("b", priority=BACKGROUND)
    assert not world.stops


def test_a_client_that_always_hangs_up_before_the_load_ends_is_served_in_the_end():
    world = World()
    for _ in range(2):
        world.leave(world.ask("a"))
        world.ask("b")
        world.run_out()
    world.leave(world.ask("a"))
    world.ask("b")
    retry = world.ask("a")
    world.loaded("a")
    assert retry in world.serving


def test_a_wake_is_not_called_off():
    world = World()
    world.sleepers = "a"
    for model in "ab":
        world.finish(world.serve(model))
    assert world.states["a"] is SLEEPING
    world.leave(world.ask("a"))
    world.ask("c")
    assert "a" in world.swaps


def test_a_load_for_a_job_gives_way_however_often_it_has_done_so():
    world = World()
    world.ask("a", priority=BACKGROUND)
    for count in range(1, 5):
        assert "a" in world.swaps
        person = world.ask("b")
        assert world.stops.count(("a", "abandoned")) == count
        world.stopped("a")
        world.loaded("b")
        world.finish(person)
        world.stopped("b")
