import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from swappers import BudgetSwapper, Resident
from swappers.budget import Placement


def swapper(pinned=(), **sizes):
    return BudgetSwapper({"gpu": 24}, lambda m: [{"gpu": sizes[m]}] if m in sizes else [], pinned)


def test_nothing_goes_while_the_model_fits():
    assert swapper(a=12, b=12).eviction_for("b", {"a": Resident()}) == []


@pytest.mark.parametrize(
    ("kept", "evicted"),
    [
        (Resident(load_time=60), Resident(load_time=5)),
        (Resident(idle_for=1), Resident(idle_for=600)),
        (Resident(load_time=1, busy=True), Resident(load_time=600)),
    ],
    ids=["quick to reload", "long unused", "idle before busy"],
)
def test_the_cheaper_of_two_goes(kept, evicted):
    for x, y in ("ab", "ba"):
        assert swapper(a=10, b=10, c=10).eviction_for("c", {x: kept, y: evicted}) == [y]


def test_a_pinned_model_never_goes_even_if_that_leaves_too_little():
    running = {"a": Resident(load_time=1), "b": Resident(load_time=60)}
    for size in (10, 20):
        assert swapper(["a"], a=10, b=10, c=size).eviction_for("c", running) == ["b"]


def test_a_model_of_unknown_size_runs_alone_but_for_the_pinned():
    budget = swapper(["p"], a=1, p=1)
    assert budget.eviction_for("new", {"a": Resident(), "p": Resident()}) == ["a"]
    assert budget.eviction_for("a", {"new": Resident()}) == ["new"]
    assert "runs alone" in budget.explain("new", {})


def test_the_longest_asleep_give_up_what_is_still_lacking():
    sleepers = {name: Resident(idle_for=age, memory={"gpu": 2}) for age, name in enumerate("xyz")}
    assert swapper(a=21).sleepers_to_stop("a", {}, sleepers) == ["z", "y"]
    assert swapper(a=18).sleepers_to_stop("a", {}, sleepers) == []


def test_hundreds_of_residents_get_an_answer_that_makes_room():
    running = {f"m{n}": Resident(load_time=1 + n % 7, memory={"gpu": 0.08}) for n in range(300)}
    assert len(swapper(big=12).eviction_for("big", running)) == 150


NEEDS = st.fixed_dictionaries({"x": st.integers(0, 6), "y": st.integers(1, 6)})


@given(NEEDS, st.lists(st.tuples(NEEDS, st.integers(1, 20), st.booleans()), max_size=7))
def test_the_choice_is_as_cheap_as_brute_force(need, residents):
    running = {
        str(n): Resident(load_time=load, memory=memory, busy=busy)
        for n, (memory, load, busy) in enumerate(residents)
    }

    def makes_room(gone):
        staying = [record.memory for model, record in running.items() if model not in gone]
        return all(n + sum(held[d] for held in staying) <= 12 for d, n in need.items() if n)

    def cost(gone):
        return sum(running[m].busy for m in gone), sum(running[m].load_time for m in gone)

    subsets = (s for n in range(len(running) + 1) for s in itertools.combinations(running, n))
    chosen = BudgetSwapper({"x": 12, "y": 12}, lambda _: [need]).eviction_for("new", running)
    assert makes_room(chosen)
    assert cost(chosen) == min(map(cost, filter(makes_room, subsets)))


@pytest.mark.parametrize(
    ("resident", "evicted"),
    [
        (Resident(load_time=60, demand=0.001), []),
        (Resident(load_time=1, busy=True), []),
        (Resident(load_time=1), ["large"]),
        (Resident(load_time=60, idle_for=3600), ["large"]),
        (Resident(load_time=60, demand=0), ["large"]),
    ],
)
def test_a_slow_placement_is_taken_only_to_spare_a_costly_model_in_use(resident, evicted):
    slow = Placement({"ram": 2}, handicap=2)
    needs = {"large": [{"gpu0": 9}], "small": [{"gpu0": 2}, slow]}
    swapper = BudgetSwapper({"gpu0": 10, "ram": 10}, needs.__getitem__)
    assert swapper.eviction_for("small", {"large": resident}) == evicted
    assert (swapper.place("small", {"large": resident}) is slow) == (not evicted)
    assert swapper.place("small", {}) == {"gpu0": 2}


def test_a_slow_placement_that_is_the_only_one_is_taken():
    slow = Placement({"ram": 2}, handicap=2)
    assert BudgetSwapper({"ram": 10}, lambda _: [slow]).place("small", {}) is slow
