import asyncio
import os
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import psutil
import pytest
from aiohttp import web

from proxy.engines.launchers import watchdog_main
from proxy.machine.system import ProcessTree
from tests.support.yard import alive, linux_only, posix_only, until


def script(text):
    return f"sh -c {shlex.quote(text)}"


@pytest.fixture
async def squatter(yard):
    """Another service, on the port that the first model would get."""
    seen = []

    async def answer(request):
        seen.append(request.path)
        return web.Response(text="OK")

    runner = web.ServerRunner(web.Server(answer))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", yard.start_port).start()
    yield seen
    await runner.cleanup()


@posix_only
async def test_a_server_that_outlives_its_script_is_gone_before_the_next_starts(yard):
    stubborn = yard.command("a", "--stop-until", yard.latch().path)
    await yard.start("b", models={"a": {"cmd": script(f"{stubborn} & wait"), "unloadTimeout": 0.3}})
    server = (await yard.echo("a"))["pid"]
    swap = yard.begin("b")
    await yard.event("start", "b")
    assert not alive(server)
    assert (await swap).status_code == 200
    assert "sending SIGKILL" in yard.log


@linux_only
async def test_a_worker_that_left_the_group_with_the_pipe_does_not_hold_up_a_stop(yard):
    pid_file = yard.folder / "pid"
    escapee = f"setsid sh -c 'echo $$ > {pid_file}; exec sleep 100' &"
    await yard.start("b", models={"a": {"cmd": script(f"{escapee} exec {yard.command('a')}")}})
    await yard.echo("a")
    pid = int(await until(lambda: pid_file.exists() and pid_file.read_text()))
    await yard.echo("b")
    assert alive(pid)
    psutil.Process(pid).kill()


@posix_only
async def test_workers_left_by_a_crash_are_stopped(yard):
    await yard.start(models={"a": {"cmd": script(f"{yard.command('a')} & wait")}})
    worker = (await yard.echo("a"))["pid"]
    psutil.Process(os.getpgid(worker)).kill()
    await yard.reaches({})
    assert not alive(worker)


@posix_only
async def test_a_server_that_died_under_a_living_script_is_restarted_unseen(yard):
    await yard.start(models={"a": {"cmd": script(f"{yard.command('a')}; sleep 100")}})
    first = (await yard.echo("a"))["pid"]
    psutil.Process(first).kill()
    await until(lambda: not alive(first))
    await yard.running()
    assert (await yard.echo("a"))["pid"] != first


@posix_only
async def test_cmd_stop_takes_the_place_of_sigterm(yard):
    await yard.start(models={"a": yard.fake("a", cmdStop=script("kill -KILL ${PID}"))})
    pid = (await yard.echo("a"))["pid"]
    await yard.http.get("/unload")
    assert not alive(pid)
    assert not yard.events("term")


@pytest.mark.parametrize("stop", ["false", "/no/such/program", "sleep 100"])
async def test_an_engine_stops_even_if_cmd_stop_fails(yard, stop):
    await yard.start(models={"a": yard.fake("a", cmdStop=stop, unloadTimeout=0.5)})
    pid = (await yard.echo("a"))["pid"]
    await yard.http.get("/unload")
    assert not alive(pid)


@posix_only
async def test_a_frozen_engine_still_gets_to_stop_cleanly(yard):
    await yard.start("a")
    psutil.Process((await yard.echo("a"))["pid"]).suspend()
    await yard.http.get("/unload")
    assert yard.events("exit")


async def test_every_waiter_hears_of_a_bad_flag_with_exit_code_and_output(yard):
    await yard.start(
        models={"a": yard.fake("a", "--fail-if", yard.journal)}, healthCheckTimeout=500
    )
    for response in await asyncio.gather(yard.ask("a"), yard.ask("a")):
        message = response.json()["error"]["message"]
        assert response.status_code == 502
        assert "exited with code 3" in message
        assert "invalid argument: --bogus" in message


async def test_a_missing_program_is_named(yard):
    await yard.start(models={"a": {"cmd": "no-such-server --port ${PORT}"}})
    assert 'cannot run \\"no-such-server\\": No such file' in (await yard.ask("a")).text


async def test_an_engine_that_is_never_ready_is_stopped(yard):
    models = {"a": yard.fake("a", "--load", 1000)}
    await yard.start(models=models, healthCheckTimeout="1500ms")
    assert "(healthCheckTimeout): /health answers 503" in (await yard.ask("a")).text
    await yard.reaches({})


@posix_only
async def test_a_command_that_returns_at_once_is_told_to_stay_in_the_foreground(yard):
    await yard.start(models={"a": {"cmd": "true ${PORT}"}})
    assert "must stay in the foreground" in (await yard.ask("a")).text


async def test_an_unload_during_start_up_stops_the_engine(yard):
    await yard.start(models={"a": yard.fake("a", "--load", 1000)})
    waiter = yard.begin("a")
    started = await yard.event("start")
    await yard.http.post("/api/models/unload/a")
    assert not alive(started["pid"])
    assert (await waiter).status_code == 503


async def test_an_unload_in_the_instant_of_the_launch_leaves_no_process(yard):
    await yard.start("a")
    for steps in range(8):
        loading = yard.spawn(yard.app.router.preload("a"))
        while "a" not in yard.app.router.active:
            await asyncio.sleep(0)
        for _ in range(steps):
            await asyncio.sleep(0)
        await yard.app.router.unload(["a"])
        await asyncio.gather(loading, return_exceptions=True)
        assert not [p for p in psutil.Process().children() if str(yard.journal) in p.cmdline()]


async def test_a_port_that_another_service_holds_is_passed_over(yard, squatter):
    await yard.start("a")
    assert (await yard.echo("a"))["port"] != yard.start_port
    assert squatter == []


async def test_a_clash_on_a_fixed_port_is_named(yard, squatter):
    port = yard.start_port
    fixed = {"cmd": yard.command("a", port=port), "proxy": f"http://localhost:{port}"}
    await yard.start(models={"a": fixed})
    assert f"port {port} is in use by another program" in (await yard.ask("a")).text
    assert squatter == []


async def test_a_flood_of_garbage_leaves_inference_working_and_memory_bounded(yard):
    await yard.start(models={"a": yard.fake("a", "--flood")})
    await yard.echo("a")
    log = yard.app.logs.by_model["a"]
    stalled_viewer = log.follow(history=True)
    await until(lambda: len(log.history()) == 128 * 1024)
    for _ in range(20):
        await yard.echo("a")
    assert len(log.history()) == len(await anext(stalled_viewer)) == 128 * 1024


async def test_env_is_added_to_ours(yard, monkeypatch):
    monkeypatch.setenv("FAKE_OURS", "1")
    await yard.start(models={"a": yard.fake("a", env=["FAKE_PORT=x=${PORT}"])})
    answer = await yard.echo("a")
    assert answer["env"] == {"FAKE_OURS": "1", "FAKE_PORT": f"x={answer['port']}"}


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
async def test_a_local_engine_is_reached_directly_on_either_family(yard, monkeypatch, host):
    if host == "::1" and not has_ipv6():
        pytest.skip("this machine has no IPv6 loopback")
    monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{yard.start_port + 9}")
    model = yard.fake("a", "--host", host, "--load", 0.3, checkEndpoint="none")
    await yard.start(models={"a": model})
    assert (await yard.echo("a"))["engine"] == "a"


@posix_only
def test_the_watchdog_never_signals_a_pid_that_was_reused():
    with subprocess.Popen(["sleep", "100"], start_new_session=True) as bystander:
        earlier_engine = {"pid": bystander.pid, "birth": "1"}
        assert not watchdog_main.signal_group(earlier_engine, "SIGKILL")
        same = {"pid": bystander.pid, "birth": ProcessTree.start_time_of(bystander.pid)}
        assert watchdog_main.signal_group(same, "SIGTERM")
    assert bystander.returncode == -signal.SIGTERM


async def test_a_frozen_engine_is_given_up_and_a_slow_one_is_not(yard):
    await yard.start("a", frozenTimeout=1.2)
    pid = (await yard.echo("a", delay=3))["pid"]
    psutil.Process(pid).suspend()
    assert "it froze" in (await yard.ask("a")).text
    assert (await yard.echo("a"))["pid"] != pid


KILLED_WHILE_SPAWNING = """
import os, signal, sys
from pathlib import Path
from proxy.cli.main import main
from proxy.engines.launchers.watchdog import Watchdog

def die_first(self, pid, *arguments, **named):
    Path(sys.argv[2] + ".pid").write_text(str(pid))
    os.kill(os.getpid(), signal.SIGKILL)

Watchdog.watch = die_first
main()
"""


@linux_only
async def test_a_kill_in_the_moment_of_a_spawn_leaves_no_engine(yard):
    yard.write("a")
    arguments = "-c", KILLED_WHILE_SPAWNING, "--config", yard.config_file
    await yard.launch(*arguments, program=sys.executable)
    with pytest.raises(httpx.TransportError):
        await yard.ask("a")
    pid = int(Path(f"{yard.config_file}.pid").read_text())
    await until(lambda: not alive(pid))
