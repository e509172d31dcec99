import asyncio
import json
import subprocess

import pytest

from proxy.app.loading import load
from proxy.config import Files
from tests.support.commands import in_process
from tests.support.ggufs import write_gguf
from tests.support.yard import SWAPYARD, until


@pytest.fixture
async def run(yard, monkeypatch):
    models = {"org/[b]": yard.fake("b", "--say", "hello from b", "--load", 0.8)}
    await yard.start("a", models=models, apiKeys=[{"key": "k", "name": "ops", "admin": True}])
    yard.http.headers["x-api-key"] = "k"
    monkeypatch.setenv("SWAPYARD_URL", yard.url)
    monkeypatch.setenv("SWAPYARD_API_KEY", "k")
    return lambda *arguments: asyncio.to_thread(in_process, *arguments)


async def test_load_ps_and_unload(yard, run):
    assert "Nothing is loaded" in (await run("ps")).stdout
    assert "first time" in (await run("load", "org/[b]")).stderr
    await yard.occupy("org/[b]")
    queued = yard.begin("a")

    async def is_checked():
        queue = (await yard.http.get("/api/state")).json()["queue"]
        return queue and "being read" not in str(queue)

    await until(is_checked)
    table = (await run("ps")).stdout.splitlines()
    assert table[2].split()[:3] + table[2].split()[-1:] == ["org/[b]", "ready", "1", "ops"]
    assert table[-1].strip().endswith("org/[b] is busy")
    assert json.loads((await run("ps", "--json")).stdout)["queue"][0]["model"] == "a"
    assert json.loads((await run("unload", "org/[b]", "--json")).stdout)["state"] == "stopped"
    await queued
    assert "last time that took" in (await run("load", "org/[b]")).stderr


async def test_logs_are_printed_or_followed(yard, run):
    with subprocess.Popen(
        [SWAPYARD, "logs", "-f", "--json", "org/[b]"], stdout=subprocess.PIPE
    ) as following:
        await yard.echo("org/[b]")
        first = await asyncio.to_thread(following.stdout.readline)
        following.terminate()
    assert json.loads(first) == {"line": "hello from b"}
    assert (await run("logs", "upstream")).stdout == "hello from b\n"


async def test_reload_and_every_failure_say_what_happened(yard, run):
    assert (await run("reload")).stdout == "Reloaded\n"
    yard.config_file.write_text("models: 5")
    for arguments, message in [
        (["reload"], "config.yaml:1: models: expected a mapping"),
        (["load", "org/b"], 'did you mean "org/[b]"'),
        (["ps", "--api-key", "wrong"], "SWAPYARD_API_KEY"),
        (["ps", "--url", f"127.0.0.1:{yard.start_port + 9}"], "is it running?"),
    ]:
        result = await run(*arguments)
        assert (result.returncode, message in result.stderr) == (1, True), result.stderr


def test_init_knows_each_kind_of_model_and_never_overwrites(tmp_path):
    folder = tmp_path / "my models"
    for name in (
        "big-00001-of-00002",
        "big-00002-of-00002",
        "eye/eye-Q4_0",
        "eye/mmproj-F16",
        "x/twin",
        "y/twin",
    ):
        write_gguf(folder / f"{name}.gguf", block_count=1, context_length=2048)
    write_gguf(folder / "3.10.gguf", architecture="bert", block_count=1, pooling_type=1)
    snapshot = folder / "models--org--name" / "snapshots" / "abc"
    snapshot.mkdir(parents=True)
    (snapshot / "config.json").write_text('{"model_type": "llama"}')
    for name in ("tokenizer.json", "model.safetensors"):
        (snapshot / name).touch()

    assert in_process("init", folder, cwd=tmp_path).returncode == 0
    config = load(Files(tmp_path / "config.yaml"))
    argv = {model.id: model.argv for model in config.models.values()}
    assert list(argv) == ["3.10", "big", "eye-Q4_0", "org/name", "x/twin", "y/twin"]
    assert "--embeddings" in argv["3.10"]
    assert str(folder / "big-00001-of-00002.gguf") in argv["big"]
    assert [name for name in argv if "--mmproj" in argv[name]] == ["eye-Q4_0"]
    assert argv["org/name"][:3] == ("vllm", "serve", str(snapshot))
    assert (config.swapper_name, config.settings.routing.scheduler.use, config.warnings) == (
        "budget",
        "adaptive",
        (),
    )

    (tmp_path / "config.yaml").write_text("mine")
    assert "is left as it is" in in_process("init", folder, cwd=tmp_path).stderr
    assert (tmp_path / "config.yaml").read_text() == "mine"
