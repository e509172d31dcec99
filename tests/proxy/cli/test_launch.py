"""`swapyard launch`, with programs that stand in for the agents."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from proxy.cli.agents import AGENTS, Endpoint
from proxy.machine.system import command_lines
from tests.support.yard import SWAPYARD, alive, posix_only, swapyard, until

pytestmark = posix_only
AGENT = f"""#!{sys.executable} -IS
import json, os, signal, sys, time, urllib.request
signal.signal(signal.SIGINT, lambda *_: os.write(1, b"interrupted\\n"))
seen = {{"arguments": sys.argv[1:], "env": dict(os.environ)}}
if "--ask" in sys.argv:
    url = os.environ["ANTHROPIC_BASE_URL"] + "/v1/messages"
    headers = {{"x-api-key": os.environ["ANTHROPIC_AUTH_TOKEN"]}}
    request = urllib.request.Request(url, json.dumps({{"model": sys.argv[2]}}).encode(), headers)
    seen["answer"] = json.load(urllib.request.urlopen(request))
print(json.dumps(seen), flush=True)
time.sleep(60 * ("--stay" in sys.argv))
sys.exit(7)
"""


@pytest.fixture
def installed(tools):
    for name in AGENTS:
        tools.add(name, AGENT)


def model(yard, name, context, tools=True):
    return yard.fake(name, capabilities={"context": context, "tools": tools, "out": ["text"]})


async def launch(*arguments):
    result = await asyncio.to_thread(swapyard, "launch", *arguments, input="")
    return result, json.loads(result.stdout) if result.returncode == 7 else None


@pytest.mark.parametrize("agent", AGENTS)
async def test_each_agent_is_told_the_server_the_model_and_its_context(
    yard, home, installed, agent
):
    await yard.start(models={"org/m:Q4": model(yard, "m", 70_001)}, apiKeys=["secret"])
    before = set(Path.home().rglob("*"))
    result, seen = await launch(agent, "--url", yard.url, "--api-key", "secret", "--", "-p", "a b")
    assert (seen["arguments"][-2:], "warning" in result.stderr) == (["-p", "a b"], False)
    new = [value for name, value in seen["env"].items() if os.environ.get(name) != value]
    files = [Path(value).read_text() for value in new if value.endswith(".json")]
    told = " ".join([*seen["arguments"], *new, *files])
    assert all(word in told for word in (yard.url, "org/m:Q4", "70001"))
    assert ("secret" in new, "secret" in str(seen["arguments"])) == (True, False)
    assert all(
        "swapyard" in path.parts for path in set(Path.home().rglob("*")) - before if path.is_file()
    )


async def test_it_starts_a_server_of_its_own_and_ends_it_with_the_agent(yard, installed):
    yard.write(models={"m": model(yard, "m", 70_000)}, apiKeys=["secret"])
    _, seen = await launch("claude", "--config", yard.config_file, "--", "--ask")
    assert (seen["answer"]["engine"], alive(seen["answer"]["pid"])) == ("m", False)


async def test_it_picks_a_model_that_calls_tools_and_has_room(yard, installed):
    models = {"talker": model(yard, "a", 99_000, tools=False), "small": model(yard, "b", 4096)}
    await yard.start(models=models | {"large": model(yard, "c", 70_000)})
    await yard.echo("small")
    assert (await launch("claude", "--url", yard.url))[1]["arguments"] == ["--model", "large"]
    for name, words in (
        ("small", "needs a context of about 65,536"),
        ("talker", "not known to call"),
    ):
        assert words in (await launch("claude", "--url", yard.url, "--model", name))[0].stderr
    await yard.reload(models={"talker": models["talker"]})
    assert (
        "needs a model that can call tools" in (await launch("codex", "--url", yard.url))[0].stderr
    )
    assert (await launch("aider", "--url", yard.url))[1]["arguments"] == [
        *("--model", "openai/talker"),
        *("--set-env", f"OPENAI_BASE_URL={yard.url}/v1"),
    ]


async def test_a_person_at_a_terminal_is_asked_which_model(yard, installed):
    await yard.start(models={name: model(yard, name, 70_000) for name in "ab"})
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"2\n")
    command = [SWAPYARD, "launch", "claude", "--url", yard.url]
    streams = {"stdin": terminal, "stderr": terminal, "stdout": subprocess.PIPE}
    result = await asyncio.to_thread(subprocess.run, command, **streams, timeout=60)
    assert b"2  b, with a context of 70,000 tokens" in os.read(keyboard, 4096)
    os.close(keyboard)
    os.close(terminal)
    assert '["--model", "b"]' in result.stdout.decode()


async def test_the_context_is_the_one_that_the_engine_really_has(yard, installed):
    selectors = {name: {"strategy": name, "targets": ["big", "m"]} for name in ("warm", "pin")}
    sized = [{"model": "m", "tokens": [0, 5000]}, {"model": "big", "tokens": [0, 70_000]}]
    selectors["fit"] = {"strategy": "fit", "targets": sized}
    models = {"m": yard.with_slots("m", 1, "--ctx-size", 90_000, context=5000)}
    await yard.start(models=models | {"big": model(yard, "big", 70_000)}, selectors=selectors)
    for name, context in {"m": "5000", "warm": "5000", "pin": "70000", "fit": "70000"}.items():
        _, seen = await launch("claude", "--url", yard.url, "--model", name)
        assert seen["env"]["CLAUDE_CODE_MAX_CONTEXT_TOKENS"] == context


async def test_a_model_that_cannot_start_or_is_unknown_stops_it_with_the_cause(yard, installed):
    await yard.start(models={"broken": yard.fake("broken", "--fail-if", yard.journal)})
    for name, words in ("broken", "invalid argument"), ("brokn", 'did you mean "broken"'):
        result, _ = await launch("codex", "--url", yard.url, "--model", name)
        assert (result.returncode, words in result.stderr) == (1, True)


def test_it_says_how_to_install_an_agent_that_is_missing(tmp_path):
    result = swapyard("launch", "codex", env=os.environ | {"PATH": str(tmp_path)})
    assert (result.returncode, "npm install -g @openai/codex" in result.stderr) == (1, True)


@pytest.mark.parametrize("agent", ["claude", "opencode"])
async def test_what_it_prints_does_in_a_shell_what_it_would_do(yard, installed, agent):
    await yard.start(models={"it's $HOME": model(yard, "m", 70_000)})
    arguments = agent, "--url", yard.url, "--", "a b"
    script = (await launch("--print", *arguments))[0].stdout
    assert yard.starts() == []
    by_hand = json.loads(subprocess.run(["sh", "-c", script], capture_output=True).stdout)
    _, seen = await launch(*arguments)
    assert by_hand["arguments"] == seen["arguments"]
    new = {name: value for name, value in seen["env"].items() if os.environ.get(name) != value}
    assert {name for name, value in new.items() if by_hand["env"].get(name) != value} == {"PATH"}


def test_for_powershell_every_kind_of_quote_is_doubled():
    script = command_lines.as_script({"A": "it's"}, ["x", "it\u2019s $a"], "windows")
    assert script == "$env:A = 'it''s'\n& 'x' 'it\u2019\u2019s $a'"


async def test_ctrl_c_is_the_agents_own_and_sigterm_ends_both(yard, installed):
    yard.write(models={"m": model(yard, "m", 70_000)})
    command = ["launch", "claude", "--config", yard.config_file, "--", "--ask", "--stay"]
    process = await asyncio.create_subprocess_exec(
        SWAPYARD, *command, stdout=subprocess.PIPE, start_new_session=True
    )
    engine = json.loads(await process.stdout.readline())["answer"]["pid"]
    os.killpg(process.pid, signal.SIGINT)
    assert (await process.stdout.readline(), alive(engine)) == (b"interrupted\n", True)
    process.terminate()
    assert await process.wait() == 128 + signal.SIGTERM
    await until(lambda: not alive(engine))


def settings_of(agent):
    return AGENTS[agent].settings_for(Endpoint("http://here", "secret", "m", None, False))


def test_the_users_own_provider_does_not_get_the_prompt():
    claude = settings_of("claude").variables
    assert claude["CLAUDE_CODE_PROVIDER_MANAGED_BY_HOST"] == "1"
    for cloud in "BEDROCK", "MANTLE", "ANTHROPIC_AWS", "ANTHROPIC_GOOGLE_CLOUD", "GATEWAY":
        assert claude[f"CLAUDE_CODE_USE_{cloud}"] == ""
    aider = settings_of("aider")
    assert aider.arguments[-2:] == ["--set-env", "OPENAI_BASE_URL=http://here/v1"]
    assert aider.variables["AIDER_OPENAI_API_KEY"] == "secret"


def test_agents_wait_half_an_hour_for_a_silent_model():
    qwen = settings_of("qwen").variables
    assert qwen["QWEN_STREAM_IDLE_TIMEOUT_MS"] == "1800000"
    assert qwen["QWEN_STREAM_MAX_LIFETIME_MS"] == "0"
    opencode = json.loads(settings_of("opencode").variables["OPENCODE_CONFIG_CONTENT"])
    assert opencode["agent"]["build"]["model"] == opencode["model"]
    options = opencode["provider"]["swapyard"]["options"]
    assert options["headerTimeout"] == options["chunkTimeout"] == 1_800_000
    assert settings_of("aider").variables["AIDER_TIMEOUT"] == "1800"
