"""The official clients, the installed command and real llama.cpp."""

import asyncio
import itertools
import json
import math
import os
import shutil
import struct

import anthropic
import openai
import psutil
import pytest

from proxy.engines.prompts import size_of
from tests.support.ggufs import write_shallow
from tests.support.jobs import ended, line, results, strict_client, submit
from tests.support.real import embedder, llama, user
from tests.support.yard import budget, not_under_wine, posix_only, swapyard, until

COUNT = user("Count from one to twenty.")


@pytest.fixture
async def served(yard, weights, shallow):
    models = {
        "a": llama(weights, "-a", "a"),
        "b": llama(weights, "-a", "b"),
        "e": embedder(shallow),
    }
    yard.write(models=models, apiKeys=["key"])
    await yard.launch()
    yard.http.headers["x-api-key"] = "key"
    return yard


async def test_the_openai_client_chats_streams_and_embeds_through_swaps(served):
    async with openai.AsyncOpenAI(
        base_url=f"{served.url}/v1", api_key="key", max_retries=0
    ) as client:
        assert [model.id async for model in client.models.list()] == ["a", "b", "e"]
        ask = {"messages": COUNT, "max_tokens": 8, "temperature": 0}
        whole = await client.chat.completions.create(model="a", **ask)
        chunks = [
            c async for c in await client.chat.completions.create(model="b", stream=True, **ask)
        ]
        vectors = await client.embeddings.create(model="e", input=["one", "two"])
        events = await client.responses.create(
            model="a", input="Hi", max_output_tokens=4, stream=True
        )
        last = [event async for event in events][-1]
        with pytest.raises(openai.NotFoundError):
            await client.chat.completions.create(model="c", **ask)

    assert (whole.model, chunks[0].model) == ("a", "b")
    assert (
        "".join(c.choices[0].delta.content or "" for c in chunks)
        == whole.choices[0].message.content
    )
    assert [len(item.embedding) for item in vectors.data] == [576, 576]
    assert await served.metric("swaps_total") == 4
    for model, kind, count in [
        ("a", "prompt", whole.usage.prompt_tokens + last.response.usage.input_tokens),
        ("a", "completion", 8 + last.response.usage.output_tokens),
        ("b", "prompt", whole.usage.prompt_tokens),
        ("b", "completion", 8),
        ("e", "prompt", vectors.usage.prompt_tokens),
    ]:
        assert await served.metric("tokens_total", model=model, kind=kind) == count > 0


@not_under_wine
async def test_the_anthropic_client_chats_and_streams_through_swaps(served):
    async with anthropic.AsyncAnthropic(
        base_url=served.url, api_key="key", max_retries=0
    ) as client:
        whole = await client.messages.create(model="a", messages=COUNT, max_tokens=4)
        for _ in range(2):
            async with client.messages.stream(model="b", messages=COUNT, max_tokens=4) as stream:
                streamed = await stream.get_final_message()
        counted = await client.messages.count_tokens(model="b", messages=COUNT)
        with pytest.raises(anthropic.NotFoundError):
            await client.messages.create(model="c", messages=COUNT, max_tokens=4)

    assert (whole.model, streamed.model) == ("a", "b")
    assert whole.content[0].text
    assert await served.metric("tokens_total", model="b", kind="prompt") == 2 * counted.input_tokens
    cached = await served.metric("tokens_total", model="b", kind="cached")
    assert cached == streamed.usage.cache_read_input_tokens > 0


async def test_the_openai_client_raises_when_the_engine_dies_in_mid_stream(served):
    async with openai.AsyncOpenAI(base_url=f"{served.url}/v1", api_key="key") as client:
        chunks = await client.chat.completions.create(
            model="a", messages=COUNT, stream=True, max_tokens=1500, extra_body={"ignore_eos": True}
        )
        await anext(chunks)
        children = psutil.Process(served.process.pid).children(recursive=True)
        next(child for child in children if "engine" in child.cmdline()).kill()
        with pytest.raises(openai.APIError, match='"a" failed to answer'):
            async for _ in chunks:
                pass


@posix_only
async def test_a_folder_of_gguf_files_is_served_without_a_config(yard, weights):
    folder = yard.folder / "my models"
    folder.mkdir()
    for name in ("it's ${PORT}.gguf", "small.GGUF"):
        (folder / name).symlink_to(weights)
    await yard.launch("--models", folder)
    names = [entry["id"] for entry in (await yard.http.get("/v1/models")).json()["data"]]
    assert names == ["it's ${PORT}", "small"]
    answer = await yard.echo("it's {PORT}", messages=COUNT, max_tokens=2)
    assert answer["usage"]["completion_tokens"] == 2


def test_the_demo_shows_swaps_with_real_answers(weights, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(weights.parents[2]))
    result = swapyard("demo", "--once")
    assert result.returncode == 0, result.stderr
    for expected in ("share", "576 numbers", "running: chat-b, embed; evicted: chat-a", "curl "):
        assert expected in result.stdout


def test_the_engine_names_a_file_that_is_no_model(tmp_path):
    (tmp_path / "bad.gguf").write_text("not a model")
    result = swapyard("engine", "-m", tmp_path / "bad.gguf", "--port", 0)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr


LONG = user("Summarise: " + "The train left the yard at dawn. " * 40)


def cached_llama(weights, *flags):
    return llama(weights, "--slot-save-path ${CACHE_DIR}", *flags, promptCache=True)


async def cached_tokens(yard, model, **fields):
    answer = await yard.echo(model, messages=LONG, max_tokens=1, **fields)
    return answer["timings"]["cache_n"]


@posix_only
async def test_a_conversation_is_still_cached_after_a_swap(yard, shallow):
    await yard.start("other", models={"a": cached_llama(shallow, "-np 2 --api-key k")})
    yard.http.headers["Authorization"] = "Bearer k"
    assert await cached_tokens(yard, "a") == 0
    await yard.echo("other")
    (file,) = (yard.folder / "cache").rglob("*.bin")
    assert (file.stat().st_mode & 0o777, file.parent.stat().st_mode & 0o777) == (0o600, 0o700)
    reused = await cached_tokens(yard, "a")
    assert reused > 300
    assert await yard.metric("prompt_cache_total", event="hit") == 1
    assert await yard.metric("prompt_cache_tokens_total", kind="reused") == reused

    await yard.echo("other")
    await cached_tokens(yard, "a", cache_prompt=False)
    assert await yard.metric("prompt_cache_total", event="miss") == 1


@pytest.mark.parametrize("change", ["command", "weights", "damage", "size limit"])
async def test_a_stale_damaged_or_oversized_cache_costs_only_itself(yard, shallow, change):
    copy = shutil.copy(shallow, yard.folder)
    limit = "100kB" if change == "size limit" else "1GB"
    await yard.start(models={"a": cached_llama(copy)}, promptCacheSize=limit)
    await cached_tokens(yard, "a")
    await yard.http.get("/unload")
    files = list((yard.folder / "cache").rglob("*.bin"))
    assert len(files) == (change != "size limit")
    if change == "command":
        await yard.reload(models={"a": cached_llama(copy, "--temp 0.5")})
    elif change == "weights":
        os.utime(copy, (1, 1))
    elif change == "damage":
        files[0].write_bytes(b"damaged")
    assert await cached_tokens(yard, "a") == 0
    assert not list((yard.folder / "cache").rglob("*.bin"))


async def test_a_measurement_raises_the_dry_runs_figure_by_the_program_itself(yard, weights):
    await yard.start(models={"a": llama(weights)}, routing=budget(ram="8GiB"))
    planner = yard.app.router.memory.planner
    planned = (await until(lambda: planner.sizings.get("a"))).memory["ram"]
    await cached_tokens(yard, "a")
    assert weights.stat().st_size < planned < planner.need("a").memory["ram"] < 2 * planned


async def test_merged_and_unmerged_vectors_agree_within_the_engines_own_noise(yard, shallow):
    texts = [f"Wagon {n} carries {'coal and ' * n}timber." for n in range(24)]
    models = {
        "plain": embedder(shallow),
        "merged": embedder(shallow, batching={"maxSize": 10, "maxDelay": "50ms"}),
    }
    await yard.start(models=models)
    async with openai.AsyncOpenAI(base_url=f"{yard.url}/v1", api_key="-") as client:

        async def embed(model, text):
            return await client.embeddings.create(model=model, input=text)

        alone = [await embed("plain", text) for text in texts]
        in_one_call = (await embed("plain", texts)).data
        merged = await asyncio.gather(*(embed("merged", text) for text in texts))

    def furthest(items):
        return max(
            math.dist(a.data[0].embedding, b.embedding) for a, b in zip(alone, items, strict=True)
        )

    neighbours = min(
        math.dist(a.data[0].embedding, b.data[0].embedding) for a, b in itertools.pairwise(alone)
    )
    assert (
        furthest([answer.data[0] for answer in merged])
        <= max(2 * furthest(in_one_call), 1e-6)
        < neighbours
    )
    assert sum(a.usage.prompt_tokens for a in merged) == sum(a.usage.prompt_tokens for a in alone)
    assert await yard.metric("batch_size_count") < 10


async def test_the_token_estimate_errs_high(yard, weights):
    file = write_shallow(yard.folder / "m.gguf", weights, vocabulary=49152)
    await yard.start(models={"a": llama(file)})
    prose = "The yardmaster couples seventeen wagons before the morning shift ends. "
    texts = [
        prose,
        "for (int i = 0; i < n; i++) { x[i] += 1; }\n",
        "3.14159 27182 ",
        "列车在黎明时分离开",
        "Поезд ушёл ",
        "🚂🚃",
    ]
    for text in texts:
        body = {"model": "a", "messages": user(text * 10), "max_tokens": 1}
        real = (await yard.echo(**body))["usage"]["total_tokens"]
        size = size_of(json.dumps(body).encode())
        assert real <= size.prompt + (size.answer or 0) < 4 * real


async def test_each_instance_keeps_its_own_prompt_cache(yard, shallow):
    await yard.start("other", models={"a": cached_llama(shallow) | {"instances": 2}})
    talks = [user(f"{topic} " * 150) for topic in ("coal", "timber")]
    for visit in range(2):
        await yard.http.post("/api/models/load/a")
        await until(lambda: len(yard.app.router.models["a"].pool.ready) == 2)
        for talk in talks[:: -1 if visit else 1]:
            answer = await yard.echo("a", messages=talk, max_tokens=1)
            assert (answer["timings"]["cache_n"] > 150) == bool(visit)
        await yard.echo("other")


async def test_jobs_for_each_endpoint_run_through_the_official_client(served):
    bodies = {
        "/v1/chat/completions": ("ab", {"messages": COUNT, "max_tokens": 3}),
        "/v1/completions": ("b", {"prompt": "One, two,", "max_tokens": 3}),
        "/v1/responses": ("b", {"input": "Hi", "max_output_tokens": 3}),
        "/v1/embeddings": ("e", {"input": "Hi"}),
    }
    async with strict_client(served, "key") as client:
        for url, (models, body) in bodies.items():
            lines = [line(n, model, url, **body) for n, model in enumerate(models * 2)]
            job = await ended(client, await submit(client, lines, url))
            assert (job.status, job.error_file_id) == ("completed", None)
            output = await results(client, job.output_file_id)
            assert [result["custom_id"] for result in output] == [
                entry["custom_id"] for entry in lines
            ]
            assert (
                job.usage.total_tokens
                == sum(r["response"]["body"]["usage"]["total_tokens"] for r in output)
                > 0
            )
    assert await served.metric("swaps_total") == 3


async def test_the_engines_flags_win_over_defaults_in_the_gguf(yard, shallow):
    data, key = shallow.read_bytes(), b"general.sampling.top_k"
    # One more key ahead of the others. With its padding it keeps the tensors aligned.
    extra = struct.pack(f"<Q{len(key)}sIi", len(key), key, 5, 64) + struct.pack(
        "<Q13sIB", 13, b"x" * 13, 0, 0
    )
    (count,) = struct.unpack_from("<Q", data, 16)
    (yard.folder / "m.gguf").write_bytes(
        data[:16] + struct.pack("<Q", count + 2) + extra + data[24:]
    )
    models = {
        "own": llama(yard.folder / "m.gguf"),
        "told": llama(yard.folder / "m.gguf", "--top-k 5 -s -1 -np -1"),
    }
    await yard.start(models=models)
    for name, top_k in ("own", 64), ("told", 5):
        props = (await yard.http.get(f"/props?model={name}")).json()
        assert props["default_generation_settings"]["params"]["top_k"] == top_k


@pytest.mark.parametrize("flags", [(), ("-np", 4), ("-np", -1), ("-c", 9000)], ids=str)
async def test_the_context_listed_before_a_load_is_the_one_that_the_engine_has(
    yard, shallow, flags
):
    await yard.start(models={"chat": llama(shallow, *flags)})
    before = (await yard.http.get("/v1/models/chat")).json()
    assert await yard.running() == {}
    props = (await yard.http.get("/props?model=chat")).json()
    assert before["context_length"] == props["default_generation_settings"]["n_ctx"]
    assert (await yard.http.get("/v1/models/chat")).json() == before | {
        "status": {"value": "loaded"}
    }
