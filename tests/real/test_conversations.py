"""The prompt cache on real llama.cpp, with many conversations. Tiny models keep it quick."""

import asyncio

import pytest

from tests.support.ggufs import write_tiny
from tests.support.jobs import ended, line, strict_client, submit
from tests.support.real import llama, user
from tests.support.yard import until

pytestmark = pytest.mark.xdist_group("conversations")


@pytest.fixture(scope="module")
def tiny(weights, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny")
    return {
        kind: write_tiny(folder / f"{kind}.gguf", kind, weights) for kind in ("gemma3", "qwen35")
    }


def story(topic, sentences=20):
    return user(" ".join(f"Yard {topic} sent wagon {n}." for n in range(sentences)))


async def turn(yard, talk, path="/v1/chat/completions"):
    """The share of it that was not read again. The reply is edited, as front ends do."""
    usage = (await yard.echo("a", path=path, messages=talk, max_tokens=2))["usage"]
    talk += [{"role": "assistant", "content": "Yes."}, *user("Go on.")]
    if "cache_read_input_tokens" in usage:
        return 1 / (1 + usage["input_tokens"] / max(usage["cache_read_input_tokens"], 1))
    return usage["prompt_tokens_details"]["cached_tokens"] / usage["prompt_tokens"]


def files(yard):
    return list((yard.folder / "cache").rglob("*.bin"))


@pytest.mark.parametrize(
    ("kind", "slots", "path"),
    [
        ("gemma3", -1, "/v1/chat/completions"),
        ("qwen35", -1, "/v1/chat/completions"),
        ("gemma3", 1, "/v1/messages"),
        ("qwen35", 2, "/upstream/a/v1/chat/completions"),
    ],
)
async def test_every_conversation_comes_back_after_an_errand_and_a_swap(
    yard, tiny, kind, slots, path
):
    await yard.start("b", models={"a": llama(tiny[kind], "-np", slots)}, promptCache=True)
    talks = [story(topic) for topic in "ABCDEF"]
    for visit in range(3):
        shares = [await turn(yard, talk, path) for talk in talks]
        assert all(share > 0.75 for share in shares) if visit else max(shares) < 0.3, shares
        await turn(yard, user("A title?"), path)
        await yard.echo("b")
        assert len(files(yard)) == 6
    assert await yard.metric("prompt_cache_total", event="failed") == 0


async def test_conversations_that_return_all_at_once_to_one_slot_are_all_restored(yard, tiny):
    await yard.start(models={"a": llama(tiny["gemma3"])}, promptCache=True)
    talks = [story(topic) for topic in "ABCDEF"]
    await asyncio.gather(*(turn(yard, talk) for talk in talks))
    await yard.close()
    await yard.start(models={"a": llama(tiny["gemma3"])}, promptCache=True)
    await yard.http.post("/api/models/load/a")
    assert await yard.metric("prompt_cache_total", event="restored") == 0
    assert min(await asyncio.gather(*(turn(yard, talk) for talk in talks))) > 0.75


async def test_a_conversation_that_has_the_engine_to_itself_is_written_only_at_the_stop(yard, tiny):
    (mine := yard.folder / "mine").mkdir()
    await yard.start(
        models={"a": llama(tiny["gemma3"], "--slot-save-path", mine)}, promptCache=True
    )
    talk = story("A")
    for _ in range(4):
        await turn(yard, talk)
    assert not files(yard)
    await yard.http.get("/unload")
    assert (await turn(yard, talk) > 0.75, len(files(yard)), list(mine.iterdir())) == (True, 1, [])


async def test_a_file_of_the_released_layout_restores_until_its_conversation_has_a_new_one(
    yard, tiny
):
    model, talk = llama(tiny["gemma3"], "--slot-save-path ${CACHE_DIR}"), story("A")
    await yard.start(models={"a": model}, promptCache=False)
    await turn(yard, talk)
    await yard.http.post("/upstream/a/slots/0?action=save", json={"filename": "0.bin"})
    await yard.close()
    await yard.start(models={"a": model}, promptCache=True)
    await turn(yard, user("An errand."))
    await yard.http.get("/unload")
    assert await turn(yard, talk) > 0.75
    await yard.http.get("/unload")
    assert [file.stem.isdecimal() for file in files(yard)] == [False]


async def test_conversations_that_end_together_in_shared_slots_are_all_saved(yard, tiny):
    await yard.start(models={"a": llama(tiny["gemma3"], "-np -1")}, promptCache=True)
    await yard.http.post("/api/models/load/a")
    ask = {"max_tokens": 8, "ignore_eos": True}
    talks = [story(topic, 20 + n) for n, topic in enumerate("ABCDEFGH")]
    await asyncio.gather(*(yard.echo("a", messages=talk, **ask) for talk in talks))
    await yard.http.get("/unload")
    assert len(files(yard)) == 8


@pytest.mark.parametrize("stream", [False, True])
async def test_a_client_that_hangs_up_keeps_its_conversation(yard, slow_writer, stream):
    await yard.start("b", models={"a": llama(slow_writer, "-np -1")}, promptCache=True)
    talk = story("A")
    await turn(yard, talk)
    leaving = yard.begin("a", messages=talk, stream=stream, ignore_eos=True)

    async def is_writing():
        slots = (await yard.http.get("/upstream/a/slots")).json()
        return any(slot["is_processing"] for slot in slots)

    await until(is_writing)
    leaving.cancel()
    await yard.echo("b")
    await turn(yard, talk)
    assert await yard.metric("prompt_cache_total", event="restored") == 1


async def test_a_jobs_lines_get_no_files_and_cost_a_person_none(yard, tiny):
    await yard.start("b", models={"a": llama(tiny["gemma3"])}, promptCache=True)
    talk = story("A")
    await turn(yard, talk)
    lines = [line(n, "a", messages=story(n), max_tokens=1) for n in range(6)]
    lines.append(line(6, "a", messages=[*talk, *talk], max_tokens=1))
    async with strict_client(yard) as client:
        assert (await ended(client, await submit(client, lines))).request_counts.completed == 7
    await yard.echo("b")
    assert (len(files(yard)), await turn(yard, talk) > 0.75) == (1, True)
