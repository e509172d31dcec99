import json
from pathlib import Path

import pytest

from proxy.engines.llama_cpp.prompt_files import Saved
from proxy.engines.llama_cpp.slot_planner import SlotPlanner, Turn
from proxy.engines.llama_cpp.slots import Slot
from proxy.engines.prefix import Prefix, prefix_of
from proxy.engines.relay.usage import Tokens

REQUEST = ("/completion", b"{}")


def prompt(*parts):
    """Make a prompt that has 4,000 bytes for each letter."""
    return prefix_of(json.dumps({"prompt": "".join(part * 4000 for part in parts)}).encode())


def saved(prefix, tokens=500):
    return Saved(Path("c0.bin"), prefix, tokens)


def begin(planner, prefix, **how):
    turn = planner.arrive(prefix, REQUEST)
    planner.start(turn, planner.earlier_turns(prefix), **how)
    return turn


def talk(planner, prefix, tokens=500, cached=0, **how):
    turn = begin(planner, prefix)
    planner.end(turn)
    planner.note_usage(turn, Tokens(tokens, 0, cached), **how)
    return turn


def file_for(planner, prefix, *files):
    return planner.file_to_restore(prefix, planner.earlier_turns(prefix), files)


@pytest.fixture
def planner():
    return SlotPlanner()


def test_a_conversation_is_saved_for_another_one_but_not_for_its_own_next_turn(planner):
    talk(planner, prompt("a"))
    assert planner.puts_others_at_risk(planner.earlier_turns(prompt("b")))
    assert not planner.puts_others_at_risk(planner.earlier_turns(prompt("a", "b")))


def test_only_the_latest_turn_of_each_conversation_is_saved_and_only_once(planner):
    talk(planner, prompt("a"))
    other = talk(planner, prompt("x"))
    latest = talk(planner, prompt("a", "b"))
    assert planner.turns_to_save() == [latest, other]
    assert planner.turns_to_save(excluding=[latest]) == [other]
    planner.note_save(latest, was_found=True)
    assert planner.turns_to_save() == [other]


def test_a_short_conversation_is_not_saved(planner):
    talk(planner, prompt("a"), tokens=127)
    assert not planner.has_anything_to_save


@pytest.mark.parametrize(("tokens", "is_worth_it"), [(520, False), (530, True), (0, True)])
def test_a_turn_is_saved_again_once_it_has_grown_or_if_its_size_is_unknown(tokens, is_worth_it):
    turn = Turn(prompt("a", "b"), 0, tokens, Slot(0, 1, tokens))
    assert turn.is_worth_saving([saved(prompt("a"), 500)], growth=1.05) == is_worth_it


def test_the_file_of_a_short_chat_with_the_same_tools_does_not_stand_for_a_conversation():
    def chat(text):
        messages = [{"role": "user", "content": text}]
        return prefix_of(json.dumps({"tools": "t" * 4000, "messages": messages}).encode())

    assert chat("Hi").is_continued_by(chat("a" * 500))
    turn = Turn(chat("a" * 500), 0, 500, Slot(0, 1, 500))
    assert turn.is_worth_saving([saved(chat("Hi"), 500)], growth=1.05)


def test_a_refused_request_leaves_its_earlier_turn_in_its_slot(planner):
    first = talk(planner, prompt("a"))
    planner.end(begin(planner, prompt("a", "b")))
    assert planner.turns_to_save() == []
    planner.note_refusal([first])
    assert planner.turns_to_save() == [first]


def test_turns_are_found_by_their_tokens_and_equals_by_their_order(planner):
    older = talk(planner, prompt("a"), 500)
    longer = talk(planner, prompt("b"), 900)
    newer = talk(planner, prompt("c"), 500)
    planner.locate([Slot(2, 30, 499), Slot(0, 20, 902), Slot(1, 10, 500)])
    assert [turn.slot.id for turn in (older, longer, newer)] == [1, 0, 2]
    assert older.request is None


def test_a_turn_whose_client_left_gets_the_slot_that_is_left_over(planner):
    counted = talk(planner, prompt("a"), 500)
    abandoned = talk(planner, prompt("b"), 0)
    planner.locate([Slot(0, 20, 500), Slot(1, 10, 777)])
    assert (counted.slot.id, abandoned.slot.id) == (0, 1)


def test_a_turn_may_be_in_any_slot_of_an_engine_that_tells_no_tokens(planner):
    turn = talk(planner, prompt("a"))
    planner.locate([Slot(0), Slot(1)])
    assert planner.turns_to_save() == [turn]
    assert [turn.accepts_draft(tokens) for tokens in (0, 497, 498)] == [False, False, True]


def test_a_turn_that_left_its_slot_unsaved_can_be_brought_back(planner):
    turn = talk(planner, prompt("a"), 500)
    planner.locate([Slot(0, 1, 900)])
    assert planner.turns_to_save() == []
    assert planner.has_anything_to_save
    assert planner.take_missed() is turn
    planner.note_brought_back(turn)
    assert [again.prefix for again in planner.turns_to_save()] == [turn.prefix]


def test_a_missed_turn_is_given_up_once_its_conversation_goes_on(planner):
    planner.note_save(talk(planner, prompt("a")), was_found=False)
    assert planner.has_anything_to_save
    planner.arrive(prompt("a", "b"))
    assert planner.take_missed() is None


def test_the_engine_gets_time_only_for_a_disagreement_that_will_pass(planner):
    assert planner.time_to_agree(busy_slots=1) == 0
    talk(planner, prompt("a"), tokens=0)
    assert planner.time_to_agree(busy_slots=1) == 3
    begin(planner, prompt("b"))
    assert planner.time_to_agree(busy_slots=1) == 0
    assert planner.time_to_agree(busy_slots=0) == 0.25


def test_a_file_is_restored_only_if_the_engine_lacks_its_text(planner):
    file = saved(prompt("a"))
    assert file_for(planner, prompt("a", "b"), saved(prompt("x")), file) == file
    talk(planner, prompt("a"))
    assert file_for(planner, prompt("a", "b"), file) is None


def test_another_conversations_file_is_borrowed_only_for_a_good_share_of_it(planner):
    assert file_for(planner, prompt("a", "x"), saved(prompt("a", "b")))
    assert not file_for(planner, prompt("a", "x"), saved(prompt("a", *"b" * 10)))


@pytest.mark.parametrize(("cached", "forgets"), [(500, False), (0, True)])
def test_an_engine_that_forgets_is_trusted_only_with_its_last_turn(planner, cached, forgets):
    talk(planner, prompt("x"))
    talk(planner, prompt("a"))
    talk(planner, prompt("a", "b"), 1000, cached)
    assert bool(file_for(planner, prompt("x", "y"), saved(prompt("x")))) == forgets
    assert not file_for(planner, prompt("a", "b", "c"), saved(prompt("a", "b")))


@pytest.mark.parametrize(
    "lose",
    [
        lambda planner: planner.note_sleep(),
        lambda planner: planner.note_overwrite(0),
        lambda planner: begin(planner, Prefix((), 0), is_background=True),
    ],
    ids=["sleep", "restore", "job"],
)
def test_what_the_engine_has_lost_is_restored(planner, lose):
    turn = talk(planner, prompt("a"))
    planner.locate([Slot(0, 1, 500)])
    planner.note_save(turn, was_found=True)
    lose(planner)
    assert file_for(planner, prompt("a", "b"), saved(prompt("a")))


def test_a_restored_slot_is_kept_for_its_request_until_that_ends(planner):
    idle = [Slot(1, 30), Slot(2, 20), Slot(0, 10)]
    assert planner.slots_to_restore_into(idle) == [0, 1]
    assert planner.slots_to_restore_into(idle[:1]) == [1]
    turn = begin(planner, prompt("a"))
    planner.reserve(turn, 0)
    assert planner.unreserved(idle) == idle[:2]
    planner.end(turn)
    assert planner.unreserved(idle) == idle


def test_a_file_of_the_old_layout_goes_once_its_conversation_has_come_back(planner):
    planner.note_old_layout_file(Path("0.bin"), 500)
    planner.note_old_layout_file(Path("1.bin"), 2000)
    talk(planner, prompt("a"), 600, cached=10)
    talk(planner, prompt("b"), 600, cached=500, is_restored=True)
    assert planner.superseded == []
    talk(planner, prompt("c"), 2100, cached=1990)
    assert planner.superseded == [Path("1.bin")]
