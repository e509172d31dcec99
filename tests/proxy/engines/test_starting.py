import asyncio
import os
import shlex
import socket

import pytest

from proxy.machine.hardware import memory
from tests.support.ggufs import write_gguf
from tests.support.yard import Yard, alive, linux_only, posix_only, sees_who_listens, until


@pytest.mark.parametrize("endpoint", ["/health", "none"])
async def test_a_client_never_sees_that_an_engine_is_still_loading(yard, endpoint):
    load = yard.latch()
    model = yard.fake("a", "--health-lies", "--load-until", load.path, checkEndpoint=endpoint)
    await yard.start(models={"a": model})
    asking = yard.begin("a", stream=True)
    await until(lambda: len(yard.events("refused")) > 1)
    assert (await yard.http.get("/upstream/a/metrics")).status_code == 409
    load.open()
    assert (await asking).text.endswith("[DONE]\n\n")
    assert (await yard.ask("a", status=503)).json()["engine"] == "a"


async def test_that_wait_ends_with_the_starts_timeout(yard):
    model = yard.fake("a", "--health-lies", "--load", 1000, healthCheckTimeout=2)
    await yard.start(models={"a": model})
    response = await yard.ask("a")
    assert (response.status_code, "(healthCheckTimeout)" in response.text) == (502, True)
    await yard.reaches({})


async def test_a_models_own_timeout_holds_either_way(yard):
    models = {
        "slow": yard.fake("slow", "--load", 1.5, healthCheckTimeout=60),
        "firm": yard.fake("firm", "--download", 1000, healthCheckTimeout=1),
    }
    await yard.start(models=models, healthCheckTimeout=0.5)
    await yard.echo("slow")
    assert "not ready after 1s" in (await yard.ask("firm")).text


@pytest.mark.parametrize("file", [None, "a.gguf.downloadInProgress"])
async def test_the_default_timeout_does_not_cut_a_download_but_runs_on_after_it(yard, file):
    flags = ["--download", 3, *(["--download-to", yard.folder / file] if file else [])]
    await yard.start(models={"a": yard.fake("a", *flags, "--load", 1000)}, healthCheckTimeout=1.2)
    assert "/health answers 503" in (await yard.ask("a")).text


@posix_only
async def test_the_next_model_waits_for_a_slow_cmd_stop(yard, monkeypatch):
    monkeypatch.setattr("proxy.config.models._DEFAULT_UNLOAD_TIMEOUT", 0.3)
    await yard.start("b", models={"a": yard.fake("a", cmdStop="sh -c 'sleep 1; kill ${PID}'")})
    for model in "ab":
        await yard.echo(model)
    assert yard.story("start", "exit") == ["start a", "exit a", "start b"]


@linux_only
async def test_the_next_model_waits_for_a_server_that_outlives_its_command(yard):
    stop = yard.latch()
    daemon = f"setsid {yard.command('a', '--stop-until', stop.path)} &"
    script = f"{daemon} pid=$!; trap 'kill $pid; exit' TERM; sleep 100 & wait"
    await yard.start("b", models={"a": {"cmd": f"sh -c {shlex.quote(script)}"}})
    await yard.echo("a")
    swap = yard.begin("b")
    await yard.event("term", "a")
    await asyncio.sleep(0.3)
    stop.open()
    await swap
    assert yard.story("start", "exit") == ["start a", "exit a", "start b"]


async def test_two_swapyards_never_share_a_port_that_no_engine_has_bound_yet(yard, tmp_path):
    (tmp_path / "twin").mkdir()
    twin, bind = Yard(tmp_path / "twin", yard.start_port), yard.latch()
    yard.stack.push_async_callback(twin.close)
    asking = []
    for server, name in (yard, "a"), (twin, "b"):
        await server.start(models={name: server.fake(name, "--bind-when", bind.path)})
        asking.append(server.begin(name))
        await server.event("start")
    bind.open()
    assert [(await task).json()["engine"] for task in asking] == ["a", "b"]


@pytest.mark.parametrize("host", [None, "127.0.0.1", "LOCALHOST"])
@sees_who_listens
async def test_an_answer_never_comes_from_a_program_that_took_the_port_meanwhile(yard, host):
    port = yard.start_port + 19
    command = yard.command("a", "--bind-when", yard.latch().path, port=port if host else "${PORT}")
    model = {"cmd": command} | ({"proxy": f"http://{host}:{port}"} if host else {})
    await yard.start(models={"a": model}, startPort=port)
    asking = yard.begin("a")
    await yard.event("start", "a")
    await yard.peer()
    assert f"port {port} was taken by " in (await asking).text
    assert not yard.events("request")


@posix_only
@pytest.mark.parametrize("script", ["sleep 20; exec {}", "{} --bind-when never | tail -n +1"])
async def test_nor_does_it_while_a_script_is_on_its_way_to_the_engine(yard, script):
    began = yard.latch()
    script = f"touch {began.path}; {script.format(yard.command('a'))}"
    await yard.start(
        models={"a": {"cmd": shlex.join(["sh", "-c", script])}}, startPort=yard.start_port + 19
    )
    asking = yard.begin("a")
    await until(lambda: os.access(began.path, os.F_OK))
    await yard.peer()
    assert "was taken by " in (await asking).text


@linux_only
async def test_an_engine_may_use_the_udp_port_of_its_number(yard):
    await yard.start("a")
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", port := (await yard.echo("a"))["port"]))
        assert udp.getsockname()[1] == port


async def test_a_sleeper_gives_up_its_port_however_that_is_spelt(yard):
    port, sleep = yard.start_port, {"level": 1}
    models = {
        name: {"cmd": yard.command(name, port=port), "proxy": url, "sleep": sleep}
        for name, url in {"b": f"http://localhost:{port}/", "c": f"http://127.0.0.1:{port}"}.items()
    }
    await yard.start(models={"a": yard.fake("a", sleep=sleep), **models})
    assert [(await yard.echo(name))["engine"] for name in "abc"] == list("abc")


def cut_short(path):
    os.truncate(write_gguf(path, tensor=10**5), 10**5)


def dangling(path):
    path.symlink_to(path.with_name("gone"))


def one_part_of_two(path):
    return write_gguf(path.with_name("a-00001-of-00002.gguf"))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (cut_short, "is cut short"),
        pytest.param(dangling, "is a link to nothing", marks=posix_only),
        (one_part_of_two, '00002-of-00002.gguf\\" does not exist'),
        (lambda path: None, "does not exist"),
    ],
)
async def test_a_model_with_a_bad_file_is_refused_before_anything_is_evicted(yard, damage, cause):
    path = yard.folder / "a.gguf"
    path = damage(path) or path
    selectors = {"pick": {"strategy": "spillover", "targets": ["bad", "good"]}}
    await yard.start("good", models={"bad": yard.fake("bad", "-m", path)}, selectors=selectors)
    await yard.echo("good")
    for response in (await yard.ask("bad"), await yard.http.post("/api/models/load/bad")):
        assert (response.status_code, cause in response.text) == (502, True)
    await yard.occupy("pick")
    assert ((await yard.echo("pick"))["engine"], yard.starts()) == ("good", ["good"])


async def test_a_file_that_has_been_mended_is_used_at_once(yard):
    cut_short(path := yard.folder / "a.gguf")
    await yard.start(models={"a": yard.fake("a", "-m", path)})
    assert (await yard.ask("a")).status_code == 502
    write_gguf(path, tensor=10**5)
    await yard.echo("a")


async def test_falling_asleep_may_take_longer_than_a_stop(yard, monkeypatch):
    monkeypatch.setattr("proxy.config.models._DEFAULT_UNLOAD_TIMEOUT", 0.2)
    await yard.start("b", models={"a": yard.fake("a", "--sleep-takes", 1, sleep={"level": 1})})
    for model in "ab":
        await yard.echo(model)
    assert await yard.running() == {"a": "sleeping", "b": "ready"}


async def test_a_model_whose_weights_would_not_fit_into_ram_is_stopped_instead(yard, monkeypatch):
    monkeypatch.setattr(memory, "free_ram", lambda: 2**30)
    weights = write_gguf(yard.folder / "a.gguf", 2**31)
    await yard.start("b", models={"a": yard.fake("a", "-m", weights, sleep={"level": 1})})
    for model in "ab":
        await yard.echo(model)
    assert (await yard.running(), yard.events("control")) == ({"b": "ready"}, [])


@posix_only
async def test_a_start_that_fails_beside_a_sleeper_is_tried_once_more_without_it(yard):
    residue = yard.folder / "residue"
    models = {
        "a": yard.fake("a", "--residue", residue, sleep={"level": 1}),
        "b": yard.fake("b", "--fail-if", residue),
    }
    await yard.start(models=models)
    sleeper = (await yard.echo("a"))["pid"]
    await yard.echo("b")
    assert (yard.starts(), alive(sleeper)) == (["a", "b", "b"], False)


@pytest.mark.parametrize(
    ("flags", "env"), [(["--api_key", "secret"], []), ([], ["LLAMA_API_KEY=secret,other"])]
)
async def test_the_engines_key_is_found_however_it_is_given(yard, flags, env):
    await yard.start("b", models={"a": yard.fake("a", *flags, env=env, sleep={"level": 1})})
    for model in "ab":
        await yard.echo(model)
    assert {entry["key"] for entry in yard.events("control")} == {"Bearer secret"}
