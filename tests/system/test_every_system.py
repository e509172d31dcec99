"""What must work wherever swapyard runs, through the installed command."""

import json
import os
import shutil
import socket
import sys

import psutil
import pytest

from proxy.config.writing import quoted
from tests.support.jobs import ended, line, strict_client, submit
from tests.support.real import llama, user
from tests.support.yard import CHAT, alive, swapyard, until

WITH_A_CHILD = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"


def python(code, *arguments):
    return quoted(sys.executable, "-c", code, *arguments)


async def test_two_real_models_swap_and_keep_their_conversations(yard, weights):
    folder = yard.folder / "my models (é)"
    folder.mkdir()
    shutil.copyfile(weights, folder / "small.gguf")
    models = {name: llama(folder / "small.gguf") for name in "ab"}
    yard.write(models=models, promptCache=True)
    await yard.launch()
    messages = user("Summarise: " + "The train left the yard at dawn. " * 20)
    for name, is_cached in ("a", False), ("b", False), ("a", True):
        answer = await yard.echo(name, messages=messages, max_tokens=2)
        assert answer["usage"]["completion_tokens"] == 2
        assert (answer["timings"]["cache_n"] > 100, await yard.running()) == (
            is_cached,
            {name: "ready"},
        )


async def test_a_kill_leaves_no_engine_and_no_child_of_one(yard):
    stopped = yard.folder / "stopped"
    command = f"{python(WITH_A_CHILD)} {yard.command('a')}"
    yard.write(
        models={
            "a": {
                "cmd": command,
                "cmdStop": python("import os, sys; os.mkdir(sys.argv[1])", stopped),
            }
        }
    )
    await yard.launch()
    engine = psutil.Process((await yard.echo("a"))["pid"])
    pids = [engine.pid, engine.ppid()]
    psutil.Process(engine.parent().ppid()).kill()
    await until(lambda: stopped.exists() and not any(map(alive, pids)))


async def test_a_reload_needs_no_signal_and_cuts_no_stream(yard):
    yard.write("a")
    await yard.launch("--config", yard.config_file, "--watch-config")
    latch = yard.latch()
    body = {"model": "a", "stream": True, "pause_until": latch.path}
    async with yard.http.stream("POST", CHAT, json=body) as response:
        pieces = response.aiter_bytes()
        await anext(pieces)
        yard.write(models={"a": yard.fake("new")})
        await until(lambda: "reloaded" in yard.output.read_text())
        assert swapyard("reload", "--url", yard.url).stdout == "Reloaded\n"
        latch.open()
        assert b"".join([piece async for piece in pieces]).endswith(b"[DONE]\n\n")
    assert (await yard.echo("a"))["engine"] == "new"


async def test_a_batch_job_goes_on_after_a_kill(yard):
    latch = yard.latch()
    yard.write("a", store={"path": str(yard.folder / "store é.db")}, batches={"concurrency": 1})
    await yard.launch()
    lines = [line(n, "a", tag=n, **({"wait_for": latch.path} if n == 2 else {})) for n in range(5)]
    async with strict_client(yard) as client:
        job = await submit(client, lines)
    await until(lambda: len(yard.events("request")) == 3)
    yard.process.kill()
    await until(lambda: not alive(yard.events("start")[0]["pid"]))
    latch.open()
    await yard.launch()
    async with strict_client(yard) as client:
        job = await ended(client, job)
    assert (job.status, job.request_counts.completed) == ("completed", 5)
    assert [entry["tag"] for entry in yard.events("request")].count(0) == 1
    assert len(list(yard.folder.glob("*-worker-*"))) == 1


async def test_ctrl_c_lets_a_running_request_finish(yard):
    yard.write("a")
    await yard.launch()
    running, latch = await yard.occupy("a")
    yard.interrupt()
    await until(lambda: "shutting down" in yard.output.read_text())
    latch.open()
    assert ((await running).status_code, await yard.exit_code()) == (200, 0)
    assert not alive(yard.events("start")[0]["pid"])


async def test_a_crash_is_seen_and_cmd_stop_gets_the_pid(yard):
    told = yard.folder / "told"
    stop = python(
        "import os, sys; open(sys.argv[1], 'w').write(sys.argv[2]); os.kill(int(sys.argv[2]), 9)",
        told,
    )
    await yard.start(
        "b", models={"a": yard.fake("a", cmdStop=f"{stop} ${{PID}}")}, unloadTimeout=100
    )
    assert (await yard.ask("a", die="before")).status_code == 502
    await until(lambda: "a crashed: it exited with code 9" in yard.log)
    engine = psutil.Process((await yard.echo("a"))["pid"])
    pids = engine.pid, engine.ppid()  # In a virtual environment, Windows has a launcher before it.
    await yard.echo("b")
    assert int(told.read_text()) in pids


async def test_an_engines_memory_and_the_machines_are_read(yard):
    await yard.start(models={"a": yard.fake("a", "--hold", 200)})
    await yard.echo("a")
    held = await until(lambda: yard.app.router.memory.holding.get("a"))
    assert 200e6 < held["ram"] < 400e6
    (sample,) = (await yard.http.get("/api/performance")).json()["sys_stats"][-1:]
    assert sample["mem_total_mb"] > sample["mem_used_mb"] > 0


@pytest.mark.parametrize("host", ["127.0.0.1", "0.0.0.0"])
async def test_a_port_that_another_program_holds_is_never_used(yard, host):
    port = yard.start_port
    fixed = {"cmd": yard.command("fixed", port=port), "proxy": f"http://127.0.0.1:{port}"}
    await yard.start("a", models={"fixed": fixed})
    with socket.socket() as other:
        other.bind((host, port))
        other.listen()
        assert (await yard.echo("a"))["port"] != port
        assert "in use by another program" in (await yard.ask("fixed")).text


@pytest.mark.parametrize("encoding", [None, "cp437"])
def test_commands_print_any_name_whatever_the_code_page(tmp_path, encoding):
    (tmp_path / "config.yaml").write_text(
        "models: {模型é🙂: {proxy: 'http://127.0.0.1:1'}}", "utf-8"
    )
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    env |= {"PYTHONIOENCODING": encoding} if encoding else {}
    table = swapyard("ls", cwd=tmp_path, env=env, errors="replace")
    assert (table.returncode, "??" in table.stdout if encoding else "模型é🙂" in table.stdout) == (
        0,
        True,
    )
    assert list(
        json.loads(swapyard("check", "--json", cwd=tmp_path, env=env).stdout)["models"]
    ) == ["模型é🙂"]
