"""Engines in real containers, under podman."""

import os
import shlex
import shutil
import signal
import sys
from pathlib import Path

import pytest

from tests.support.real import llama, user
from tests.support.yard import budget, needs, until

pytestmark = [
    needs(shutil.which("podman") and os.geteuid() == 0, "needs podman with runc, and root"),
    pytest.mark.usefixtures("only_loopback"),
    pytest.mark.xdist_group("containers"),
]


@pytest.fixture(autouse=True)
def no_containers(podman):
    yield
    podman("rm", "--all", "--force", "--time", 0)


@pytest.fixture
def inside(yard, weights):
    """A command, as it is run in an empty image that sees this machine's folders."""
    shared = {"/usr", "/bin", "/lib", "/lib64", "/etc/ld.so.cache", sys.base_prefix, sys.prefix}
    shared |= {str(Path(__file__).parents[2]), str(weights.parent)}
    mounts = [f"--volume={path}:{path}:ro" for path in sorted(shared) if os.path.exists(path)]
    mounts += [f"--volume={yard.folder}:{yard.folder}", "--env=OMP_WAIT_POLICY"]

    def wrap(command, options, verb="run"):
        return (
            f"podman {verb} --pull=never --network host {shlex.join(mounts)} {options} "
            f"localhost/empty {command}"
        )

    return wrap


def names(podman, *flags):
    return sorted(podman("ps", "--format", "{{.Names}}", *flags).split())


async def test_real_llama_cpp_swaps_between_two_containers(yard, podman, inside, weights):
    models = {
        name: {"cmd": inside(llama(weights, "-a", name)["cmd"], f"--rm --name {name}")}
        for name in "ab"
    }
    # Were SIGTERM ignored by process 1, each swap would outlast the client's patience.
    yard.write(models=models, unloadTimeout=100, routing=budget(ram="300MB"))
    await yard.launch()
    for name in "aba":
        answer = await yard.echo(name, messages=user("Hello"), max_tokens=4)
        assert (answer["model"], answer["usage"]["completion_tokens"] > 0) == (name, True)
        assert names(podman, "--all") == [name]
    held = (await yard.http.get("/api/state")).json()["models"][0]["memory"]
    assert held["ram"] > 1.4 * weights.stat().st_size, "its mapped weights were left out"
    yard.process.terminate()
    assert (await yard.exit_code(), names(podman, "--all")) == (0, [])


async def test_the_prompt_cache_reaches_into_a_container(yard, inside, weights):
    yard.write(models={"a": {"cmd": inside(llama(weights)["cmd"], "--rm")}}, promptCache=True)
    await yard.launch()
    for is_back in False, True:
        answer = await yard.echo("a", messages=user("The train left. " * 40), max_tokens=1)
        assert (answer["timings"]["cache_n"] > 150) == is_back
        await yard.http.get("/unload")


@pytest.mark.parametrize("options", ["--rm --name {}", "--name {}", "--rm", "sh -c"])
async def test_an_engine_that_ignores_sigterm_is_stopped_with_no_cmd_stop(
    yard, podman, inside, options
):
    def command(name):
        engine = yard.command(name, "--stop-until", "never")
        if options == "sh -c":
            return shlex.join(["sh", "-c", f"true; A=b {inside(engine, f'--name {name}')}"])
        return inside(engine, options.format(name))

    yard.write(models={name: {"cmd": command(name)} for name in "ab"}, unloadTimeout=1)
    await yard.launch()
    for name in "aba":
        assert (await yard.echo(name))["engine"] == name
        assert len(names(podman, "--all")) == 1
    yard.process.kill()
    await until(lambda: not names(podman, "--all"))


async def test_the_next_model_starts_when_a_slow_cmd_stop_has_done(yard, podman, inside):
    slow = "sh -c 'sleep 11; podman stop a'"  # Longer than the default unloadTimeout.
    a = {"cmd": inside(yard.command("a"), "--rm --name a"), "cmdStop": slow}
    yard.write("b", models={"a": a})
    await yard.launch()
    await yard.echo("a")
    await yard.echo("b")
    assert yard.story("start", "exit") == ["start a", "exit a", "start b"]
    assert "SIGKILL" not in yard.output.read_text()


@pytest.mark.parametrize("how", ["signal", "pause"])
async def test_a_frozen_container_is_replaced(yard, podman, inside, how):
    a = {"cmd": inside(yard.command("a"), "--rm --name a")}
    yard.write(models={"a": a}, frozenTimeout=2, unloadTimeout=1)
    await yard.launch()
    await yard.echo("a")
    if how == "pause":
        podman("pause", "a")
    else:
        os.kill(int(podman("inspect", "--format", "{{.State.Pid}}", "a")), signal.SIGSTOP)
    assert (await yard.ask("a")).status_code in (200, 502)

    async def answers():
        return (await yard.ask("a")).status_code == 200

    await until(answers)
    assert yard.starts() == ["a", "a"]


async def test_a_container_that_is_only_busy_is_left_alone(yard, podman, inside):
    yard.write(models={"a": {"cmd": inside(yard.command("a"), "--rm")}}, frozenTimeout=2)
    await yard.launch()
    await yard.echo("a", compute=6)
    assert yard.starts() == ["a"]


async def test_a_container_that_we_did_not_start_is_never_removed(yard, podman, inside):
    podman(*shlex.split(inside("/bin/sleep 100", "--detach --name a"))[1:])
    a = {"cmd": inside(yard.command("a"), "--rm --name a"), "cmdStop": "podman rm -ft0 a"}
    yard.write(models={"a": a})
    await yard.launch()
    assert "already in use" in (await yard.ask("a")).text
    yard.process.terminate()
    assert (await yard.exit_code(), names(podman)) == (0, ["a"])


async def test_a_users_own_container_is_started_and_stopped_but_kept(yard, podman, inside):
    engine = yard.command("a", "--stop-until", "never", port=yard.start_port + 9)
    podman(*shlex.split(inside(engine, "--name kept", "create"))[1:])
    a = {"cmd": "podman start -a kept", "proxy": f"http://127.0.0.1:{yard.start_port + 9}"}
    yard.write("b", models={"a": a}, unloadTimeout=1)
    await yard.launch()
    for name in "abab":
        assert (await yard.echo(name))["engine"] == name
    assert (names(podman), names(podman, "--all")) == ([], ["kept"])
