"""Coding agents on real llama.cpp: their shapes always, and the agents themselves on request."""

import asyncio
import json
import os
import shutil

import anthropic
import openai
import pytest

from tests.support import agents
from tests.support.agents import MARK, MESSAGES, RESPONSES, Choosy, answer_to
from tests.support.ggufs import write_caller
from tests.support.real import llama, user
from tests.support.yard import CHAT, SWAPYARD, not_under_wine

RULES = " ".join(f"Keep rule {number}." for number in range(300))
CARELESS_TEMPLATE = """
{%- for message in messages -%}
    {%- if message.role == 'system' and not loop.first -%}
    {%- elif message.content is string -%}
        {{- message.content -}}
        {%- if loop.last and tools -%}{{- tools | tojson -}}{%- endif -%}
    {%- else -%}
        {%- for part in message.content -%}{{- part.text -}}{%- endfor -%}
    {%- endif -%}
{%- endfor -%}
"""
TOOLS = [{"type": "function", "function": {"name": "shell", "parameters": agents.SCHEMA}}]
EDIT = f"echo {MARK} >> notes.txt"
REAL_AGENTS = {
    "claude": (["-p", "Edit it.", "--allowedTools", "Bash"], "Bash", {"command": EDIT}),
    "codex": (
        ["exec", "--skip-git-repo-check", "--sandbox", "danger-full-access", "Edit it."],
        "exec_command",
        {"cmd": EDIT},
    ),
    "opencode": (["run", "Edit it."], "bash", {"command": EDIT}),
    "qwen": (["--yolo", "-p", "Edit it."], "run_shell_command", {"command": EDIT}),
}
"""Each one's arguments for a single task, and the call that carries it out."""


async def start(yard, weights, tool="shell", arguments=None, context=8192):
    file = agents.write_strict_caller(
        yard.folder / "m.gguf", weights, tool, arguments or {"command": MARK}
    )
    models = {"m": llama(file, "-c", context, promptCache=True), "other": yard.fake("other")}
    await yard.start(models=models)


async def activity(yard):
    return (await yard.http.get("/api/activity")).json()["data"][::-1]


@pytest.mark.parametrize(
    ("path", "shape"), [(MESSAGES, agents.like_claude_code), (RESPONSES, agents.like_codex)]
)
async def test_an_agents_turns_work_and_stay_cached_through_a_swap(yard, weights, path, shape):
    await start(yard, weights)
    said = []
    for turn in range(3):
        if turn == 2:
            await yard.echo("other")
        said.append((await yard.http.post(path, json=shape(turn, RULES))).text)
    assert (MARK in said[0], "Done." in said[1], "Done." in said[2]) == (True, True, True)
    first, second, _, third = await activity(yard)
    assert second["cached_tokens"] >= 0.9 * first["prompt_tokens"] > 1000
    assert third["cached_tokens"] >= 0.9 * second["prompt_tokens"]


@pytest.mark.parametrize(
    ("path", "shape"), [(MESSAGES, agents.like_claude_code), (RESPONSES, agents.like_codex)]
)
async def test_the_cache_outlasts_the_start_of_translation(yard, weights, path, shape):
    await start(yard, weights)
    body = shape(0, RULES)
    body["tools"] = [body["tools"][0]]
    field = "messages" if path == MESSAGES else "input"
    late = {"role": "system", "content": "Hurry."}
    opening = body[field][:1] if path == MESSAGES else body[field][:1] + body[field][2:]
    for messages in opening, [*opening, late]:
        assert (await yard.http.post(path, json=body | {field: messages})).status_code == 200
    first, second = await activity(yard)
    assert (first["changes"], "as chat" in second["changes"]) == ("", True)
    assert second["cached_tokens"] >= 0.9 * first["prompt_tokens"] > 1000


@not_under_wine
async def test_the_official_clients_get_calls_counts_and_errors_that_they_know(yard, weights):
    await start(yard, weights, "helpers__spawn", context=1024)
    codex = {name: agents.like_codex()[name] for name in ("model", "input", "tools")}
    async with openai.AsyncOpenAI(base_url=f"{yard.url}/v1", api_key="-") as client:
        async with client.responses.stream(**codex) as stream:
            response = await stream.get_final_response()
        (call,) = response.output
        assert (call.namespace, call.name) == ("helpers", "spawn")
        assert json.loads(call.arguments) == {"command": MARK}
        count = await client.responses.input_tokens.count(**codex)
        assert count.input_tokens == response.usage.input_tokens
        with pytest.raises(openai.BadRequestError) as refused:
            await client.chat.completions.create(model="m", messages=user(RULES), stream=True)
        assert refused.value.code == "context_length_exceeded"

    claude = {name: agents.like_claude_code()[name] for name in ("model", "system", "messages")}
    async with anthropic.AsyncAnthropic(base_url=yard.url, api_key="-") as client:
        usage = (await client.messages.create(**claude, max_tokens=5)).usage
        count = await client.messages.count_tokens(**claude)
        assert count.input_tokens == usage.input_tokens + usage.cache_read_input_tokens
        with pytest.raises(anthropic.BadRequestError, match=r"too long: \d+ tokens > 1024 maximum"):
            await client.messages.create(model="m", messages=user(RULES), max_tokens=5, stream=True)

    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}
    assert (await yard.ask("m", messages=user([image]))).status_code == 400
    broken = {"name": "f", "parameters": {"properties": {"a": {"$ref": "#/none"}}}}
    tools = [{"type": "function", "function": broken}]
    assert (await yard.ask("m", messages=user("Hi"), tools=tools)).status_code == 400


async def test_nothing_is_lost_to_a_template_that_drops_it_without_a_word(yard, weights):
    file = write_caller(yard.folder / "m.gguf", weights, CARELESS_TEMPLATE, "nothing to say", MARK)
    models = {"auto": llama(file), "never": llama(file, translate="never")}
    await yard.start(models=models)
    late = {"role": "system", "content": "Hurry."}
    messages = [*user("One"), late, *user([agents.text("Two"), agents.text("Three")])]

    async def shown(model, **fields):
        answer = await yard.echo(model, path="/apply-template", messages=messages, **fields)
        return [word for word in ("Hurry.", "shell") if word in answer["prompt"]]

    assert await shown("auto") == ["Hurry."]
    assert await shown("auto", tools=TOOLS) == ["Hurry.", "shell"]
    assert await shown("never", tools=TOOLS) == []
    (engine,) = yard.app.router.models["never"].pool.instances
    peers = {"p": {"proxy": str(engine.upstream.url_for("")), "models": ["far"]}}
    await yard.reload(models=models, peers=peers)
    assert await shown("far", tools=TOOLS) == ["Hurry.", "shell"]
    assert "no place for tools" not in yard.log


async def test_the_log_says_if_a_template_has_no_place_for_tools(yard, weights):
    await yard.start(models={"m": llama(weights, "--chat-template chatml")})
    await yard.echo("m", messages=user("Hello"), tools=TOOLS, max_tokens=1)
    assert "m: its chat template has no place for tools" in yard.log


async def test_llama_cpps_other_routes_answer(yard, weights):
    await start(yard, weights)
    tokens = (await yard.echo("m", path="/tokenize", content="Two words"))["tokens"]
    assert (await yard.echo("m", path="/detokenize", tokens=tokens))["content"] == "Two words"
    assert (
        "Hello" in (await yard.echo("m", path="/apply-template", messages=user("Hello")))["prompt"]
    )
    for path in "/chat/completions", f"{CHAT}/input_tokens":
        await yard.echo("m", path=path, messages=user("Hello"), max_tokens=1)
    assert (await yard.http.get("/lora-adapters?model=m")).json() == []


@pytest.fixture
def installed(request):
    """The agents call home, so they get a network with nothing but loopback."""
    if "SWAPYARD_AGENTS" not in os.environ:
        pytest.skip("it needs the agents on PATH, and root; SWAPYARD_AGENTS=1 runs it")
    request.getfixturevalue("only_loopback")


@pytest.mark.timeout(300)
@pytest.mark.parametrize("engine", ["chat only", "llama.cpp"])
@pytest.mark.parametrize("agent", REAL_AGENTS)
async def test_a_real_agent_edits_a_file(installed, yard, weights, agent, engine):
    arguments, tool, tool_input = REAL_AGENTS[agent]
    if engine == "llama.cpp":
        await start(yard, weights, tool, tool_input, context=65536)
    else:
        scripted = await Choosy().start(yard.stack)
        scripted.reply = lambda body: (
            answer_to(body, "Done.")
            if MARK in json.dumps(body) or "tools" not in body
            else answer_to(body, "I will.", "Hm.", [(tool, tool_input)], "tool_calls")
        )
        able = {"tools": True, "context": 65536}
        await yard.start(models={"m": {"proxy": scripted.url, "capabilities": able}})
    home, project = yard.folder / "home", yard.folder / "project"
    home.mkdir()
    project.mkdir()
    (project / "notes.txt").write_text("first\n")
    assert shutil.which(agent)
    launch = await asyncio.create_subprocess_exec(
        *(SWAPYARD, "launch", agent, "--url", yard.url, "--model", "m", "--", *arguments),
        cwd=project,
        env={"PATH": os.environ["PATH"], "HOME": str(home), "PWD": str(project)},
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
    )
    yard.stack.callback(lambda: launch.returncode is None and launch.terminate())
    output = (await launch.communicate())[0].decode()
    assert (launch.returncode, "Done." in output) == (0, True), output
    assert (project / "notes.txt").read_text() == f"first\n{MARK}\n"
    turns = [entry for entry in await activity(yard) if entry["prompt_tokens"] > 3000]
    if engine == "llama.cpp":
        assert turns[1]["cached_tokens"] >= 0.9 * turns[0]["prompt_tokens"]
