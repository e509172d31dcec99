import os
import signal

import psutil
import pytest

from tests.support.yard import alive, budget, posix_only, until

LEVEL_2 = ["/sleep?level=2", "/is_sleeping", "/wake_up?tags=weights", "/collective_rpc"]
LEVEL_2 += ["/wake_up?tags=kv_cache", "/reset_prefix_cache", "/is_sleeping"]
OWN_CALLS = {
    "sleep": ["/sleep?own"],
    "wake": ["put /wake_up", {"path": "/is_sleeping", "body": {"n": 1}}],
}


def sleeper(yard, name, *flags, **settings):
    return yard.fake(name, "--enable-sleep-mode", *flags, **{"sleep": {"level": 1}} | settings)


@pytest.mark.parametrize(
    ("sleep", "calls"),
    [
        ({"level": 1}, ["/sleep?level=1", "/is_sleeping", "/wake_up", "/is_sleeping"]),
        ({"level": 2}, LEVEL_2),
        (OWN_CALLS, ["/sleep?own", "/wake_up", "/is_sleeping"]),
    ],
)
async def test_an_evicted_model_drains_sleeps_and_wakes_on_demand(yard, sleep, calls):
    await yard.start("b", models={"a": sleeper(yard, "a", sleep=sleep)})
    running, latch = await yard.occupy("a")
    swap = yard.begin("b")
    await yard.waiting(1)
    assert not yard.events("control")
    latch.open()
    await swap
    assert await yard.running() == {"a": "sleeping", "b": "ready"}
    assert (await yard.http.get("/upstream/a/metrics")).status_code == 409
    assert (await yard.echo("a"))["pid"] == (await running).json()["pid"]
    assert [entry["target"] for entry in yard.events("control")] == calls
    assert not any(entry["asleep"] for entry in yard.events("request"))
    assert await yard.metric("swap_phase_seconds_count", phase="wake") == 1


@pytest.mark.parametrize("fault", ["fails", "hangs", "lies"])
@pytest.mark.parametrize("route", ["/sleep", "/wake_up"])
async def test_a_bad_sleep_or_wake_falls_back_to_a_restart_unseen(yard, route, fault):
    models = {"a": sleeper(yard, "a", "--fault", f"{route}={fault}", unloadTimeout=1)}
    await yard.start("b", models=models, healthCheckTimeout=3)
    first, _, again = [(await yard.echo(model))["pid"] for model in "aba"]
    assert (alive(first), alive(again)) == (False, True)
    assert not any(entry["asleep"] for entry in yard.events("request"))
    assert await yard.metric("sleep_failures_total") == 1


@posix_only
async def test_an_expired_model_sleeps_and_an_expired_sleeper_stops(yard):
    await yard.start(models={"a": sleeper(yard, "a", ttl=0.1, sleep={"level": 1, "ttl": 0.5})})
    await yard.echo("a")
    stopped = await yard.event("term")
    assert stopped["at"] - yard.events("control")[0]["at"] >= 0.5
    assert await yard.metric("evictions_total", reason="sleep_ttl") == 1


async def test_beyond_max_sleeping_the_longest_asleep_stops(yard):
    await yard.start(models={name: sleeper(yard, name) for name in "abc"}, maxSleeping=1)
    for model in "abc":
        await yard.echo(model)
    await yard.reaches({"b": "sleeping", "c": "ready"})


async def test_an_unload_a_crash_or_a_new_command_ends_a_sleeper(yard):
    models = {name: sleeper(yard, name) for name in "abcd"}
    await yard.start(models=models)
    pids = [(await yard.echo(model))["pid"] for model in "abcd"]
    await yard.http.post("/api/models/unload/a")
    assert not alive(pids[0])
    psutil.Process(pids[1]).kill()
    await yard.reload(models=models | {"c": sleeper(yard, "new")})
    await yard.http.post("/api/models/unload/d")
    await yard.reaches({})


@posix_only
async def test_an_unload_while_it_falls_asleep_stops_it_for_good(yard):
    await yard.start("b", models={"a": sleeper(yard, "a")})
    pid = (await yard.echo("a"))["pid"]
    psutil.Process(pid).suspend()
    swap = yard.begin("b")
    await yard.reaches({"a": "stopping", "b": "starting"})
    unloading = yard.spawn(yard.app.router.unload(["a"]))
    await yard.running()
    os.kill(pid, signal.SIGCONT)
    await unloading
    await swap
    assert await yard.running() == {"b": "ready"}


@posix_only
async def test_what_a_sleeper_holds_counts_in_the_budget(yard):
    models = {
        "a": sleeper(yard, "a", "--hold", 100, memory={"ram": "900MB"}),
        "modest": yard.fake("modest", memory={"ram": "500MB"}),
        "greedy": yard.fake("greedy", memory={"ram": "950MB"}),
    }
    await yard.start(models=models, routing=budget(ram="1GB"))
    for model in ("a", "modest"):
        await yard.echo(model)
    assert await yard.running() == {"a": "sleeping", "modest": "ready"}
    await yard.echo("greedy")
    assert yard.story("start", "exit")[-2:] == ["exit a", "start greedy"]
    await until(lambda: yard.metric("evictions_total", model="a", reason="budget"))


async def test_a_prompt_cache_that_the_engine_lacks_costs_nothing_else(yard):
    model = yard.fake("a", "--slot-save-path=${CACHE_DIR}", promptCache=True)
    (yard.folder / "cache").write_text("a file where the folder should be")
    await yard.start("b", models={"a": model})
    for name in "aba":
        await yard.echo(name)
    assert await yard.metric("prompt_cache_total", event="failed") == 2


async def test_a_sleeper_gives_up_a_fixed_port_that_the_next_model_needs(yard):
    shared = {"proxy": f"http://127.0.0.1:{yard.start_port}", "sleep": {"level": 1}}
    await yard.start(
        models={name: {"cmd": yard.command(name, port=yard.start_port), **shared} for name in "ab"}
    )
    assert [(await yard.echo(name))["engine"] for name in "ab"] == ["a", "b"]


async def test_control_calls_carry_the_engines_key_from_its_file(yard):
    (yard.folder / "keys").write_text("# A comment.\n\nsecret\nanother\n")
    await yard.start("b", models={"a": sleeper(yard, "a", "--api-key-file", yard.folder / "keys")})
    for model in "ab":
        await yard.echo(model)
    assert {entry["key"] for entry in yard.events("control")} == {"Bearer secret"}


@pytest.mark.parametrize(("fields", "starts"), [({"sicken": True}, 2), ({"status": 500}, 1)])
async def test_an_engine_that_has_fallen_sick_is_stopped_and_not_put_to_sleep(yard, fields, starts):
    await yard.start("b", models={"a": yard.fake("a", sleep={"level": 1})})
    assert (await yard.ask("a", **fields)).status_code == 500
    await yard.echo("b")
    await yard.echo("a")
    assert yard.starts().count("a") == starts
