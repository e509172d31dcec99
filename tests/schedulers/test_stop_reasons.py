import pytest

from schedulers.stop_reasons import StopReason, allows_sleep, is_logged, kills_at_once
from tests.support.world import STOPPING, World


@pytest.mark.parametrize("spelling", [StopReason, str])
def test_a_reason_means_the_same_as_a_member_and_as_a_plain_string(spelling):
    reasons = [spelling(member.value) for member in StopReason]
    assert set(filter(allows_sleep, reasons)) == {"swap", "ttl", "wrong_guess"}
    assert set(filter(kills_at_once, reasons)) == {"wrong_guess", "abandoned"}
    assert set(reasons) - set(filter(is_logged, reasons)) == {"swap", "crash", "failed_start"}


def test_a_reason_of_the_users_own_is_passed_on_and_stops_a_model_for_good():
    world = World()
    world.sleepers = ("a",)
    world.finish(world.serve("a"))
    world.scheduler.on_unload("a", "night", drain=False)
    assert world.stops == [("a", "night")]
    assert world.state("a") is STOPPING
    world.stopped("a")
    assert world.state("a") == "stopped"
    assert is_logged("night")
    assert not kills_at_once("night")


def test_an_unload_that_is_named_by_a_plain_string_counts_as_an_operators():
    world = World()
    world.wait(5)
    world.scheduler.on_unload("a", "unload", drain=False)
    assert world.scheduler.board.last_unload == 5
