import json

from proxy.engines.prefix import prefix_of

RULES, STORY = "Be brief. " * 900, "The train left the yard. " * 30


def prefix(*texts, **fields):
    messages = [{"role": "user", "content": text} for text in texts]
    return prefix_of(json.dumps({"messages": messages, **fields}).encode())


def test_a_conversation_goes_on_in_its_later_turns_however_they_are_written():
    marked = [{"type": "text", "text": STORY, "cache_control": {"type": "ephemeral"}}]
    assert prefix(marked, system=RULES).is_continued_by(
        prefix(STORY, "Well?", system=RULES, seed=1)
    )
    assert prefix(RULES, f"{STORY} Found:").is_continued_by(prefix(RULES, "Why?", "So.", "And?"))


def test_two_that_share_their_rules_are_two_and_know_what_they_share():
    one, other = prefix(RULES, STORY), prefix(RULES, STORY.upper())
    assert not one.is_continued_by(other)
    assert not prefix(STORY, system=RULES).is_continued_by(
        prefix("Why?", "So.", "And?", system=RULES)
    )
    assert 0.97 * len(RULES) < one.shared_with(other) <= len(RULES) + 10


def test_a_body_that_is_short_or_no_prompt_has_no_marks():
    assert prefix("Hi").marks == prefix_of(b"[").marks == prefix_of(b"[1]").marks == ()
