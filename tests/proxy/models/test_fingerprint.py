"""What is stored about a model goes when its weights change, and only then."""

import os
import time

import pytest

from proxy.config.writing import as_yaml
from proxy.engines.llama_cpp import prompt_files
from proxy.models.fingerprint import fingerprint, old_fingerprint
from tests.support.configs import loaded
from tests.support.ggufs import write_gguf
from tests.support.yard import posix_only

pytestmark = posix_only

HIDDEN_FROM_OLD_VERSIONS = [
    {"cmd": "docker run -v FOLDER:/m llama.cpp:server -m /m/w.gguf --port ${PORT}"},
    {"cmd": "sh -c 'exec llama-server -m FOLDER/w.gguf --port ${PORT}'"},
    {"cmd": "sh -c 'ulimit -l 1 && ./mine --model FOLDER/w.gguf --port ${PORT} | tee log'"},
    {"cmd": "sh -c 'docker rm a; docker run -v FOLDER:/m x --model=/m/w.gguf --port ${PORT}'"},
    {"cmd": "llama-server --port ${PORT}", "env": ["LLAMA_ARG_MODEL=FOLDER/w.gguf"]},
    {"cmd": "env LLAMA_ARG_MODEL=FOLDER/w.gguf llama serve --port ${PORT}"},
]


def spec_of(settings, folder):
    text = as_yaml({"models": {"a": settings}}).replace("FOLDER", str(folder))
    return loaded(text).models["a"]


def old_conversation(root, spec):
    """Lay out a saved conversation as release baa8a61 did."""
    home = prompt_files.prepare(root, spec, 0).parent
    folder = home.rename(home.with_name(old_fingerprint(spec))) / "0"
    (folder / "c0.bin").write_text("tokens")


@pytest.mark.parametrize("settings", HIDDEN_FROM_OLD_VERSIONS)
def test_the_mark_follows_the_weights_however_the_command_names_them(tmp_path, settings):
    write_gguf(tmp_path / "w.gguf", 4096)
    spec = spec_of(settings, tmp_path)
    before = fingerprint(spec)
    assert fingerprint(spec) == before
    write_gguf(tmp_path / "w.gguf", 8192)
    assert fingerprint(spec) != before


def test_the_old_mark_is_what_release_baa8a61_computed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.utime(write_gguf(tmp_path / "w.gguf", 4096), (0, 0))
    commands = ["absent -m w.gguf -md w.gguf ${PORT}", "absent --model=w.gguf ${PORT}"]
    marks = [old_fingerprint(spec_of({"cmd": command}, tmp_path)) for command in commands]
    assert marks == ["b66239ddb5b649c1", "c29037b44c9102c0"]


@pytest.mark.parametrize("settings", HIDDEN_FROM_OLD_VERSIONS)
def test_conversations_of_an_old_version_are_kept_until_the_weights_change(tmp_path, settings):
    write_gguf(tmp_path / "w.gguf", 4096)
    spec = spec_of(settings, tmp_path)
    old_conversation(tmp_path / "cache", spec)
    assert os.listdir(prompt_files.prepare(tmp_path / "cache", spec, 0)) == ["c0.bin"]
    write_gguf(tmp_path / "w.gguf", 8192)
    assert os.listdir(prompt_files.prepare(tmp_path / "cache", spec, 0)) == []


def test_conversations_of_an_old_version_go_if_the_weights_are_newer(tmp_path):
    weights = write_gguf(tmp_path / "w.gguf", 4096)
    spec = spec_of(HIDDEN_FROM_OLD_VERSIONS[0], tmp_path)
    old_conversation(tmp_path / "cache", spec)
    os.utime(weights, (time.time() + 10,) * 2)
    assert os.listdir(prompt_files.prepare(tmp_path / "cache", spec, 0)) == []


async def test_measurements_and_abilities_of_an_old_version_are_kept_until_then_too(
    yard, monkeypatch
):
    weights = write_gguf(yard.folder / "w.gguf", 4096)
    tells = '{"/v1/models": {"data": [{"max_model_len": 777}]}}'
    models = {"a": yard.fake("a", "--tells", tells, env=[f"LLAMA_ARG_MODEL={weights}"])}

    async def what_is_known():
        await yard.start(models=models)
        listed = (await yard.http.get("/v1/models")).json()["data"][0]
        return bool(yard.app.router.memory.load_time("a")), listed.get("context_length") == 777

    with monkeypatch.context() as old_version:
        old_version.setattr("proxy.models.fingerprint.fingerprint", old_fingerprint)
        await what_is_known()
        await yard.echo("a")
        await yard.http.get("/v1/models")
        await yard.stack.aclose()
    assert await what_is_known() == (True, True)
    await yard.stack.aclose()
    write_gguf(weights, 8192)
    assert await what_is_known() == (False, False)
