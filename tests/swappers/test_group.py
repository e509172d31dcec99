import logging

import pytest

from swappers import Group, GroupSwapper, Resident

SWAPPER = GroupSwapper(
    [
        Group("one-at-a-time", ["s1", "s2"]),
        Group("together", ["t1", "t2"], swap=False),
        Group("modest", ["m"], exclusive=False),
        Group("kept", ["k1", "k2"], persistent=True, exclusive=False),
    ]
)


@pytest.mark.parametrize(
    ("target", "running", "evicted"),
    [
        ("s1", "s2", "s2"),
        ("s1", "s1", ""),
        ("t1", "t2 s1 m", "s1 m"),
        ("m", "s1 t1", ""),
        ("s1", "k1 m", "m"),
        ("k1", "k2 s1", "k2"),
        ("ungrouped", "other k1 m", "other m"),
    ],
)
def test_a_group_evicts_by_its_three_switches(target, running, evicted):
    residents = dict.fromkeys(running.split(), Resident())
    assert SWAPPER.eviction_for(target, residents) == evicted.split()


def test_only_a_real_swap_logs_and_it_says_why(caplog):
    caplog.set_level(logging.INFO, "swapyard")
    SWAPPER.eviction_for("s1", {"s2": Resident()})
    SWAPPER.on_swap_start("s1", {"s2": Resident()})
    assert caplog.messages == [
        'swap to s1, evicting s2: group "one-at-a-time" runs one member at a time'
    ]
