"""A conversation that a release saved is restored for its next request.

Commit baa8a61 wrote `prompts-baa8a61`, with the first turn of each topic for each model.
"""

import shutil
from pathlib import Path

import pytest

from tests.promises.setting import ANY_FOLDER, MODEL_A, RELEASED, SLOT_ENGINE, backdate, lay_out
from tests.support.ggufs import write_gguf
from tests.support.yard import linux_only, posix_only

TOPICS = ("trains", "ships")


def first_turn(model, topic):
    system = {"role": "system", "content": f"You know all about {topic}. " * 20}
    return [system, {"role": "user", "content": f"Hello {model}, tell me of {topic}."}]


def found(context):
    backdate(write_gguf(Path("models/tiny.gguf"), size=4096, context_length=32768))
    return {"discover": {"folders": [ANY_FOLDER], "cmd": "./engine", "context": context}}


@pytest.fixture
def released_cache(yard, monkeypatch):
    lay_out(yard.folder, SLOT_ENGINE, monkeypatch)
    cache = "cache/swapyard/prompts"
    shutil.copytree(RELEASED / "prompts-baa8a61", cache, copy_function=shutil.copyfile)


async def check_that_each_topic_is_restored(yard, model):
    await yard.launch()
    for topic in TOPICS:
        earlier = first_turn(model, topic)
        more = [{"role": "assistant", "content": "Gladly."}, {"role": "user", "content": "Go on."}]
        answer = await yard.echo(model, messages=earlier + more)
        assert answer["held"] == earlier[-1]["content"]


@posix_only
async def test_a_configured_models_conversations_are_restored(yard, released_cache):
    yard.write(models={"a": MODEL_A})
    await check_that_each_topic_is_restored(yard, "a")


@linux_only
@pytest.mark.parametrize("context", [16384, 32768], ids=["as saved", "grown"])
async def test_a_found_models_conversations_are_restored(yard, released_cache, context):
    yard.write(**found(context))
    await check_that_each_topic_is_restored(yard, "tiny")
