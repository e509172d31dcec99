"""Asking llama.cpp, played by a stand-in on GPUs. The real one is in tests/real/test_plan.py."""

import asyncio
import json
import os

import pytest

from proxy.engines.llama_cpp import log as llama_log
from proxy.machine.hardware import memory
from tests.support.commands import in_process
from tests.support.fake_nvml import GIB, FakeNvml
from tests.support.ggufs import write_gguf
from tests.support.tools import llama_needing
from tests.support.yard import alive, budget, until

CARDS = "CUDA:RTX 4090:24", "CUDA:RTX 3060:12"
MIB = 2**20


def plan(yard, *flags):
    result = in_process("plan", yard.config_file, "--json", *flags)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def on_gpus(model):
    return {device: size / GIB for device, size in model["memory"].items() if device != "ram"}


def test_the_first_tables_count_with_the_draft_model_and_later_ones_do_not():
    table = """I common_memory_breakdown_print: | memory breakdown [MiB] | total free self |
I print: |   - CUDA0 (RTX 4090 (rev 2)) | 24564 = 23000 + ( {0} =   700 +   200 +  100) +  564 |
I print: |   - Host                     |                    80 =    70 +     0 +   10         |
I print: |   - CPU_REPACK               |                   500 =   500 +     0 +    0         |
I print: |   - CUDA0_Split              |                    30 =    30 +     0 +    0         |
"""
    text = "[mtmd] estimated worst-case memory usage of mmproj is 850.50 MiB\n"
    text += table.format(1) + table.format(1000) + "data for the extra model\n" + table.format(2000)
    assert llama_log.dry_run(text) is None
    run = llama_log.dry_run(f"{text}projected to use 3000 MiB\n{table.format(5)}")
    assert (run.memory, run.host, run.projector) == ({"CUDA0": 3060 * MIB}, 1160 * MIB, 850.5 * MIB)
    run = llama_log.dry_run(f"{text}projected to use 3000 MiB", drafts_for_itself=True)
    assert (run.memory, run.host) == ({"CUDA0": (3060 - 730) * MIB}, (1160 - 570) * MIB)


def test_plan_shows_the_engines_devices_each_need_and_what_fits(yard, tools):
    tools.llama_server(*CARDS)
    models = {
        "all": llama_needing(yard, "all", 18),
        "second": llama_needing(yard, "second", 6, env=["CUDA_VISIBLE_DEVICES=1"]),
        "named": llama_needing(yard, "named", 4, "--device CUDA1"),
        "huge": llama_needing(yard, "huge", 60, "-ngl 99"),
        "said": llama_needing(yard, "said", 60, memory="1GiB"),
        "other": yard.fake("other"),
    }
    yard.write(models=models)
    found = plan(yard)
    assert (found["devices"]["gpu0"], found["devices"]["gpu1"]) == (round(22.8 * GIB), 11 * GIB)
    assert {
        m: (on_gpus(its), its["source"], its["fits"]) for m, its in found["models"].items()
    } == {
        "all": ({"gpu0": 12, "gpu1": 6}, "dry run", True),
        "second": ({"gpu1": 6}, "dry run", True),
        "named": ({"gpu1": 4}, "dry run", True),
        "huge": ({"gpu0": 40, "gpu1": 20}, "dry run", False),
        "said": ({"gpu0": 1}, "declared", True),
        "other": ({}, "unknown", None),
    }
    assert found["models"]["all"]["fits_beside"] == ["named", "said"]
    assert found["together"] == [["all", "named", "said"], ["named", "said", "second"]]
    text = in_process("plan", yard.config_file).stdout
    assert all(part in text for part in ("RTX 3060", "can never fit", "all, named, said"))
    assert not yard.events()
    assert not any(alive(pid) for _, pid in tools.questions())


def test_a_dry_run_is_made_again_only_when_something_has_changed(yard, tools):
    tools.llama_server(*CARDS)
    file = write_gguf(yard.folder / "m.gguf")

    def asked(flags="", *options, **settings):
        before = len(tools.questions())
        yard.write(models={"a": llama_needing(yard, "a", 1, f"-m {file} {flags}", **settings)})
        plan(yard, *options)
        first, *others = [question for question, _ in tools.questions()[before:]]
        assert first == "list"  # A card may have been unplugged.
        return others

    assert (asked(), asked(), asked("--log-file x")) == (["dry run"], [], [])
    assert asked("-c 1") == asked(env=["LLAMA_ARG_CTX_SIZE=1"]) == ["dry run"]
    os.utime(file, (1, 1))
    assert asked() == ["dry run"]
    (tools.folder / "libllama.so").touch()
    assert asked() == asked("", "--fresh") == ["dry run"]


def test_only_what_is_known_to_be_llama_cpp_is_run_and_check_runs_nothing(yard, tools):
    mark = yard.folder / "ran"
    for name in "llama-server-restart", "server", "docker", "llama-server":
        tools.add(name, f'#!/bin/sh\necho {name} "$@" >> {mark}')
    commands = "llama-server-restart", "server", "docker run llama.cpp", "llama-server"
    models = {f"m{n}": {"cmd": f"{c} -m m.gguf --port ${{PORT}}"} for n, c in enumerate(commands)}
    yard.write(models=models, routing=budget())
    assert (in_process("check", yard.config_file).returncode, mark.exists()) == (0, False)
    plan(yard)
    assert mark.read_text() == "llama-server --list-devices\n"


def test_an_engines_devices_are_known_by_name_and_size_whatever_its_order(yard, tools):
    tools.nvidia_smi(("NVIDIA GeForce RTX 3060", 12, 0), ("NVIDIA GeForce RTX 4090", 24, 4))
    tools.llama_server(*CARDS)
    yard.write(models={"a": llama_needing(yard, "a", 3, env=["CUDA_VISIBLE_DEVICES=0"])})
    found = plan(yard)
    assert (list(found["devices"]), found["devices"]["gpu1"]) == (["ram", "gpu0", "gpu1"], 19 * GIB)
    assert on_gpus(found["models"]["a"]) == {"gpu1": 3}


def test_a_gpu_in_the_cpu_is_one_pool_with_ram(yard, tools):
    tools.llama_server("Vulkan:AMD Radeon 780M Graphics:2")
    yard.write(models={"a": llama_needing(yard, "a", 1)})
    found = plan(yard)
    assert found["devices"] == {"ram": 2 * GIB}
    assert found["models"]["a"]["memory"] == {"ram": GIB + 100 * MIB}


async def test_the_first_requests_are_decided_by_the_dry_runs(yard, tools):
    tools.llama_server(CARDS[0])
    models = {name: llama_needing(yard, name, 10) for name in "abc"}
    await yard.start(models=models, routing=budget())
    for model in "cba":
        await yard.echo(model)
    assert len(await yard.running()) == 2
    await yard.reload(models=models, routing=budget())
    for model in "bc":
        await yard.echo(model)
    assert len(await yard.running()) == 2
    assert [question for question, _ in tools.questions()].count("dry run") == 3


async def test_a_gpu_that_the_budget_leaves_out_takes_one_model_at_a_time(yard, tools):
    tools.llama_server(CARDS[0])
    models = {name: llama_needing(yard, name, 1) for name in "ab"}
    await yard.start(models=models, routing=budget(ram="8GiB"))
    for model in "ab":
        await yard.echo(model)
    assert (set(await yard.running()), yard.log.count("budget.devices")) == ({"b"}, 1)


async def test_a_dry_run_that_failed_is_reported_and_tried_again_after_a_stop(yard, tools):
    tools.llama_server(CARDS[0])
    full = yard.latch()
    full.open()
    a = llama_needing(yard, "a", 5, f"--dry-run-fails-if {full.path}")
    await yard.start(models={"a": a}, routing=budget())
    await yard.echo("a")
    assert "a dry run gave no figure: CUDA error: out of memory" in yard.log
    os.remove(full.path)
    await yard.http.get("/unload")
    await until(lambda: yard.app.router.memory.planner.need("a").memory.get("gpu0") == 5 * GIB)


@pytest.mark.parametrize("ending", ["terminate", "kill"])
async def test_a_dry_run_that_hangs_holds_up_no_other_engine_and_ends_with_us(yard, tools, ending):
    tools.llama_server(CARDS[0])
    yard.write(
        "b", models={"a": llama_needing(yard, "a", 5, "--dry-run-until never")}, routing=budget()
    )
    await yard.launch()
    ((_, pid),) = await until(lambda: tools.questions()[1:])
    await yard.echo("b")
    getattr(yard.process, ending)()
    await until(lambda: not alive(pid), timeout=10)
    await until(lambda: not alive(yard.events("start")[0]["pid"]))


async def test_a_squeezed_run_is_reported_and_is_not_taken_for_the_need(yard, tools, monkeypatch):
    nvml, latch = FakeNvml(monkeypatch), yard.latch()
    tools.llama_server("CUDA:Stand-in:24")
    a = llama_needing(yard, "a", 16, f"--load-until {latch.path}", unloadTimeout=0.1)
    await yard.start(models={"a": a}, routing=budget())
    loading = yard.begin("a")
    nvml.processes[0] = {(await yard.event("start"))["pid"]: 9 * GIB}
    latch.open()
    await loading
    shown = await asyncio.to_thread(in_process, "ps", "--url", yard.url)
    for text in yard.log, shown.stdout:
        assert "a runs partly on the CPU for want of room: it needs 16.0 GiB" in text
    await yard.http.get("/unload")
    assert yard.app.router.memory.planner.need("a").memory["gpu0"] == 16 * GIB


@pytest.mark.parametrize(("flags", "is_reported"), [((), True), (("-ngl", 43), False)])
async def test_layers_that_an_engine_says_it_left_out_are_reported(yard, flags, is_reported):
    a = yard.fake("a", "--say", "load_tensors: offloaded 43/65 layers to GPU", *flags)
    await yard.start(models={"a": a}, routing=budget())
    await yard.echo("a")
    assert ("22 of its layers" in yard.log) == is_reported
    assert bool(yard.app.router.memory.planner.placements("a")) != is_reported


@pytest.mark.parametrize("backend", ["CUDA", "Vulkan"])
def test_of_two_equal_cards_the_one_that_the_command_names_is_charged(yard, tools, backend):
    tools.nvidia_smi(*[("NVIDIA RTX 3090", 24, 0)] * 2)
    tools.llama_server(*[f"{backend}:NVIDIA RTX 3090:24"] * 2)
    yard.write(models={"a": llama_needing(yard, "a", 16, f"--device {backend}1")})
    assert on_gpus(plan(yard)["models"]["a"]) == {"gpu1": 16}


def test_neither_a_router_nor_a_script_that_starts_a_container_is_run_dry(yard, tools):
    tools.llama_server(CARDS[0])
    yard.write(models={"a": llama_needing(yard, "a", 1, "--models-dir .")})
    plan(yard)
    tools.add("llama-server", f'#!/bin/sh\necho ran 0 >> {tools.folder}/questions; docker run "$@"')
    plan(yard)
    assert [question for question, _ in tools.questions()] == ["list"]


def test_check_asks_for_the_devices_before_it_calls_a_model_too_large(yard, tools):
    tools.llama_server("CUDA:Big:900")
    yard.write(models={"a": llama_needing(yard, "a", 1, memory="800GiB")}, routing=budget())
    assert in_process("check", yard.config_file).returncode == 0


async def test_a_gpu_that_only_the_engine_lists_is_looked_at_again(yard, tools):
    tools.llama_server("Vulkan:Card:24")
    marks = [tools.folder / f"used-gib-{n}" for n in range(20)]
    for mark in marks:
        mark.touch()
    await yard.start(models={"a": llama_needing(yard, "a", 8)}, routing=budget())
    assert yard.app.router.memory.planner.room["gpu0"] == 3 * GIB
    for mark in marks:
        mark.unlink()
    await until(lambda: yard.app.router.memory.planner.room["gpu0"] > 22 * GIB)


async def test_a_model_that_leaves_llama_cpp_too_small_a_margin_is_reported(yard, tools):
    tools.llama_server("CUDA:Small:2")
    await yard.start(models={"a": llama_needing(yard, "a", 1.25)}, routing=budget())
    await yard.echo("a")
    assert "it needs 1.2 GiB of the GPUs, and got 1.0 GiB" in yard.log


@pytest.mark.parametrize(
    ("remark", "expected"),
    [
        ("", [None, None]),
        ("0.01 D ggml_vulkan: 0 = Acme (x) | uma: 1 | fp16: 1\n", [True, None]),
        ("Vulkan0 | uma: 0\nVulkan1 | uma: 1\n", [False, True]),
    ],
)
def test_a_listing_may_say_which_devices_are_integrated(remark, expected):
    text = (
        "Available devices:\n  Vulkan0: A (9 MiB, 9 MiB free)\n  Vulkan1: B (9 MiB, 9 MiB free)\n"
    )
    devices = llama_log.listed_devices(text + remark)
    assert [device.is_integrated for device in devices] == expected


@pytest.mark.parametrize(
    "name",
    [
        "Intel(R) UHD Graphics",
        "AMD Radeon(TM) 8060S Graphics",
        "AMD Radeon(TM) 860M Graphics",
        "Intel(R) RaptorLake-S Mobile Graphics Controller",
    ],
)
def test_an_integrated_gpu_as_large_as_the_card_is_not_taken_for_it(yard, tools, name):
    tools.nvidia_smi(("NVIDIA GeForce RTX 4060", 8, 0))
    tools.llama_server(f"Vulkan:{name}:8", "Vulkan:NVIDIA GeForce RTX 4060:8")
    yard.write(models={"a": llama_needing(yard, "a", 2, placement="auto")}, routing=budget())
    found = plan(yard)
    assert (list(found["devices"]), on_gpus(found["models"]["a"])) == (["ram", "gpu0"], {"gpu0": 2})


async def test_offloaded_weights_that_stay_in_a_process_are_not_charged_to_ram(
    yard, tools, monkeypatch
):
    tools.llama_server(CARDS[0])
    file = write_gguf(yard.folder / "m.gguf", 8 * GIB)
    monkeypatch.setattr(memory, "held_by", lambda _: {"ram": 8.5 * GIB, "gpu0": 9 * GIB})
    await yard.start(models={"a": llama_needing(yard, "a", 9, f"-m {file}")}, routing=budget())
    await yard.echo("a")
    assert yard.app.router.memory.holding["a"] == {"ram": 0.5 * GIB, "gpu0": 9 * GIB}
