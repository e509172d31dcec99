"""A head and two workers, each worker with one declared GPU."""

import asyncio
import shlex
import subprocess
import sys
from importlib.util import find_spec

import psutil
import pytest

from tests.support.crossing import OUTCOMES, Crossing
from tests.support.real import llama, user
from tests.support.yard import alive, budget, needs, swapyard, until

pytestmark = [
    needs(sys.platform == "linux" and find_spec("ray"), "needs Linux and the ray extra"),
    pytest.mark.xdist_group("ray"),
    pytest.mark.timeout(240),
]
WORKERS = {"127.0.0.2", "127.0.0.3"}


def on_ray(yard, name, *flags, **settings):
    return yard.fake(name, "--host", "${HOST}", *flags, **{"ray": {"gpus": 1}} | settings)


def settings_for(cluster, **settings):
    return {
        "cluster": {"ray": {"address": cluster.address}},
        "routing": budget(ram="8GiB"),
        **settings,
    }


def host_of(answer):
    return answer["headers"]["host"].partition(":")[0]


async def nodes_of(yard, model):
    (found,) = [m for m in (await yard.http.get("/api/state")).json()["models"] if m["id"] == model]
    return [engine["node"].partition("#")[0] for engine in found["engines"] if engine["ready"]]


async def test_a_model_runs_where_its_resources_are_and_beside_a_local_one(cluster, yard, weights):
    real = llama(weights, "--host ${HOST}", ray={"gpus": 1, "resources": {"at-127.0.0.3": 1}})
    models = {"real": real, "fake": on_ray(yard, "fake", "--say", "hello from afar")}
    yard.write("local", models=models, **settings_for(cluster))
    await yard.launch()
    assert (await yard.echo("real", messages=user("Hi"), max_tokens=4))["usage"][
        "completion_tokens"
    ] == 4
    far = await yard.echo("fake")
    assert (await nodes_of(yard, "real"), host_of(far)) == (["127.0.0.3"], "127.0.0.2")
    assert psutil.Process(far["pid"]).environ()["CUDA_VISIBLE_DEVICES"] == "0"
    assert host_of(await yard.echo("local")) == "localhost"
    assert set(await yard.running()) == {"real", "fake", "local"}
    assert (await yard.http.get("/logs?source=fake")).text == "hello from afar\n"
    assert await yard.metric("tokens_total", model="real", kind="completion") == 4
    assert "127.0.0.3#" in (await asyncio.to_thread(swapyard, "ps", "--url", yard.url)).stdout


async def test_a_full_cluster_evicts_rather_than_waits_and_instances_spread(cluster, yard):
    models = {name: on_ray(yard, name) for name in "abc"}
    models["pair"] = on_ray(yard, "pair", instances=2, ray={"gpus": 0.5})
    await yard.start(models=models, **settings_for(cluster))
    await asyncio.gather(*(yard.echo(name) for name in "abc"))
    assert len(await yard.running()) == 2
    assert await yard.metric("evictions_total", reason="swap") == 1

    await yard.http.get("/unload")
    await until(
        lambda: all(
            node.free.get("GPU", 1) for node in yard.app.router.memory.planner.nodes.values()
        )
    )
    await yard.echo("pair")
    await until(lambda: len(yard.app.router.models["pair"].pool.ready) == 2, timeout=60)
    assert set(await nodes_of(yard, "pair")) == WORKERS


@pytest.mark.parametrize("outcome", OUTCOMES)
async def test_every_way_to_a_model_on_ray_has_the_same_outcome(cluster, yard, outcome):
    await outcome(Crossing(yard, "ray", cluster={"ray": {"address": cluster.address}}))


def test_rays_private_call_still_tells_what_each_node_has_free(cluster):
    """If this fails after an upgrade of Ray, mend proxy/engines/launchers/ray/survey.py."""
    code = (
        "from proxy.engines.launchers.ray.survey import read_nodes;"
        "import ray, sys; ray.init(sys.argv[1]);"
        "print(sorted(node.free.get('at-127.0.0.2', 0) for node in read_nodes().nodes.values()))"
    )
    result = subprocess.run(
        [sys.executable, "-c", code, cluster.address], capture_output=True, text=True
    )
    assert result.stdout.endswith("[0, 0, 10.0]\n"), result.stderr


async def test_a_sleeper_wakes_in_its_place_or_gives_that_up(cluster, yard):
    there = {"gpus": 1, "resources": {"at-127.0.0.2": 1}}
    models = {
        "a": on_ray(yard, "a", sleep={"level": 1}, ray=there),
        "b": on_ray(yard, "b", ray=there),
    }
    await yard.start("local", models=models, cluster={"ray": {"address": "auto"}})
    first, _, again, _ = [(await yard.echo(model))["pid"] for model in ("a", "local", "a", "b")]
    assert (first, alive(first)) == (again, False)


async def test_what_cannot_be_placed_or_run_says_why(cluster, yard):
    models = {"big": on_ray(yard, "big", ray={"gpus": 4}), "a": on_ray(yard, "a")}
    models["missing"] = {"cmd": "no-such-server ${HOST} ${PORT}", "ray": {}}
    models["bad"] = on_ray(yard, "bad", "--fail-if", yard.journal)
    await yard.start(models=models, **settings_for(cluster))
    await yard.echo("a")
    assert "No such file" in (await yard.ask("missing")).text
    assert "invalid argument: --bogus" in (await yard.ask("bad")).text
    await yard.reload(models=models, **settings_for(cluster, healthCheckTimeout=2))
    message = (await yard.ask("big")).json()["error"]["message"]
    assert "It needs 4 GPU; free: " in message
    assert message.count("has 0 GPU") == 2
    assert "a" in await yard.running()


async def test_after_sigkill_no_engine_remains_on_any_node(cluster, yard):
    stubborn = yard.command("w", "--host", "${HOST}", "--stop-until", yard.latch().path)
    marker = yard.folder / "stopped"
    models = {
        "worker": {"cmd": f"sh -c {shlex.quote(f'{stubborn} & wait')}", "ray": {"gpus": 1}},
        "container": on_ray(yard, "container", cmdStop=f"touch {marker}"),
    }
    yard.write(models=models, **settings_for(cluster))
    await yard.launch()
    answers = [await yard.echo(model) for model in models]
    assert set(map(host_of, answers)) == WORKERS
    pids = [answer["pid"] for answer in answers] + [
        p.pid for p in psutil.Process(yard.process.pid).children()
    ]
    yard.process.kill()
    await until(lambda: not any(map(alive, pids)), timeout=30)


async def test_an_unreachable_cluster_leaves_local_models_working(cluster, yard):
    nowhere = {"ray": {"address": f"127.0.0.1:{yard.start_port + 9}"}}
    await yard.start(
        "local",
        models={"far": on_ray(yard, "far")},
        **settings_for(cluster) | {"cluster": nowhere, "healthCheckTimeout": 3},
    )
    await yard.echo("local")
    assert "is out of reach" in (await yard.ask("far")).text
    await yard.echo("local")
    assert yard.starts() == ["local"]


async def test_nodes_may_leave_and_join_and_the_head_may_die(cluster, yard):
    """Last, as it takes the cluster apart."""
    await yard.start(
        "local", models={name: on_ray(yard, name) for name in "ab"}, **settings_for(cluster)
    )
    first, other = await yard.echo("a"), await yard.echo("b")
    running, _ = await yard.occupy("a")
    cluster.kill(host_of(first))
    assert (await running).json()["error"]["code"] == "engine_error"
    assert host_of(await yard.echo("a")) == host_of(other)
    assert (await yard.running(), alive(first["pid"])) == ({"a": "ready"}, False)

    await asyncio.to_thread(cluster.add_worker, "127.0.0.4")
    await until(lambda: len(yard.app.router.memory.planner.nodes) == 3)
    last = await yard.echo("b")
    assert (host_of(last), set(await yard.running())) == ("127.0.0.4", {"a", "b"})

    cluster.kill(cluster.address.partition(":")[0])
    await yard.echo("local")
    await until(lambda: set(yard.app.router.active) == {"local"}, timeout=120)
    await yard.echo("local")
    await until(
        lambda: not any(alive(e["pid"]) for e in yard.events("start") if e["name"] != "local"),
        timeout=120,
    )
