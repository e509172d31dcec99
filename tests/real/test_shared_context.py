"""Four slots that share 2,048 tokens, as llama-server has by default."""

import asyncio

import pytest

from tests.support.ggufs import write_tiny
from tests.support.real import llama, user
from tests.support.yard import until

pytestmark = pytest.mark.xdist_group("conversations")


@pytest.fixture(scope="module")
def tiny(weights, tmp_path_factory):
    return write_tiny(tmp_path_factory.mktemp("tiny") / "tiny.gguf", "gemma3", weights)


def long_chat(topic):
    return user(" ".join(f"Yard {topic} sent wagon {n}." for n in range(135)))


@pytest.mark.parametrize("prompt_cache", [False, True])
async def test_two_chats_that_each_fill_most_of_it_are_both_answered(yard, tiny, prompt_cache):
    await yard.start(models={"a": llama(tiny, "-np -1")}, promptCache=prompt_cache)
    chats = (yard.echo("a", messages=long_chat(topic), max_tokens=8) for topic in "AB")
    answers = await asyncio.gather(*chats)
    assert min(answer["usage"]["prompt_tokens"] for answer in answers) > 1024
    assert await yard.metric("decisions_total") == 2


async def test_small_requests_run_side_by_side(yard, slow_writer):
    await yard.start(models={"a": llama(slow_writer, "-np -1")})
    for _ in range(4):
        yard.begin("a", messages=user("Hi"), max_tokens=350, ignore_eos=True)
    await until(lambda: yard.app.router.board.in_flight["a"] == 4)


async def test_answers_that_outgrow_it_together_are_sent_again_one_by_one(yard, tiny):
    await yard.start(models={"a": llama(tiny, "-np -1")})
    never_ends = {"logit_bias": [[token, False] for token in range(17)]}
    chats = (yard.echo("a", messages=user(topic), **never_ends) for topic in "AB")
    answers = await asyncio.gather(*chats)
    assert min(answer["usage"]["total_tokens"] for answer in answers) > 2000
    assert await yard.metric("decisions_total") == 4
