import pytest

from schedulers import ModelState
from schedulers.lifecycle import TRANSITIONS, Event, Lifecycle, Phase, Swap


def reachable(start):
    found = {start}
    while more := {after for phase in found for after in TRANSITIONS[phase].values()} - found:
        found |= more
    return found


@pytest.mark.parametrize("phase", Phase)
def test_every_phase_leads_to_every_other_and_can_be_told_to_stop(phase):
    assert reachable(phase) == set(Phase)
    assert TRANSITIONS[phase][Event.STOP].state in (ModelState.STOPPING, ModelState.STOPPED)


def test_an_event_that_the_table_lacks_changes_nothing():
    lifecycle = Lifecycle({}, {})
    with pytest.raises(AssertionError, match="a cannot take SWAP_DONE while STOPPED"):
        lifecycle.apply("a", Event.SWAP_DONE)
    assert lifecycle.phases == {}


def test_only_the_first_stop_is_to_be_carried_out_and_an_unload_rules_out_sleep():
    lifecycle = Lifecycle({}, {})
    lifecycle.apply("a", Event.SWAP, swap=Swap(0, set()))
    lifecycle.apply("a", Event.SWAP_DONE)
    assert (lifecycle.stop("a", "swap"), lifecycle.phase("a")) == (True, Phase.YIELDING)
    assert (lifecycle.stop("a", "unload"), lifecycle.phase("a")) == (False, Phase.STOPPING)
