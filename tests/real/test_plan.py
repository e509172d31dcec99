"""`plan` and `placement: auto` against real llama.cpp."""

import json
import os
import re
from pathlib import Path

import pytest

from benchmarks.rpc import rpc_devices
from tests.support.commands import in_process
from tests.support.real import llama, user
from tests.support.yard import budget

MIB = 2**20
PROGRAMS = Path(os.environ.get("SWAPYARD_LLAMA_CPP", ""))


def planned(yard):
    return json.loads(in_process("plan", yard.config_file, "--json").stdout)["models"]


def allocated(log, device):
    """The buffers that a real load reported, by its own log."""
    sizes = re.findall(rf"({device}\S* +\w+) buffer size = +([\d.]+) MiB", log)
    return sum(map(float, dict(sizes).values())) * MIB


@pytest.mark.parametrize(
    "flags", ["-c 512", "-c 32768 -np 4 -ctk q8_0", "-c 4096 -b 4096 -ub 4096 -fa off --embeddings"]
)
async def test_the_plan_is_what_the_embedded_engine_then_allocates(yard, weights, flags):
    yard.write(models={"a": llama(weights, flags, "-lv 4 --fit off --no-warmup")})
    plan = planned(yard)["a"]
    await yard.launch()
    assert (await yard.http.post("/api/models/load/a")).status_code == 200
    truth = allocated((await yard.http.get("/logs", params={"source": "a"})).text, "CPU")
    assert plan["source"] == "dry run"
    assert 0.97 * truth <= plan["memory"]["ram"] <= 1.15 * truth


@pytest.mark.skipif(
    not (PROGRAMS / "ggml-rpc-server").exists(),
    reason="set SWAPYARD_LLAMA_CPP to the programs of a llama.cpp built with RPC",
)
@pytest.mark.parametrize("how", ["--rpc", "LLAMA_ARG_RPC"])
async def test_real_llama_server_runs_placed_models_on_two_devices(yard, weights, how):
    sizes = {yard.start_port + 18: 1536 * MIB, yard.start_port + 19: 768 * MIB}
    servers = yard.stack.enter_context(rpc_devices(PROGRAMS, sizes))
    command = f"{PROGRAMS}/llama-server --port ${{PORT}} -m {weights} -t 1 -ngl 99 -lv 4"
    command += f" --rpc {servers}" * (how == "--rpc")
    settings = {"placement": "auto", "env": [f"{how}={servers}"] * (how != "--rpc")}
    contexts = {"small": 16384, "medium": 40960, "large": 65536}
    models = {name: {"cmd": f"{command} -c {n}", **settings} for name, n in contexts.items()}
    yard.write(models=models, routing=budget())
    plan = planned(yard)
    await yard.launch()
    first, second = servers.split(",")
    for model, gpus, running in [
        ("small", {"gpu1": second}, {"small"}),
        ("medium", {"gpu0": first}, {"small", "medium"}),
        ("large", {"gpu0": first, "gpu1": second}, {"large"}),
    ]:
        answer = await yard.echo(model, messages=user("Hello"), max_tokens=4)
        assert answer["choices"][0]["message"]["content"]
        assert set(await yard.running()) == running
        log = (await yard.http.get("/logs", params={"source": model})).text
        assert set(re.findall(r"\[(\S+)\] model buffer", log)) == set(gpus.values())
        for gpu, server in gpus.items():
            truth = allocated(log, server)
            assert 0.97 * truth <= plan[model]["memory"][gpu] <= 1.15 * truth
