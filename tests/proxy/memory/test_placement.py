"""`placement: auto`."""

import asyncio
import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.config.writing import as_yaml
from proxy.memory.planner import Planner
from swappers import Resident
from tests.support.commands import in_process
from tests.support.configs import loaded
from tests.support.fake_nvml import GIB
from tests.support.tools import llama_needing
from tests.support.yard import budget, posix_only, until

TWO_GPUS = budget(gpu0="24GiB", gpu1="12GiB")


def placed(yard, name, gib, *flags, **settings):
    """Its engine's name ends in where it was told to run."""
    return yard.fake(f"{name}@${{GPUS}}", *flags, placement="auto", memory=f"{gib}GiB", **settings)


async def variables(yard, model, *names):
    return [(await yard.echo(model, variable=name))["variable"] for name in names]


@posix_only
async def test_the_tightest_gpu_then_the_cheapest_eviction_then_several_gpus(yard):
    sizes = {"small": 10, "medium": 20, "large": 30, "other": 11}
    await yard.start(models={m: placed(yard, m, n) for m, n in sizes.items()}, routing=TWO_GPUS)
    for model in "small", "medium", "large", "small", "other":
        await yard.echo(model)
    assert yard.starts() == ["small@1", "medium@0", "large@0,1", "small@1", "other@0"]
    assert [entry.split()[0] for entry in yard.story("start", "exit")][:5] == (
        ["start", "start", "exit", "exit", "start"]
    )
    await yard.occupy("small")
    await yard.echo("medium")
    assert set(await yard.running()) == {"small", "medium"}
    assert await variables(yard, "small", "CUDA_VISIBLE_DEVICES", "CUDA_DEVICE_ORDER") == [
        "1",
        "PCI_BUS_ID",
    ]


async def test_ps_explain_and_the_state_tell_where_a_model_is(yard):
    models = {m: placed(yard, m, n) for m, n in {"a": 10, "b": 11, "c": 30}.items()}
    await yard.start(models=models, routing=TWO_GPUS)
    await yard.echo("c")
    state = (await yard.http.get("/api/state")).json()
    assert state["models"][2]["engines"][0]["gpus"] == ["gpu0", "gpu1"]
    assert [device["used"] / GIB for device in state["memory"][1:]] == [20, 10]
    assert "gpu0,gpu1" in (await asyncio.to_thread(in_process, "ps", "--url", yard.url)).stdout
    told = in_process("explain", "b", "--running", "a", "--config", yard.config_file).stdout
    assert "evict: nothing" in told
    assert "on:    gpu0\n" in told


async def test_instances_spread_over_the_gpus(yard):
    await yard.start(models={"a": placed(yard, "a", 3, instances=3)}, routing=TWO_GPUS)
    await yard.echo("a")
    await until(lambda: len(yard.starts()) == 3)
    assert set(yard.starts()) == {"a@0", "a@1"}


async def test_a_sleeper_wakes_where_it_slept(yard):
    models = {"a": placed(yard, "a", 10, sleep={"level": 2}, ttl=0.2), "b": placed(yard, "b", 10)}
    await yard.start(models=models, routing=TWO_GPUS)
    await yard.echo("a")
    await yard.reaches({"a": "sleeping"})
    await yard.echo("b")
    await yard.echo("a")
    assert (yard.starts(), list(await yard.running())) == (["a@1", "b@1"], ["a"])


async def test_a_model_keeps_to_the_gpus_that_its_env_leaves_it_and_beside_the_pinned(yard):
    models = {
        "kept": placed(yard, "kept", 1, env=["CUDA_VISIBLE_DEVICES=0"]),
        "pin": placed(yard, "pin", 8),
        "wide": placed(yard, "wide", 26),
    }
    await yard.start(models=models, routing=budget(["pin"], gpu0="24GiB", gpu1="12GiB"))
    for model in models:
        await yard.echo(model)
    assert yard.starts() == ["kept@0", "pin@1", "wide@0,1"]
    assert await variables(yard, "wide", "LLAMA_ARG_TENSOR_SPLIT") == ["0.8571,0.1429"]


async def test_a_users_own_macro_named_gpus_wins(yard):
    await yard.start(models={"a": placed(yard, "a", 1)}, macros={"GPUS": "x"}, routing=TWO_GPUS)
    assert (await yard.echo("a"))["engine"] == "a@x"


async def test_each_vendors_variable_counts_that_vendors_cards(yard, tools):
    tools.nvidia_smi(("NVIDIA T4", 16, 0))
    card = '{"VRAM Total Memory (B)": "%d", "VRAM Total Used Memory (B)": "0"}'
    tools.recorded(
        "rocm-smi", {"": f'{{"card0": {card % (8 * GIB)}, "card1": {card % (24 * GIB)}}}'}
    )
    a = placed(yard, "a", 12, env=["HIP_VISIBLE_DEVICES=0,1"])
    await yard.start(models={"a": a}, routing=budget())
    assert await variables(yard, "a", "HIP_VISIBLE_DEVICES") == ["1"]
    assert yard.starts() == ["a@2"]


async def test_vulkan_is_told_in_its_own_order(yard, tools):
    tools.nvidia_smi(("NVIDIA GeForce RTX 3060", 12, 0), ("NVIDIA GeForce RTX 4090", 24, 0))
    tools.llama_server("Vulkan:NVIDIA GeForce RTX 4090:24", "Vulkan:NVIDIA GeForce RTX 3060:12")
    await yard.start(models={"a": llama_needing(yard, "a", 5, placement="auto")}, routing=budget())
    assert await variables(yard, "a", "LLAMA_ARG_DEVICE") == ["Vulkan1"]
    assert "it fits in the budget on gpu0" in yard.log


async def test_llama_cpp_is_placed_by_its_dry_run_on_the_devices_that_it_lists(yard, tools):
    tools.llama_server("CUDA:RTX 4090:24", "CUDA:RTX 3060:12")
    models = {f"m{n}": llama_needing(yard, "m", n, placement="auto") for n in (10, 20, 30)}
    await yard.start(models=models, routing=budget())
    told = [await variables(yard, model, "CUDA_VISIBLE_DEVICES") for model in models]
    assert (told, list(await yard.running())) == ([["1"], ["0"], ["0,1"]], ["m30"])


def test_vllm_gets_as_many_gpus_as_its_parallel_sizes_ask_for():
    command = "vllm serve m --port ${PORT} --gpu-memory-utilization 0.5 --tensor-parallel-size 2"
    routing = budget(gpu0="24GiB", gpu1="12GiB", gpu2="12GiB")
    planner = planner_of({"a": {"cmd": command, "placement": "auto"}}, routing)
    assert planner.swapper().place("a", {}) == {"gpu1": 6 * GIB, "gpu2": 6 * GIB}


def test_vllm_gets_a_card_whose_share_holds_its_weights(tmp_path):
    with (tmp_path / "model.safetensors").open("wb") as file:
        file.truncate(16 * GIB)
    model = {"cmd": f"vllm serve {tmp_path} --port ${{PORT}}", "placement": "auto"}
    assert list(planner_of({"a": model}, TWO_GPUS).swapper().place("a", {})) == ["gpu0"]


async def test_a_pinned_model_shuts_no_other_out_of_its_gpu(yard):
    models = {
        "a": placed(yard, "a", 10, sleep={"level": 2}, ttl=0.2),
        "pin": placed(yard, "pin", 8),
    }
    routing = budget(["pin"], gpu0="24GiB", gpu1="12GiB")
    await yard.start(models=models, routing=routing)
    await yard.echo("a")
    await yard.reaches({"a": "sleeping"})
    for model in "pin", "a":
        await yard.echo(model)
    assert yard.starts() == ["a@1", "pin@1", "a@0"]
    planner = planner_of(models | {"bound": yard.fake("b", memory={"gpu1": "10GiB"})}, routing)
    assert list(planner.swapper().place("pin", {})) == ["gpu0"]


async def test_a_reload_changes_what_a_placed_model_counts_for(yard):
    routing = budget(gpu0="24GiB")
    await yard.start(models={"a": placed(yard, "a", 4)}, routing=routing)
    await yard.echo("a")
    await yard.reload(
        models={"a": placed(yard, "a", 20), "b": placed(yard, "b", 12)}, routing=routing
    )
    await yard.echo("b")
    assert list(await yard.running()) == ["b"]


@posix_only
async def test_the_choice_wins_over_a_variable_that_the_command_sets(yard):
    model = placed(yard, "a", 4)
    model["cmd"] = f"env CUDA_VISIBLE_DEVICES=0,1 {model['cmd']}"
    await yard.start(models={"a": model}, routing=TWO_GPUS)
    assert await variables(yard, "a", "CUDA_VISIBLE_DEVICES") == ["1"]


async def test_an_rpc_server_takes_one_model_at_a_time(yard, tools):
    tools.llama_server("RPC:first:24", "RPC:second:12")
    models = {name: llama_needing(yard, name, 1, placement="auto") for name in "abc"}
    await yard.start(models=models, routing=budget())
    told = [await variables(yard, model, "LLAMA_ARG_RPC") for model in models]
    assert (told[:2], len(await yard.running())) == ([["second"], ["first"]], 2)


def planner_of(models, routing):
    planner = Planner()
    planner.configure(loaded(as_yaml({"models": models, "routing": routing})))
    return planner


@given(st.lists(st.integers(4, 24), min_size=1, max_size=4), st.data())
def test_no_device_is_ever_over_its_budget(sizes, data):
    devices = {f"gpu{n}": size * GIB for n, size in enumerate(sizes)}
    models = {}
    for name in "abcde":
        if gpu := data.draw(st.sampled_from([None, None, None, *devices])):
            own = {"memory": {gpu: data.draw(st.integers(1, devices[gpu] // GIB)) * GIB}}
        else:
            count = data.draw(st.integers(1, 3))
            size = data.draw(st.integers(1, sum(sizes) // count))
            own = {"placement": "auto", "instances": count, "memory": size * GIB}
        models[name] = {"cmd": "x ${PORT}", **own}
    planner, running = planner_of(models, budget(**devices)), {}
    swapper = planner.swapper()
    for model in data.draw(st.lists(st.sampled_from("abcde"), max_size=15)):
        if model not in running:
            for victim in swapper.eviction_for(model, running):
                del running[victim]
                planner.see_placed(victim, None)
            planner.see_placed(model, way := swapper.place(model, running))
            running[model] = Resident(memory=way, load_time=data.draw(st.integers(1, 9)))
            if models[model].get("placement"):
                whole = models[model]["memory"] * models[model]["instances"]
                assert sum(way.values()) == pytest.approx(whole)
        for device, size in devices.items():
            assert sum(record.memory.get(device, 0) for record in running.values()) <= size + 1


@posix_only
async def test_no_gpu_is_over_its_budget_while_loads_and_stops_overlap(yard):
    sizes, dice = {"a": 5, "b": 7, "c": 11, "d": 13, "e": 20, "f": 30}, random.Random(7)
    models = {m: placed(yard, m, n, "--load", 0.05, "--stop-takes", 0.1) for m, n in sizes.items()}
    await yard.start(models=models, routing=TWO_GPUS)

    async def client():
        for _ in range(12):
            await yard.echo(dice.choice("aabbccddeef"), delay=dice.random() / 20)
            if dice.random() < 0.3:
                yard.app.router.begin_unload(dice.choice("abcde"), "unload", drain=True)

    await asyncio.gather(*(client() for _ in range(4)))
    used = Counter()
    for event, name in map(str.split, yard.story("start", "exit")):
        model, gpus = name.split("@")
        for gpu, share in ({"0": 2 / 3, "1": 1 / 3} if gpus == "0,1" else {gpus: 1}).items():
            used[gpu] += sizes[model] * share * (1 if event == "start" else -1)
        assert used["0"] <= 24.001
        assert used["1"] <= 12.001
