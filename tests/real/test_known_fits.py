"""Real llama.cpp on stand-in GPUs, started a second time with the fit of its first."""

import os
import re
import subprocess

import psutil
import pytest

from proxy.memory import known_fits
from tests.support.gpu.machine import Device, needs_a_compiler
from tests.support.real import llama, user
from tests.support.yard import budget

pytestmark = needs_a_compiler
MIB = 2**20
FLAGS = "-ub 64 -t 1 --no-warmup"
PLACED = re.compile(r"layer +\d+ assigned to device \w+|tensor \S+ \(.* overridden to \w+")


def cards(*mebibytes):
    """llama.cpp keeps 1 GiB of a card free, so these have so much room for models."""
    return [Device(f"CUDA{n}", f"Card {n}", 1024 + size) for n, size in enumerate(mebibytes)]


def served(file, flags="-c 512", **settings):
    return {"cmd": f"llama-server -m {file} {FLAGS} {flags} --port ${{PORT}}", **settings}


async def load(yard):
    """Load "a" anew, and give the variables for llama.cpp that swapyard has added."""
    await yard.http.get("/unload")
    await yard.echo("a", messages=user("Hello"), max_tokens=1)
    (instance,) = yard.app.router.models["a"].pool.instances
    engine = psutil.Process(instance.process._group.pid)
    return {name: value for name, value in engine.environ().items() if "LLAMA_ARG" in name}


async def fits_made(yard):
    return await yard.metric("swap_phase_seconds_count", phase="fit")


def placement(file, flags, variables):
    """Where the bare engine puts each layer, and each tensor that lies apart from its layer."""
    command = f"llama-server -m {file} {FLAGS} {flags} -lv 5 --port 0".split()
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    found, is_fitting = [], "LLAMA_ARG_FIT" not in variables
    with subprocess.Popen(command, env=os.environ | variables, **output) as engine:
        for line in engine.stdout:
            is_fitting = is_fitting and "memory took" not in line
            if not is_fitting:
                found += PLACED.findall(line)
                if context := re.search(r"n_ctx += +(\d+)", line):
                    engine.kill()
                    return found, context[1]
    raise AssertionError("it did not load")


@pytest.mark.parametrize(
    ("model", "room", "flags", "routing", "decided"),
    [
        ("dense", [800], "-c 512", budget(), set()),
        ("dense", [70], "-c 512", {}, {"N_GPU_LAYERS"}),
        ("dense", [240], "", {}, {"CTX_SIZE"}),
        ("moe", [800], "-c 512", budget(), {"N_GPU_LAYERS", "OVERRIDE_TENSOR"}),
        ("moe", [300, 430], "-c 512", {}, {"N_GPU_LAYERS", "OVERRIDE_TENSOR", "TENSOR_SPLIT"}),
    ],
    ids=["whole", "fewer layers", "less context", "experts in RAM", "two cards"],
)
async def test_a_second_load_places_all_as_the_fit_did(
    yard, tools, gpus, dense, moe, model, room, flags, routing, decided
):
    gpus.plug_in(*cards(*room))
    if not routing:  # Under groups, only a GPU that the system knows of is looked at.
        tools.nvidia_smi(*((f"Card {n}", 1 + size / 1024, 0) for n, size in enumerate(room)))
    file = moe if model == "moe" else dense
    await yard.start(models={"a": served(file, flags)}, routing=routing)
    first = await load(yard)
    second = await load(yard)
    assert (second.pop("LLAMA_ARG_FIT"), await fits_made(yard)) == ("off", 1)
    assert second.keys() - first.keys() == {f"LLAMA_ARG_{name}" for name in decided}
    await yard.http.get("/unload")
    del first["LLAMA_ARG_LOG_VERBOSITY"]
    fitted = placement(file, flags, first)
    assert any("CUDA0" in line for line in fitted[0])
    assert placement(file, flags, second | {"LLAMA_ARG_FIT": "off"}) == fitted


async def test_a_second_load_too_is_known_to_be_partly_on_the_cpu(yard, tools, gpus, weights):
    gpus.plug_in(*cards(1400))
    gpus.take("CUDA0", 1330 * MIB)
    tools.nvidia_smi(("Card 0", 2424 / 1024, 1330 / 1024))
    await yard.start(models={"a": served(weights)})
    memory = yard.app.router.memory
    await load(yard)
    first = (memory.runs_on("a"), memory.warnings["a"])
    assert (await load(yard))["LLAMA_ARG_FIT"] == "off"
    assert (memory.runs_on("a"), memory.warnings["a"]) == first


async def test_a_start_that_follows_a_failed_wake_keeps_to_the_budget(yard, gpus, moe):
    gpus.plug_in(*cards(1400))
    sleep = {"sleep": [{"method": "GET", "path": "/health"}], "wake": [{"path": "/nothing"}]}
    model = served(moe, sleep=sleep, ttl=1)
    await yard.start(models={"a": model}, routing=budget(gpu0="600MiB", ram="8GiB"))
    await load(yard)
    await yard.reaches({"a": "sleeping"})
    await yard.echo("a", messages=user("Hello"), max_tokens=1)
    assert await yard.metric("sleep_failures_total", step="wake") == 1
    assert 300 * MIB < gpus.held("CUDA0")[0] <= 600 * MIB


@pytest.mark.parametrize("is_seen", [True, False], ids=["seen", "unseen"])
async def test_a_model_still_comes_up_when_memory_was_taken_away(
    yard, gpus, moe, monkeypatch, is_seen
):
    gpus.plug_in(*cards(1400))
    await yard.start(models={"a": served(moe)}, routing=budget(gpu0="8GiB", ram="8GiB"))
    await load(yard)
    (whole,) = gpus.held("CUDA0")
    await yard.http.get("/unload")
    if not is_seen:  # As if another program took it just after our look.
        monkeypatch.setattr(known_fits, "_free_on", lambda *_: {"gpu0": 2424 * MIB})
    gpus.take("CUDA0", 1350 * MIB)
    assert "LLAMA_ARG_FIT" not in await load(yard)
    assert sum(gpus.held("CUDA0")[1:]) < whole / 2
    assert ("is fitted anew" in yard.log, "failed" in yard.log) == (not is_seen, False)
    gpus.take("CUDA0", 0)
    await load(yard)
    assert gpus.held("CUDA0") == [whole]


async def test_a_fit_outlasts_a_restart_and_leaves_saved_conversations_valid(yard, dense):
    story = user(" ".join(f"Wagon {n} left." for n in range(60)))
    for restarts in range(2):
        await yard.start(models={"a": llama(dense, promptCache=True)})
        answer = await yard.echo("a", messages=story, max_tokens=1)
        assert await fits_made(yard) == 1 - restarts
        (lane,) = (await yard.http.get("/api/timeline")).json()["lanes"]
        phases = [phase for phase, _, _ in lane["phases"]]
        assert phases == (["prepare", "load"] if restarts else ["prepare", "fit", "load"])
        await yard.stack.aclose()
    assert answer["timings"]["cache_n"] > 200


@pytest.mark.parametrize(
    ("flags", "settings"), [("--fit on", {}), ("", {"prefetch": False})], ids=["flag", "setting"]
)
async def test_it_is_left_to_fit_each_time_if_the_user_says_so(yard, dense, flags, settings):
    await yard.start(models={"a": llama(dense, flags)}, **settings)
    assert [await load(yard), await load(yard)] == [{}, {}]


async def test_a_config_file_of_llama_cpps_is_not_overruled(yard, dense, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(yard.folder))
    await yard.start(models={"a": llama(dense)})
    await load(yard)
    assert "LLAMA_ARG_FIT" in await load(yard)
    (yard.folder / "llama.cpp").mkdir()
    (yard.folder / "llama.cpp/config.ini").write_text("[*]\nctx-size = 256\n")
    assert await load(yard) == {}
