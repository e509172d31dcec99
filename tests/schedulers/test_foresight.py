"""Evicting by demand, and loading ahead, in simulated time."""

import json
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.router.simulator import Simulation
from schedulers import BACKGROUND, AdaptiveScheduler, ModelState, Settings
from schedulers.learnt import Learnt
from swappers import BudgetSwapper, Group, GroupSwapper

MODELS = ("chat", "title", "other", "embed", *"uvwxyz")
LOAD = 10


class Day(Simulation):
    def __init__(self, swapper=None, load_ahead=True, **load_times):
        settings = Settings(MODELS, load_ahead=load_ahead)
        times = dict.fromkeys(MODELS, LOAD) | load_times
        super().__init__(AdaptiveScheduler, swapper or GroupSwapper(), settings, {}, times)
        self.guesses = self.scheduler.board.guesses

    def play(self, *steps):
        """Each is a model to ask and wait for, seconds to pause, or something to do."""

        def take(index):
            self.scheduler.validate()
            if index < len(steps):
                step, then = steps[index], partial(take, index + 1)
                if isinstance(step, str):
                    self.request(step, 1, then)
                else:
                    self.at(self.time + (step() or 0 if callable(step) else step), then)

        self.at(self.time, partial(take, 0))
        self.run()
        return self


def room_for(count, **sizes):
    return BudgetSwapper({"gpu": count}, lambda model: [{"gpu": sizes.get(model, 1)}])


def test_a_model_in_steady_use_outlasts_visitors():
    day = Day(room_for(3), load_ahead=False).play(*["chat", 300] * 20, *"uvwxyz", "chat")
    assert day.loads.count("chat") == 1


def test_a_burst_long_ago_does_not_outweigh_steady_use():
    day = Day(room_for(2), load_ahead=False)
    day.play(*["embed"] * 500, *["chat", 3600] * 8, "other", "chat")
    assert day.loads == ["embed", "chat", "other"]


def test_of_two_in_equal_use_the_one_that_is_quick_to_load_or_large_enough_goes():
    quick = Day(room_for(2), False, title=1).play(*["chat", "title"] * 5, "other")
    large = Day(room_for(4, chat=2, other=2), False).play(*["u", "v", "chat"] * 5, "other")
    assert (set(quick.resident()), set(large.resident())) == (
        {"chat", "other"},
        {"u", "v", "other"},
    )


@pytest.mark.parametrize(
    "errands", [["title"], ["title", 0.1, "title", 0.1, "title"], ["title", 0.1, "other"]]
)
def test_the_chat_model_is_back_after_a_handful_of_rounds(errands):
    day = Day().play(*["chat", 0.05, *errands, 40] * 8)
    asked = 1 + sum(isinstance(step, str) for step in errands)
    assert day.waits[::asked] == [LOAD] * 4 + [0] * 4
    board = day.scheduler.board
    assert (board.guess_hits["chat"], board.seconds_saved["chat"]) == (4, pytest.approx(4 * LOAD))


def test_it_looks_past_a_model_that_is_always_loaded():
    swapper = GroupSwapper([Group("kept", ["embed"], exclusive=False, persistent=True)])
    day = Day(swapper).play(*["embed", "chat", "title", *[3, "embed"] * 10] * 8)
    assert (day.waits[-12], day.loads.count("embed")) == (0, 1)


def test_a_wrong_guess_is_given_up_at_once_and_two_of_them_end_the_guessing():
    day = Day().play(*["chat", "title", 40] * 12, "chat", "title", 1, "other")
    assert day.waits[-1] == pytest.approx(LOAD)
    before = day.guesses.total()
    day.play(*[step for model in "uvwxyz" for step in ("title", 40, model)])
    assert day.guesses.total() == before + 2


def test_nothing_is_guessed_if_it_is_off_or_a_likelier_model_would_go():
    assert not Day(load_ahead=False).play(*["chat", "title", 40] * 9).guesses
    assert not Day().play(*["title", 40, "title", 40, "title", 40, "chat"] * 9).guesses["chat"]


def test_a_guess_undoes_no_unload():
    day = Day().play(*["chat", "title", 40] * 6)
    unload = partial(day.scheduler.on_unload, "chat", "unload", drain=False)
    day.play(unload, 40, "title", 100)
    assert day.state("chat") is ModelState.STOPPED
    assert day.play("chat", "title", 40).state("chat") is ModelState.READY


def test_guesses_that_a_ttl_always_ends_become_rare():
    day = Day()
    day.ttls = {"chat": 5}
    assert day.play(*["chat", "title", 40] * 25).guesses["chat"] == 5


def test_background_work_teaches_nothing_and_leads_to_no_guess():
    day = Day().play(*["chat", "title", 40] * 6)
    before, job = day.guesses.total(), partial(day.request, priority=BACKGROUND, exempt=True)
    day.play(partial(job, "title", 1), 100, partial(job, "other", 1), 100)
    assert (day.guesses.total(), day.scheduler.board.learnt.demand["other"].rate(0)) == (before, 0)


def test_what_was_learnt_is_the_same_after_its_export():
    day, again = Day().play(*["chat", "title", 40] * 6), Learnt()
    learnt = day.scheduler.board.learnt
    for model, data in json.loads(json.dumps(learnt.export(MODELS, day.time))).items():
        again.restore(model, data, -50)
    assert again.demand["chat"].rate(0) == pytest.approx(learnt.demand["chat"].rate(day.time + 50))
    assert again.after["title"] == learnt.after["title"]


@given(
    st.lists(st.tuples(st.floats(0, 200), st.sampled_from(MODELS[:4]), st.booleans()), max_size=20)
)
def test_whatever_comes_during_the_guesses_is_served_and_evicts_no_busy_model(events):
    day = Day(room_for(2, chat=2)).play(*["chat", "title", 40] * 6)
    served, stop = len(day.waits), day.stop

    def stop_if_idle(model, reason):
        assert not day.in_flight[model]
        stop(model, reason)

    day.stop = stop_if_idle
    for delay, model, unloads in events:
        unload = partial(day.scheduler.on_unload, model, "unload", drain=True)
        day.at(day.time + delay, unload if unloads else partial(day.request, model, 3))
    day.play(*["chat", "title", 40] * 4)
    assert len(day.waits) == served + 8 + sum(not unloads for *_, unloads in events)
