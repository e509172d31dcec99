"""Real llama.cpp serving from a stand-in GPU that has a size, and can run out."""

import asyncio
import json
import re

import pytest

from proxy.machine.hardware import vulkan
from proxy.machine.hardware.reading import Gpu
from proxy.memory import fittings
from tests.support.commands import in_process
from tests.support.ggufs import write_as_embedder, write_tiny
from tests.support.gpu.machine import Device, needs_a_compiler
from tests.support.real import llama, user
from tests.support.yard import budget, swapyard, until

pytestmark = needs_a_compiler
MIB = 2**20


def card(mebibytes):
    """llama.cpp keeps 1 GiB of a card free, so this one has so much room for models."""
    return Device("CUDA0", "Test card", 1024 + mebibytes)


def served(file, flags="", **settings):
    command = f"llama-server -m {file} -c 512 -ub 64 -t 1 --no-warmup {flags} --port ${{PORT}}"
    return {"cmd": command, **settings}


async def chat(yard, model):
    return await yard.echo(model, messages=user("The capital of France is"), max_tokens=2)


async def places(yard):
    state = (await yard.http.get("/api/state")).json()
    return {model["id"]: model["runs_on"] for model in state["models"] if model["state"] == "ready"}


async def test_the_card_runs_out_for_a_model_that_insists_on_it(yard, gpus, moe):
    gpus.plug_in(card(-500))
    await yard.start(models={"a": served(moe, "-ngl 99")})
    response = await yard.ask("a", messages=user("Hello"))
    assert response.status_code == 502
    assert "CUDA0 is out of memory" in (await yard.http.get("/logs", params={"source": "a"})).text


async def test_a_mac_runs_a_model_that_is_too_large_for_metal_partly_on_the_cpu(
    yard, gpus, weights
):
    gpus.plug_in(Device("MTL0", "Apple M2", 1024 + 70))
    await yard.start(models={"a": served(weights)}, routing=budget())
    question = {"prompt": "The capital of France is", "max_tokens": 4, "temperature": 0}
    answer = await yard.echo("a", path="/v1/completions", **question)
    assert "Paris" in answer["choices"][0]["text"]
    assert 40 * MIB < gpus.held("MTL0")[0] <= 70 * MIB
    assert (await places(yard))["a"].endswith("% GPU")


@pytest.mark.parametrize("order", ["large first", "small first", "both at once"])
async def test_a_large_model_takes_what_was_planned_and_leaves_room_for_a_small_one(
    yard, gpus, moe, dense, order
):
    gpus.plug_in(card(800))
    models = {"large": served(moe), "small": served(dense)}
    await yard.start(models=models, routing=budget())
    memory = yard.app.router.memory
    await asyncio.gather(*map(memory.sizer.wait_for, models))
    if order == "both at once":
        await asyncio.gather(chat(yard, "small"), chat(yard, "large"))
    for model in sorted(models, reverse=order == "small first"):
        await chat(yard, model)
    planned = [memory.planner.placed[model]["gpu0"] for model in models]
    assert gpus.held("CUDA0") == pytest.approx(planned, rel=0.05)
    assert sum(planned) + 0.02 * planned[1] == pytest.approx(800 * MIB, abs=2 * MIB)
    shown = await places(yard)
    assert (shown["small"], shown["large"][-5:]) == ("GPU", "% GPU")
    assert "large runs partly on the CPU" in yard.log


async def test_a_large_model_does_not_take_the_room_of_a_neighbour_that_stops_as_it_starts(
    yard, gpus, moe, dense, monkeypatch
):
    gpus.plug_in(card(800))
    await yard.start(models={"large": served(moe), "small": served(dense)}, routing=budget())
    monkeypatch.setattr(fittings, "_SECONDS_UNTIL_IT_HAS_LOOKED", 10)  # A busy machine is slower.
    await chat(yard, "small")
    loading = yard.spawn(chat(yard, "large"))
    await until(lambda: yard.app.router.models["large"].pool.instances)
    await yard.http.post("/api/models/unload/small")
    await loading
    assert gpus.held("CUDA0")[0] <= yard.app.router.memory.planner.placed["large"]["gpu0"]


@pytest.mark.parametrize("settings", [{}, {"placement": "auto"}])
async def test_an_embedder_runs_on_the_cpu_rather_than_evict_a_model_in_use(
    yard, gpus, moe, dense, settings
):
    gpus.plug_in(card(8000))
    embedder = served(dense, "--embeddings --pooling mean", **settings)
    routing = budget(gpu0="1180MiB", ram="8GiB")
    await yard.start(models={"large": served(moe), "embed": embedder}, routing=routing)
    await chat(yard, "large")
    yard.app.router.models["large"].load_time = 60
    await yard.echo("embed", path="/v1/embeddings", input="Hello")
    assert await places(yard) == {"large": "GPU", "embed": "CPU"}
    assert len(gpus.held("CUDA0")) == 1
    await yard.http.post("/api/models/unload/large")
    await yard.reaches({})
    await yard.echo("embed", path="/v1/embeddings", input="Hello")
    assert await places(yard) == {"embed": "GPU"}


async def test_plan_is_what_a_dense_model_takes_of_two_cards_even_while_it_runs(yard, gpus, dense):
    gpus.plug_in(card(40), Device("CUDA1", "Other card", 1024 + 30))
    yard.write(models={"a": served(dense)}, routing=budget())
    before = json.loads(in_process("plan", yard.config_file, "--json").stdout)["models"]["a"]
    await yard.launch()
    await chat(yard, "a")
    held = [*gpus.held("CUDA0"), *gpus.held("CUDA1")]
    assert [before["memory"]["gpu0"], before["memory"]["gpu1"]] == pytest.approx(held, abs=MIB)
    listen = yard.url.removeprefix("http://")
    listed = in_process("ls", "--config", yard.config_file, "--listen", listen, "--json").stdout
    assert json.loads(listed)["models"][0]["runs_on"] == before["runs_on"]


async def test_a_model_that_a_neighbour_squeezes_is_reported_with_no_vendors_tool(
    yard, gpus, dense, monkeypatch
):
    gpus.plug_in(card(170))
    monkeypatch.setattr(vulkan, "read", lambda: [Gpu("vulkan", 0, "Test card", "", {})])
    groups = {"both": {"members": ["a", "b"], "swap": False}}
    await yard.start(models={name: served(dense) for name in "ab"}, groups=groups)
    for model in "ab":
        await yard.app.router.memory.sizer.wait_for(model)
        await chat(yard, model)
    shown = await places(yard)
    assert (shown["a"], shown["b"][-5:]) == ("GPU", "% GPU")
    assert "b runs partly on the CPU" in yard.log
    there = ["--config", yard.config_file, "--listen", yard.url.removeprefix("http://")]
    assert shown["b"] in (await asyncio.to_thread(in_process, "ls", *there)).stdout
    assert "b runs partly" in (await asyncio.to_thread(in_process, "doctor", *there)).stdout
    await yard.reload(models={name: served(dense) for name in "abc"}, groups=groups)
    await yard.app.router.memory.sizer.wait_for("c")
    assert yard.app.router.memory.runs_on("c") == "GPU"
    assert re.search(r"b is ready after \S+ \(\d+% GPU", yard.log)


async def test_beside_an_integrated_gpu_too_a_small_model_takes_the_cpu(yard, gpus, moe, dense):
    gpus.plug_in(Device("Vulkan0", "Acme Vision", 1500, is_integrated=True))
    models = {"large": served(moe, "-ngl 99"), "small": served(dense)}
    await yard.start(models=models, routing=budget())
    await chat(yard, "large")
    yard.app.router.models["large"].load_time = 60
    await chat(yard, "small")
    assert await places(yard) == {"large": "GPU", "small": "CPU"}


@pytest.mark.parametrize("order", [("large", "pinned"), ("pinned", "large")])
async def test_a_pinned_model_goes_where_plan_puts_it_in_either_order(
    yard, gpus, moe, dense, order
):
    gpus.plug_in(Device("Vulkan0", "Larger", 1024 + 500), Device("Vulkan1", "Smaller", 1024 + 300))
    models = {"large": served(moe, placement="auto"), "pinned": served(dense, placement="auto")}
    await yard.start(
        models=models, routing=budget(["pinned"], gpu0="500MiB", gpu1="300MiB", ram="8GiB")
    )
    await asyncio.gather(*map(yard.app.router.memory.sizer.wait_for, models))
    for model in order:
        await yard.http.post(f"/api/models/load/{model}")
    assert (len(gpus.held("Vulkan0")), len(gpus.held("Vulkan1"))) == (1, 2)
    assert "not enough" not in yard.log


async def test_the_start_ps_run_and_ollamas_list_say_where_a_model_runs(yard, gpus, dense):
    gpus.plug_in(Device("MTL0", "Apple M2", 4096))
    models = {"a": served(dense), "b": served(dense, "-ngl 0")}
    await yard.start(models=models, routing=budget(), ollama="127.0.0.1:0")
    await until(lambda: "on the GPU: a" in yard.log and "on the CPU: b" in yard.log)
    await chat(yard, "b")
    prompt = "Say yes, and nothing else."
    answered = await asyncio.to_thread(swapyard, "run", "a", "--url", yard.url, input=prompt)
    assert answered.stderr == "Loading a\na: GPU\n"
    _, a, b = (await asyncio.to_thread(in_process, "ps", "--url", yard.url)).stdout.splitlines()
    assert (" GPU " in a, " CPU " in b) == (True, True)
    listed = (await yard.http.get(f"{yard.app.ollama_url}/api/ps")).json()["models"]
    assert sorted(model["size_vram"] / model["size"] for model in listed) == [0, 1]


async def test_under_groups_too_an_idle_card_is_reported(yard, tools, gpus, dense):
    tools.nvidia_smi(("NVIDIA GeForce RTX 4090", 24, 0))
    gpus.plug_in()
    await yard.start(models={"a": served(dense)})
    await chat(yard, "a")
    assert await places(yard) == {"a": "CPU"}
    shown = await asyncio.to_thread(in_process, "ps", "--url", yard.url)
    for text in yard.log, shown.stdout:
        assert text.count("RTX 4090 lies idle") == 1
        assert "have the config call the llama-server in" in text


async def test_under_groups_too_the_start_tells_how_much_of_a_model_is_on_the_gpu(
    yard, tools, gpus, moe
):
    tools.nvidia_smi(("Test card", 8, 0))
    gpus.plug_in(card(7168))
    await yard.start(models={"a": served(moe, "--n-cpu-moe 8")})
    (share,) = await until(lambda: re.findall(r"partly on the GPU: a \((\d+)% GPU", yard.log))
    assert 45 < int(share) < 60


async def test_an_embedder_with_a_small_batch_gives_a_long_input_the_same_vector(yard, weights):
    (yard.folder / "models").mkdir()
    file = write_as_embedder(yard.folder / "models/found.gguf", weights, pooling=3, context=2048)
    whole = llama(file, "-b 2048 -ub 2048 --embeddings")
    await yard.start(models={"whole": whole}, discover={"folders": [str(file.parent)]})
    assert yard.app.router.config.models["found"].backend.option("-ub") == "512"
    text = " ".join(f"word {number}" for number in range(130))
    vectors = []
    for model in "found", "whole":
        answer = await yard.echo(model, path="/v1/embeddings", input=text)
        assert answer["usage"]["prompt_tokens"] > 512
        vectors.append(answer["data"][0]["embedding"])
    assert sum(a * b for a, b in zip(*vectors, strict=True)) > 0.99


async def test_a_found_model_drafts_with_its_own_head_if_the_engine_can(yard, weights):
    folder = yard.folder / "models"
    folder.mkdir()
    write_tiny(folder / "able.gguf", "qwen35", weights, draft_head=True)
    write_tiny(folder / "unable.gguf", "exaone4", weights, draft_head=True)
    await yard.start(discover={"folders": [str(folder)]})
    drafted = {}
    for model in "able", "unable":
        answer = await yard.echo(model, path="/v1/completions", prompt="Hello", max_tokens=8)
        drafted[model] = answer["timings"].get("draft_n", 0) > 0
    assert drafted == {"able": True, "unable": False}
