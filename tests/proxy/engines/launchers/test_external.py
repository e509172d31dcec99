"""Servers that run by themselves, and those that llama-swap's conventions let live."""

import shlex

import psutil
import pytest

from tests.support.configs import errors, loaded
from tests.support.llama_swap import COMPAT
from tests.support.yard import alive, posix_only, until


def sh(script):
    return shlex.join(["sh", "-c", script])


def at(port, **settings):
    return {"proxy": f"http://127.0.0.1:{port}", **settings}


@pytest.mark.parametrize(
    ("settings", "is_external"),
    [
        ("", True),
        ("cmd: ''", True),
        ("cmd: sleep infinity", True),
        ("cmd: /bin/sleep 3600", True),
        ("cmd: tail -f /dev/null", True),
        ('cmd: bash -c "exec sleep inf"', True),
        ('cmd: sh -c "while true; do sleep 5; done"', True),
        ("cmd: start-it, external: true", True),
        ("cmd: sleep infinity, external: false", False),
        ('cmd: sh -c "start-it; sleep infinity"', False),
        ('cmd: sh -c "sleep 1; serve"', False),
        ("cmd: tail -f /var/log/x", False),
    ],
)
def test_a_model_is_external_if_it_says_so_or_its_command_starts_nothing(settings, is_external):
    config = loaded(f"models: {{a: {{proxy: 'http://127.0.0.1:1', {settings}}}}}")
    assert (config.models["a"].is_external, config.warnings) == (is_external, ())


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ("external: true", "proxy: is required"),
        ("cmd: sleep infinity", "proxy: is required"),
        ("proxy: 'http://h', external: false", "cmd: is required"),
        ("proxy: 'http://h', cmdStop: 'kill ${PID}'", "uses ${PID}, but there is no cmd"),
        ("proxy: 'http://h:${PORT}'", "uses ${PORT}, but cmd does not"),
    ],
)
def test_an_external_model_that_cannot_work_is_refused(settings, error):
    (found,) = errors(f"models: {{a: {{{settings}}}}}")
    assert error in found


@posix_only
@pytest.mark.parametrize("command", ["", "sleep infinity", "sleep 0.01", "tail -f /dev/null"])
async def test_it_takes_part_in_swaps_and_is_left_running(yard, command):
    port, stops = await yard.peer(), yard.folder / "stops"
    stop = sh(f"echo stop >> {stops}" + "; kill ${PID}" * bool(command))
    models = {"x": at(port, cmd=command, cmdStop=stop)}
    await yard.start("a", models=models, unloadTimeout=100)
    for _ in range(2):
        server = await yard.echo("x")
        assert (server["port"], await yard.running()) == (port, {"x": "ready"})
        await yard.echo("a")
        assert await yard.running() == {"a": "ready"}
    assert stops.read_text() == "stop\n" * 2
    assert alive(server["pid"])
    assert await yard.metric("engine_deaths_total") == 0


@posix_only
async def test_a_request_waits_for_the_hook_although_the_server_answers(yard):
    port, done = await yard.peer(), yard.folder / "done"
    await yard.start(models={"x": at(port, external=True, cmd=sh(f"sleep 0.5; touch {done}"))})
    await yard.echo("x")
    assert done.exists()


@posix_only
async def test_a_hook_that_fails_fails_the_load_with_its_output(yard):
    hook = sh("echo no such unit; exit 5")
    await yard.start(models={"x": at(await yard.peer(), external=True, cmd=hook)})
    response = await yard.ask("x")
    assert response.status_code == 502
    assert "exited with code 5. Its last output:\\nno such unit" in response.text


@posix_only
async def test_a_daemon_that_a_hook_started_keeps_its_port_until_swapyard_ends(yard):
    started = yard.folder / "started"
    hook = sh(f"[ -e {started} ] || {{ touch {started}; {yard.command('x')} & }}")
    await yard.start("a", models={"x": {"external": True, "cmd": hook}})
    first = await yard.echo("x")
    await yard.echo("a")
    assert (await yard.echo("x"))["pid"] == first["pid"]
    await yard.stack.aclose()
    assert not alive(first["pid"])


@posix_only
async def test_a_server_without_a_health_route_is_ready_once_it_answers(yard):
    script = f"python3 -m http.server --bind 127.0.0.1 --directory {yard.folder} ${{PORT}}"
    port = await yard.peer(script=script)
    models = {"x": at(port), "y": at(port, checkEndpoint="/health", healthCheckTimeout=0.2)}
    await yard.start(models=models)
    assert (await yard.http.get("/upstream/x/config.yaml")).status_code == 200
    assert "/health answers 404" in (await yard.http.get("/upstream/y/")).text


async def test_a_server_that_is_down_fails_the_load_and_says_so(yard, monkeypatch):
    monkeypatch.setattr("proxy.engines.readiness._FOR_A_SERVER_NOBODY_STARTS", 0.2)
    await yard.start(models={"x": at(yard.start_port + 9)}, healthCheckTimeout=1000)
    response = await yard.ask("x")
    assert (response.status_code, "cannot connect" in response.text) == (502, True)


@posix_only
async def test_only_with_compat_is_whatever_answers_on_a_fixed_port_used(yard):
    port = await yard.peer()
    models = {"x": at(port, cmd=sh("true; sleep infinity"), cmdStop="true")}
    await yard.start("a", models=models)
    assert "set external: true" in (await yard.ask("x")).text
    models = {"y": models["x"]}
    await yard.reload("a", models=models, compat=COMPAT, unloadTimeout=100)
    for model in "yaya":  # Nor does a swap wait for a script that only idles.
        await yard.echo(model)


def wrapper(yard):
    """It starts a daemon once, and then stands in front of it."""
    started, port = yard.folder / "started", yard.start_port + 9
    daemon = f"[ -e {started} ] || {{ touch {started}; {yard.command('daemon', port=port)} & }}"
    return {"cmd": sh(f"{daemon}; exec {yard.command('wrapper')}"), "cmdStop": "kill ${PID}"}


@posix_only
@pytest.mark.parametrize("compat", [False, True])
async def test_only_with_compat_do_children_outlive_cmd_stop(yard, compat):
    await yard.start("a", models={"w": wrapper(yard)}, compat={"llamaSwap": compat})
    await yard.echo("w")
    daemon = (await yard.event("ready", "daemon"))["pid"]
    for model in "awa":
        await yard.echo(model)
        assert alive(daemon) == compat
    await yard.stack.aclose()
    assert not alive(daemon)


@posix_only
async def test_children_do_not_outlive_a_cmd_stop_that_failed(yard):
    await yard.start("a", models={"w": wrapper(yard) | {"cmdStop": "false"}}, compat=COMPAT)
    await yard.echo("w")
    daemon = (await yard.event("ready", "daemon"))["pid"]
    await yard.echo("a")
    assert not alive(daemon)


@posix_only
async def test_spared_children_do_not_outlive_a_killed_swapyard(yard):
    yard.write("a", models={"w": wrapper(yard)}, compat=COMPAT)
    await yard.launch()
    await yard.echo("w")
    daemon = (await yard.event("ready", "daemon"))["pid"]
    other = await yard.echo("a")
    yard.process.kill()
    await until(lambda: not alive(daemon) and not alive(other["pid"]))


@posix_only
@pytest.mark.parametrize("command", ["", "true", "sleep 60"])
async def test_cmd_stop_runs_once_after_swapyard_is_killed(yard, command):
    stops = yard.folder / "stops"
    hooks = {"external": True, "cmd": command, "cmdStop": sh(f"echo stop >> {stops}")}
    yard.write(models={"x": at(await yard.peer(), **hooks)})
    await yard.launch()
    await yard.echo("x")
    helpers = psutil.Process(yard.process.pid).children()
    yard.process.kill()
    await until(
        lambda: not any(alive(p.pid) for p in helpers) and stops.exists() and stops.read_text()
    )
    assert stops.read_text() == "stop\n"
