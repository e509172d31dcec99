"""A user with no config tunes, looks at and deletes models, by parts of their names."""

import asyncio
import json
import os
import subprocess
import sys

import click
import pytest

from proxy.app.loading import load
from proxy.cli.naming import match_name
from proxy.config import Files
from proxy.config.found_settings import saved_settings_file
from proxy.config.writing import as_yaml
from proxy.models.hub.pull import lock_for
from tests.support.commands import error_of, invoke, output_of
from tests.support.ggufs import write_gguf
from tests.support.yard import SWAPYARD, budget, posix_only, swapyard, until

QWEN = "unsloth/Qwen3-Coder-30B-A3B-Instruct-GGUF:UD-Q4_K_XL"
LLAMA = "bartowski/Llama-3.2-3B-Instruct-GGUF:Q8_0"
NARROW = {"COLUMNS": "80", "FORCE_COLOR": "1"}
ESCAPE = "\x1b]0;title\x07\x9b2J"


@pytest.fixture(autouse=True)
def qwen(home, monkeypatch):
    monkeypatch.setattr("proxy.cli.reaching.is_a_swapyard", lambda _: False)
    home.in_hub(LLAMA.partition(":")[0], "llama-Q8_0.gguf")
    header = {"context_length": 100_000, "template": "tools"}
    return home.in_hub(QWEN.partition(":")[0], "qwen-UD-Q4_K_XL.gguf", **header)


@pytest.fixture
async def served(yard, monkeypatch):
    """Runs a command against a server of the found models, and of one that its config lists."""
    command = yard.command("found").removesuffix(" --port ${PORT}")
    discover = {"stores": ["huggingface"], "cmd": command, "models": {"*": {"engine": "llama.cpp"}}}
    await yard.start("mine", discover=discover, routing=budget(ram="1GiB"))
    monkeypatch.setenv("SWAPYARD_URL", yard.url)
    return lambda *words, run=output_of, **options: asyncio.to_thread(run, *words, **options)


def shown(name):
    return json.loads(output_of("show", name, "--json"))


NAMES = {QWEN: QWEN, LLAMA: LLAMA, "coder": LLAMA, "phi:latest": "phi:latest", "phi": "phi:latest"}


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("QWEN", QWEN),
        ("Coder", "coder"),
        ("llama3.2:3b", LLAMA),
        (f"hf.co/{LLAMA}", LLAMA),
        ("ph", "phi:latest"),
        ("mistral", None),
        ("gguf:ud-q4_k", None),
        ("gguf-ud-q4_k", None),
        ("gguf:ud-q4", QWEN),
        ("", None),
    ],
)
def test_a_unique_part_of_a_name_will_do(typed, name):
    assert match_name(typed, NAMES) == name


def test_a_part_that_several_models_share_lists_them():
    with pytest.raises(click.ClickException, match=f"several names:\n  {LLAMA}\n  {QWEN}"):
        match_name("instruct", NAMES)


def test_what_is_set_stays_text_and_can_be_taken_away():
    prompt = 'Say "${x}": 1e3 # yes\nжизнь'
    settings = "context=65536", "temperature=0.6", "alias=3.10", f"system={prompt}", "stop=1.5"
    assert "65,536 tokens" in output_of("set", "qwen", *settings)
    output_of("set", "3.10", "ttl=5m", "flags=-fa on", "filters.setParams.n={a: [1, '1']}")
    details = shown("3.10")
    assert (details["context"], details["command"].endswith(" -fa on")) == (65536, True)
    assert details["settings"]["filters"] == {
        "systemPrompt": prompt,
        "setParams": {"temperature?": 0.6, "stop?": ["1.5"], "n": {"a": [1, "1"]}},
    }
    text = output_of("show", "qwen")
    assert all(part in text for part in ("temperature=0.6", "chat, tools", details["command"]))

    output_of("set", "llama", "alias=3.10")
    output_of("set", "qwen", "context=", "filters=", "ttl=", "flags=")
    assert (shown("3.10")["name"], shown("qwen")["settings"]) == (LLAMA, {})
    assert QWEN not in saved_settings_file().read_text()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("context", "expected KEY=VALUE"),
        ("context=long", "context: expected a whole number"),
        ("temprature=1", 'did you mean "temperature"'),
        ("temperature=warm", 'cannot be "warm"'),
        ("flags=--port 1", "swapyard chooses"),
        ("cmd=rm", "add to it with flags"),
        ("timeouts.conect=1", 'did you mean "connect"'),
        ("metadata={a", "invalid YAML"),
        (f"alias={LLAMA}", "already the name of another model"),
        ("ray.gpus=1", "needs cluster.ray.address"),
    ],
)
def test_a_bad_setting_says_why_and_changes_nothing(setting, message):
    output_of("set", "qwen", "ttl=1m")
    before = saved_settings_file().read_bytes()
    assert message in error_of("set", "qwen", "top_k=1", setting)
    assert saved_settings_file().read_bytes() == before


async def test_a_running_server_takes_settings_up_and_restarts_only_for_those_of_the_engine(
    yard, served
):
    await yard.echo(QWEN)
    await served("set", "qwen", "alias=coder", "temperature=0.25")
    assert json.loads((await yard.echo("coder"))["body"])["temperature"] == 0.25
    assert len(yard.starts()) == 1
    await served("set", "coder", "context=8192")
    await yard.echo("coder")
    assert len(yard.starts()) == 2
    assert "belong there" in await served("set", "mine", "ttl=1", run=error_of)
    assert "needs cluster" in await served("set", "coder", "ray.gpus=1", run=error_of)

    saved_settings_file().write_text(as_yaml({LLAMA: {"aliases": ["edited"]}}))
    await until(lambda: "edited" in yard.app.router.config.ids)
    assert (await yard.ask("EDITED")).status_code == 404


def test_rm_asks_first(qwen):
    assert "is not deleted" in error_of("rm", "qwen", input="\n")
    assert 'there is no model "none"' in error_of("rm", "-y", "qwen", "none")
    assert qwen.exists()
    assert f"Deleted {QWEN}" in output_of("rm", "qwen", input="y\n")
    assert [line.split()[0] for line in output_of("list").splitlines() if line] == ["NAME", LLAMA]


def test_rm_takes_no_name_that_could_mean_another_model(home):
    home.in_hub(LLAMA.partition(":")[0], "llama-Q4_0.gguf", tensor=1)
    home.in_ollama("qwen3/latest", model=home.content(architecture="gptoss"))
    assert "several names" in error_of("rm", "-y", LLAMA.partition(":")[0])
    assert "only Ollama knows" in error_of("rm", "-y", "qwen3")


@posix_only
def test_a_name_with_a_star_is_no_pattern_and_a_repeated_list_adds_up(home):
    for name in "a*", "ab":
        write_gguf(home.folder / "m" / f"{name}.gguf")
    output_of("set", "a*", "env=A=1", "env=B=2", "--models", "m")
    assert 'env=["A=1", "B=2"]' in output_of("show", "a*", "--models", "m")
    assert "env=" not in output_of("show", "ab", "--models", "m")


def test_completing_starts_no_engine_that_would_complete_in_turn(tools, monkeypatch, home):
    tools.add("llama-server", f'#!/bin/sh\necho "[$_SWAPYARD_COMPLETE]" >> "{home.folder}/asked"')
    words = {"COMP_WORDS": "swapyard show qwen", "COMP_CWORD": "2", "SWAPYARD_URL": "127.0.0.1:1"}
    result = swapyard(env=os.environ | words | {"_SWAPYARD_COMPLETE": "bash_complete"})
    assert QWEN in result.stdout
    assert set((home.folder / "asked").read_text().split()) == {"[]"}


async def test_what_a_stopped_pull_has_left_can_be_deleted(served, qwen):
    partial = qwen.parents[2] / "blobs" / f"{'0' * 64}.swapyard.incomplete"
    partial.write_bytes(b"x")
    name = f"{QWEN.partition(':')[0]}:unfinished"
    assert f"skipped {name}: its download is unfinished" in await served("ls")
    with lock_for(qwen.parents[2], "0" * 64):
        assert "still running" in await served("rm", "-y", name, run=error_of)
    await served("rm", "-y", name)
    assert (partial.exists(), qwen.exists()) == (False, True)


async def test_each_command_of_a_server_takes_a_part_of_a_name(yard, served, qwen):
    await served("load", "qwen")
    assert QWEN in await served("ps", env=NARROW)
    await served("logs", "qwen")
    assert f"Unloaded {QWEN}" in await served("stop", "QWEN")
    result = await served("run", "qwen", "Hi", run=invoke)
    assert (result.exit_code, f"Loading {QWEN}" in result.stderr) == (0, True)
    assert "Loading" not in (await served("run", "qwen", "Hi", run=invoke)).stderr
    await served("rm", "-y", "qwen")
    assert (await yard.running(), qwen.exists()) == ({}, False)
    assert "swapyard pull qwen" in await served("run", "qwen", "Hi", run=error_of)


async def test_run_says_at_once_what_a_model_lacks(yard, served, home):
    write_gguf(home.hub / "models--o--huge/snapshots/1/h-F16.gguf", size=2**30)
    first_line = (await served("run", "huge", "Hi", run=invoke)).stderr.splitlines()[0]
    assert "does not fit: it needs 1.3 GiB" in first_line
    assert "there is 1.0 GiB of ram" in first_line


def test_a_narrow_table_drops_columns_and_cuts_no_name():
    lines = click.unstyle(output_of("ls", env=NARROW)).splitlines()
    assert (lines[2].split()[0], max(map(len, lines)) <= 80) == (QWEN, True)
    assert ("FITS" in lines[0], "FROM" in lines[0]) == (True, False)
    assert QWEN in output_of("ls", "qwen", env=NARROW | {"COLUMNS": "20"})


async def test_no_escape_sequence_reaches_the_terminal(yard, home):
    write_gguf(home.lm_studio / "o/r/m.gguf", architecture=f"x{ESCAPE}")
    name = f"m{ESCAPE}"
    await yard.start(models={name: yard.fake("m", "--say", ESCAPE, "--fail-if", home.folder)})
    (home.folder / "trace.csv").write_text(f"time,model,seconds\n1,x{ESCAPE},1\n", "utf-8")
    here, there = ("--config", yard.config_file), ("--url", yard.url)
    for words in [
        ("show", "o/r:m"),
        ("ls", *here),
        ("ls", "--json", *here),
        ("show", "m", *here),
        ("replay", "trace.csv", *here),
        ("load", "m", *there),
        ("ps", "-a", *there),
        ("logs", *there),
    ]:
        output = (await asyncio.to_thread(invoke, *words, color=True)).output
        assert ("title" in output, set(output) & set("\x1b\x07\x9b")) == (True, set()), words
    assert "\x1b" not in yard.log


def test_what_init_writes_starts_and_goes_on_finding_models(home):
    write_gguf(home.lm_studio / "o/huge/h-F16.gguf", size=2**43)
    output_of("init")
    home.in_hub("o/later", "m-Q4_0.gguf")
    assert {"o/huge:F16", "o/later:Q4_0"} < load(Files(home.folder / "config.yaml")).models.keys()


def test_init_writes_a_model_that_vllm_could_never_hold_as_a_comment(home):
    for name, size in ("small", 100), ("huge", 2**43):
        (folder := home.folder / "m" / name).mkdir(parents=True)
        settings = {"architectures": ["LlamaForCausalLM"], "model_type": "llama"}
        (folder / "config.json").write_text(json.dumps(settings))
        (folder / "tokenizer.json").write_text("{}")
        with (folder / "model.safetensors").open("wb") as file:
            file.truncate(size)
    assert "huge is written as a comment" in invoke("init", "m").stderr
    assert list(load(Files(home.folder / "config.yaml")).models) == ["small"]


@pytest.mark.parametrize(
    ("text", "is_ours"),
    [
        ("model_list: [{model_name: a}]\n", False),
        ("models:\n  - {name: a, provider: ollama}\n", False),
        ("- a list\n- !custom {", False),
        ("", False),
        ("models:\n  a: {cmd: [run}\n", True),
        ("modles:\n  a: {cmd: 'run ${PORT}'}\n", True),
        ("apiKeys: 5\n", True),
        ("models: {a: {cmdd: 'run ${PORT}'}}", True),
        ('{"logLevel": 5, "discover": {"folders": []}}', True),
        ("models: [{name: a, requestOptions: {proxy: x}}]", False),
        ("server:\n  port: ${PORT}\n", False),
        ("cache: {ttl: 5}\nmodels: {a: {size: 1}}\n", False),
        ("title: caf\xe9\n", False),
        ("# caf\xe9\nmodels: {a: {cmd: run}}\n", True),
    ],
)
def test_another_programs_config_is_passed_over_but_a_faulty_one_of_ours_is_not(
    home, text, is_ours
):
    (home.folder / "config.yaml").write_text(text, "latin-1")
    result = invoke("ls")
    assert ("config.yaml:" in result.stderr) == is_ours
    assert ("passed over" in result.stderr, QWEN in result.stdout) == (not is_ours, not is_ours)


def test_a_mistyped_command_gets_a_suggestion():
    assert 'did you mean "pull"' in error_of("pul", "x")


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_the_help_and_the_version_import_no_slow_library(flag):
    command = [sys.executable, "-X", "importtime", "-m", "proxy", flag]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"aiohttp", "httpx", "pydantic", "rich", "yaml"}


@posix_only
@pytest.mark.parametrize(
    ("words", "completions"),
    [
        ("run uns", [QWEN, QWEN.partition(":")[0], QWEN.replace("UD-", "")]),
        ("show 3.2-3B", [LLAMA]),
        (f"rm {LLAMA.partition(':')[0]} : Q", ["Q8_0"]),
        ("sh", ["show"]),
    ],
)
def test_bash_completes_names_across_a_colon(words, completions):
    script = f"""eval "$(_SWAPYARD_COMPLETE=bash_source {SWAPYARD})"
        COMP_WORDS=(swapyard {words}); COMP_CWORD={len(words.split())}
        _swapyard_completion {SWAPYARD}; printf '%s\\n' "${{COMPREPLY[@]}}" """
    environment = os.environ | {"SWAPYARD_URL": "127.0.0.1:1"}
    result = subprocess.run(["bash", "-c", script], capture_output=True, text=True, env=environment)
    assert sorted(result.stdout.split()) == sorted(completions), result.stderr
