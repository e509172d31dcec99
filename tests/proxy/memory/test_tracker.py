import asyncio

import pytest

from proxy.machine.hardware import memory
from tests.support.fake_nvml import GIB, FakeNvml
from tests.support.ggufs import write_gguf
from tests.support.yard import alive, budget, posix_only, until


@posix_only
async def test_models_run_together_for_as_long_as_their_declared_memory_fits(yard):
    sizes = {"pin": "2GiB", "a": "10GiB", "b": "10GiB", "c": "10GiB"}
    models = {name: yard.fake(name, memory=size) for name, size in sizes.items()}
    await yard.start(models=models, routing=budget(["pin"], gpu0="24GiB"))
    await yard.echo("pin")
    await yard.occupy("a")
    for model in "bc":
        await yard.echo(model)
    assert set(await yard.running()) == {"pin", "a", "c"}
    assert "evicting b: the budget lacks 8.0 GiB of gpu0" in yard.log


async def test_an_unknown_model_runs_alone_once_and_is_known_after_a_restart(yard):
    models = {
        name: yard.fake(name, "--hold", size) for name, size in [("a", 100), ("b", 100), ("c", 250)]
    }
    for run in range(2):
        await yard.start(models=models, routing=budget(ram="330MB"))
        for model in "ab":
            await yard.echo(model)
        assert set(await yard.running()) == ({"a", "b"} if run else {"b"})
        await yard.echo("c")
        assert set(await yard.running()) == {"c"}
        await yard.close()

    models["b"] = yard.fake("b", "--hold", 101)
    await yard.start(models=models, routing=budget(ram="330MB"))
    assert [bool(yard.app.router.memory.planner.placements(model)) for model in "ab"] == [
        True,
        False,
    ]


async def test_a_device_that_cannot_be_measured_is_not_taken_for_empty(yard):
    await yard.start("a", "b", routing=budget(ram="8GiB", vram="8GiB"))
    for model in "aba":
        await yard.echo(model)
    assert set(await yard.running()) == {"a"}


@posix_only
@pytest.mark.parametrize("devices", [{"gpu0": "24GiB"}, {"ram": "24GiB"}, {"ram": "99GiB"}])
async def test_models_whose_memory_shows_nowhere_are_never_loaded_together(yard, devices):
    file = write_gguf(yard.folder / "m.gguf", 16 * 10**9)
    models = {name: yard.fake(name, "-m", file) for name in "abc"}
    for _ in range(2):  # The second run has the first one's readings.
        await yard.start(models=models, routing=budget(**devices))
        await asyncio.gather(*map(yard.echo, "abc"))
        for model in "abca":
            await yard.echo(model)
        assert yard.log.count("budget.devices") == ("ram" in devices)
        await yard.close()
    events = [entry.split()[0] for entry in yard.story("start", "exit")]
    assert events == ["start", "exit"] * (len(events) // 2)


@posix_only
async def test_models_that_are_seen_in_ram_may_then_run_together(yard):
    file = write_gguf(yard.folder / "m.gguf", 50 * 2**20)
    models = {name: yard.fake(name, "-m", file, "--hold", 60) for name in "ab"}
    await yard.start(models=models, routing=budget(ram="1GiB"))
    for model in "ab":
        await yard.echo(model)
    assert (set(await yard.running()), "one at a time" in yard.log) == ({"a", "b"}, False)


async def test_an_engine_with_a_gpu_open_that_nobody_reads_runs_alone(yard, monkeypatch):
    monkeypatch.setattr(memory, "_has_a_gpu_open", lambda pid: True)
    await yard.start("a", "b", routing=budget(ram="8GiB"))
    for model in "aba":
        await yard.echo(model)
    assert (set(await yard.running()), yard.log.count("set its memory")) == ({"a"}, 1)


async def test_memory_declared_for_a_gpu_that_nobody_reads_is_one_at_a_time(yard):
    models = {name: yard.fake(name, memory={"gpu0": "1GiB"}) for name in "ab"}
    await yard.start(models=models | {"c": yard.fake("c", memory="1MB")}, routing=budget())
    for model in "abc":
        await yard.echo(model)
    assert set(await yard.running()) == {"b", "c"}


async def test_what_other_programs_hold_is_not_ours_to_give(yard, monkeypatch):
    nvml = FakeNvml(monkeypatch)
    await yard.start(models={m: yard.fake(m, memory="10GiB") for m in "ab"}, routing=budget())
    for model in "ab":
        await yard.echo(model)
    assert set(await yard.running()) == {"b"}
    nvml.used[0] = 10 * GIB  # The others have gone, and this is b's.
    await until(lambda: yard.app.router.memory.planner.room["gpu0"] > 20 * GIB)
    await yard.echo("a")
    assert set(await yard.running()) == {"a", "b"}


async def load_on_gpu(yard, nvml, latch, *, visible):
    loading = yard.begin("a")
    pid = (await yard.event("start", "a"))["pid"]
    nvml.used[0] += 14 * GIB
    nvml.processes[0] = {pid if visible else 1: 14 * GIB}
    latch.open()
    await loading
    return pid


async def test_the_next_model_waits_until_the_gpu_has_really_let_go(yard, monkeypatch):
    nvml, latch = FakeNvml(monkeypatch), yard.latch()
    models = {"a": yard.fake("a", "--load-until", latch.path), "b": yard.fake("b", memory="14GiB")}
    await yard.start(models=models, routing=budget())
    pid = await load_on_gpu(yard, nvml, latch, visible=True)
    swap = yard.begin("b")
    await until(lambda: not alive(pid))
    await asyncio.sleep(0.5)
    assert yard.starts() == ["a"]
    nvml.used[0] -= 14 * GIB
    assert (await swap).status_code == 200
    assert "still not free" not in yard.log


async def test_an_engine_that_nvml_does_not_know_is_measured_by_the_gpus_growth(yard, monkeypatch):
    nvml, latch = FakeNvml(monkeypatch), yard.latch()
    models = {"a": yard.fake("a", "--load-until", latch.path, unloadTimeout=0.2)}
    await yard.start(models=models, routing=budget())
    await load_on_gpu(yard, nvml, latch, visible=False)
    assert yard.app.router.memory.planner.placements("a")[0]["gpu0"] == 14 * GIB


async def test_weights_that_only_a_script_names_still_show_a_reading_to_be_too_small(yard, tools):
    file = write_gguf(yard.folder / "m.gguf", 10**9)
    tools.add("run", f"#!/bin/sh\nexec {yard.command('a', '--weights', file, port='$1')}")
    await yard.start(models={m: {"cmd": "run ${PORT}"} for m in "ab"}, routing=budget(ram="8GiB"))
    for model in "aba":
        await yard.echo(model)
    assert set(await yard.running()) == {"a"}
