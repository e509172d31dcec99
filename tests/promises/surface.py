"""All that a program may rely on, as one line of text for each fact."""

import asyncio
import dataclasses
import inspect
import json
import re
from enum import Enum

import click
import httpx
from prometheus_client.parser import text_string_to_metric_families

import schedulers
import swappers
from proxy.cli.main import swapyard as command
from proxy.server.api.ollama.routes import ROUTES as OLLAMA_ROUTES
from proxy.server.api.routes import ROUTES
from tests.promises.setting import SLOT_ENGINE
from tests.support.commands import in_process
from tests.support.fake_nvml import FakeNvml
from tests.support.ggufs import write_gguf
from tests.support.hub import Hub
from tests.support.jobs import ended, line, strict_client, submit
from tests.support.llama_swap import COMPAT, frames
from tests.support.yard import budget, until


def flags(group=command, words="swapyard"):
    for name in group.list_commands(None):
        found = group.get_command(None, name)
        yield f"command {words} {name}"
        for parameter in found.params:
            for spelling in parameter.opts + parameter.secondary_opts:
                yield f"flag {words} {name} {spelling}"
            if parameter.envvar:
                yield f"flag {words} {name} ${parameter.envvar}"
        if isinstance(found, click.Group):
            yield from flags(found, f"{words} {name}")


def keys():
    schema = json.loads(in_process("schema").stdout)

    def below(node, path):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        for name, child in node.get("properties", {}).items():
            yield f"key {path}.{name}"
            yield from below(child, f"{path}.{name}")
        for value in node.get("enum", ()):
            yield f"key {path} = {value}"
        for child in node.get("anyOf", ()):
            yield from below(child, path)
        for child in (node.get("items"), node.get("additionalProperties")):
            if isinstance(child, dict):
                yield from below(child, f"{path}.*")

    return below(schema, "")


def routes():
    yield from (f"route {route.method} {route.path}" for route in ROUTES)
    yield from (f"route ollama {route.method} {route.path}" for route in OLLAMA_ROUTES)


def _signature(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(parameters):
        where = "keyword" if p.kind is p.KEYWORD_ONLY else place
        default = "" if p.default is p.empty else f" = {p.default!r}"
        yield f"python {name}({where}: {p.name}{default})"
    required = ", ".join(p.name for p in parameters if p.default is p.empty)
    yield f"python {name} requires ({required})"


def _members(name, owner):
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    for member in {*dir(owner), *(field.name for field in fields)}:
        if not member.startswith("_"):
            yield f"python {name}.{member}"
            if inspect.isroutine(found := getattr(owner, member, None)):
                yield from _signature(f"{name}.{member}", found)


def exports():
    for package in (schedulers, swappers):
        for short in package.__all__:
            name, found = f"{package.__name__}.{short}", getattr(package, short)
            if not isinstance(found, type):
                yield f"python {name} = {found!r}" if isinstance(found, int) else f"python {name}"
            elif issubclass(found, Enum):
                yield from (f"python {name}.{member.name} = {member.value}" for member in found)
            else:
                yield from _members(name, found)
                if found is not schedulers.Effects:
                    yield from _signature(name, found)
                abstract = sorted(getattr(found, "__abstractmethods__", ()))
                yield f"python {name} leaves open {abstract}"
    # An Effects of the user's own has only these, so a scheduler may call no others.
    yield f"python schedulers.Effects is {[n for n in dir(schedulers.Effects) if n[0] != '_']}"
    scheduler = schedulers.FifoScheduler(None, None, schedulers.Settings(()))
    yield from _members("a scheduler", scheduler)
    yield from _members("schedulers.Board", scheduler.board)
    yield from _members("Board.queue", scheduler.board.queue)
    yield from _members("Board.queued", scheduler.board.queued)
    yield from _members("Board.joined", scheduler.board.joined)


_KINDS = {
    bool: "boolean",
    int: "number",
    float: "number",
    str: "text",
    dict: "object",
    list: "list",
}
_KEYED_BY_DATA = ("headers", "memory", "devices")
_TIMINGS = {
    "prompt_per_second": 70.0,
    "predicted_per_second": 30.0,
    "draft_n": 4,
    "draft_n_accepted": 2,
}


def _fields(value, path, kind="field"):
    if value is not None:
        yield f"{kind} {path} is {_KINDS[type(value)]}"
    if isinstance(value, list):
        for item in value:
            yield from _fields(item, f"{path}[]", kind)
    elif isinstance(value, dict) and not path.endswith(_KEYED_BY_DATA):
        for name, item in value.items():
            yield f"{kind} {path}.{name}"
            yield from _fields(item, f"{path}.{name}", kind)


def _looker(http, found, kind="field"):
    """Gives a function that calls a route, and adds the fields of its answer to `found`."""

    async def look(route, body=None, **values):
        method, path = route.split()
        response = await http.request(method, path.format(**values), json=body)
        is_in_lines = response.headers["Content-Type"] == "application/x-ndjson"
        label = f"{route} {response.status_code} {'line ' * is_in_lines}"
        for text in response.text.splitlines() if is_in_lines else [response.text]:
            found.update(_fields(answer := json.loads(text), label, kind))
        return answer

    return look


async def _metrics(yard):
    found = set()
    for family in text_string_to_metric_families((await yard.http.get("/metrics")).text):
        if not family.name.startswith("process_"):  # Those are prometheus-client's own.
            found.add(f"metric {family.name} is a {family.type}")
            found.update(f"metric {s.name} by {' '.join(sorted(s.labels))}" for s in family.samples)
    return found


async def answers(yard, monkeypatch):
    """These are the JSON fields and the metrics of the main listener."""
    FakeNvml(monkeypatch)
    found = set()
    for use in (_a_little_of_everything, _as_other_servers, _with_rare_events):
        found |= await use(yard)
        await yard.stack.aclose()
    return found


async def _a_little_of_everything(yard):
    about = {"name": "A", "description": "The first", "metadata": {"k": 1}, "aliases": ["x"]}
    able = {"in": ["text", "image", "audio"], "out": ["text", "image", "audio"], "context": 8}
    models = {
        "a": yard.fake(
            "a", ttl=500, capabilities=able | {"tools": True, "reranker": True}, **about
        ),
        "e": yard.fake("e", batching={}),
    }
    await yard.start(
        "b",
        models=models,
        peers={"p": {"proxy": f"http://127.0.0.1:{yard.start_port + 9}", "models": ["m"]}},
        profiles={"work": {"pins": {"coder": "a"}}},
        apiKeys=["k"],
        captureBuffer=1,
        batches={"quietFor": 0},
    )
    yard.http.headers["x-api-key"], found = "k", set()
    look = _looker(yard.http, found)

    async with strict_client(yard, "k") as client:
        await ended(client, await submit(client, [line(0, "nothing")]))
        lines = [line(0, "a", status=400), line(1, "a")]
        job = await ended(client, await submit(client, lines, metadata={"k": "v"}))
    for file in (job.output_file_id, job.error_file_id):
        result = (await yard.http.get(f"/v1/files/{file}/content")).json()
        found.update(_fields(result | {"response": result["response"] | {"body": {}}}, "result "))
    await look("GET /v1/batches/{id}", id=job.id)
    await look("GET /v1/files/{id}", id=job.input_file_id)
    await look("DELETE /v1/files/{id}", id=job.input_file_id)
    await look("POST /v1/embeddings", {"model": "e", "input": "x"})
    await look("POST /v1/chat/completions", {"model": "nothing"})
    await look("POST /v1/messages", {"model": "nothing"})
    await look("PUT /api/profiles/active", {"name": "work"})
    await look("POST /api/models/load/a")
    await look("POST /api/reload")
    await yard.echo("a")
    await look("GET /api/state")
    await yard.occupy("a")
    yard.begin("b")
    await until(lambda: yard.metric("queue_depth"))
    for path in ("/v1/models", "/v1/models/a", "/v1/files", "/v1/batches", "/running"):
        await look(f"GET {path}")
    for name in ("version", "profiles", "timeline"):
        await look(f"GET /api/{name}")
    await look("GET /api/activity/{id}", id=(await look("GET /api/activity"))["data"][0]["id"])
    waiter = (await look("GET /api/state"))["queue"][0]
    await look("POST /api/requests/{id}/cancel", id=waiter["id"])
    await look("POST /api/models/unload")
    return found | await _metrics(yard)


async def _as_other_servers(yard):
    """It calls the routes of llama-swap's tools, and those of llama.cpp's router."""
    about = {"name": "A", "description": "The first", "aliases": ["x"]}
    able = {"in": ["text", "image"], "out": ["text"], "context": 8, "tools": True}
    models = {
        "a": yard.fake("a", capabilities=able, **about),
        "broken": yard.fake("broken", "--fail-if", yard.journal),
    }
    await yard.start(models=models, captureBuffer=1, compat=COMPAT)
    found = set()
    look = _looker(yard.http, found)
    await look("POST /models/load", {"model": "broken"})
    await look("POST /models/load", {"model": "a"})
    await look("GET /models")

    await yard.echo("a", answer_with={"timings": _TIMINGS})
    await look(
        "GET /api/captures/{id}", id=(await look("GET /api/metrics/activity"))["data"][0]["id"]
    )
    await look("GET /api/metrics/stats")
    await look("GET /api/performance")
    await look("GET /api/activity")

    async def hear(route, stream, kind, **wanted):
        payload = await stream.next(kind, **wanted)
        found.update(_fields(payload, " ".join([f"GET {route}", kind, *wanted.values(), ""])))
        return payload

    await yard.occupy("a")
    async with frames(yard) as stream:
        for kind in ("modelStatus", "uiConfig", "profileChanged"):
            await hear("/api/events", stream, kind)
        snapshot = await hear("/api/events", stream, "inflight", operation="snapshot")
        await yard.occupy("a")
        await hear("/api/events", stream, "inflight", operation="upsert")
        await look("POST /api/inflight/{id}/cancel", id=snapshot["requests"][0]["id"])
        await hear("/api/events", stream, "inflight", operation="remove")
        await hear("/api/events", stream, "activity")
    async with frames(yard, "/api/events/logs?stream=proxy") as stream:
        await hear("/api/events/logs", stream, "logData")
    await look("POST /models/unload", {"model": "a"})

    async with yard.http.stream("GET", "/api/state/events") as response:
        lines = response.aiter_lines()
        for _ in range(2):
            event, data, _ = [(await anext(lines)).partition(": ")[2] for _ in range(3)]
            found.update(f"field GET /api/state/events {event} .{key}" for key in json.loads(data))
    return found


async def _with_rare_events(yard):
    """A metric shows its labels only once it has counted something."""
    saving = SLOT_ENGINE + " --slot-save-path ${CACHE_DIR} --port ${PORT}"
    models = {
        "cached": {"cmd": saving, "promptCache": True},
        "sleepless": yard.fake("sleepless", "--fault", "/sleep=fails", sleep={"level": 1}),
        "full": yard.fake("full", batching={"maxQueue": 1}),
    }
    await yard.start("a", "b", models=models, routing={"scheduler": {"use": "adaptive"}})

    async def has_guessed():
        await yard.echo("b")
        await asyncio.sleep(0.3)  # It guesses only in pauses, and sooner if they are longer.
        await yard.echo("a")
        return await yard.metric("guesses_total")

    await until(has_guessed, timeout=60)
    for _ in range(2):
        await yard.echo("cached", messages=[{"role": "user", "content": "word " * 100}])
        await yard.echo("sleepless")
    await yard.ask("full", path="/v1/embeddings", input=["x", "y"])
    await yard.ask("b", die="before")
    await until(lambda: yard.metric("engine_deaths_total"))
    return await _metrics(yard)


async def ollama_answers(yard, monkeypatch):
    """These are the JSON fields of Ollama's listener."""
    weights = write_gguf(yard.folder / "a.gguf", template="{{ messages }}", context_length=8)
    hub = await Hub().start(yard.stack, monkeypatch)
    hub.repositories["org/Tiny-GGUF"] = {"tiny-Q4_1.gguf": weights.read_bytes()}
    call = {"id": "c", "function": {"name": "f", "arguments": "{}"}}
    chance = {"token": "x", "logprob": -1, "bytes": [120]}
    choice = {
        "message": {"content": "x", "reasoning_content": "y", "tool_calls": [call]},
        "logprobs": {"content": [chance | {"top_logprobs": [chance]}]},
    }
    filters = {"setParams": {"answer_with": {"choices": [choice]}}, "systemPrompt": "Be brief."}
    models = {
        "a": yard.fake("a", "--model", weights, filters=filters),
        # The fake engine gives its input back as the vector.
        "e": yard.fake("e", filters={"setParams": {"input": [[0.6, 0.8]]}}),
    }
    discover = {"stores": ["huggingface"], "cmd": yard.command("found", port="0")}
    yard.write(models=models, discover=discover, ollama="127.0.0.1:0")
    await yard.launch()
    url = re.search(r"Ollama's API is at (\S+)", yard.output.read_text("utf-8"))[1]
    found = set()
    async with httpx.AsyncClient(base_url=url, timeout=60, trust_env=False) as http:
        look = _looker(http, found, "ollama")
        await look("POST /api/embed", {"model": "e", "input": "x"})
        await look("POST /api/embeddings", {"model": "e", "prompt": "x"})
        for stream in (True, False):
            asked = {"model": "a", "stream": stream, "logprobs": True, "top_logprobs": 1}
            await look("POST /api/chat", asked | {"messages": [{"role": "user", "content": "x"}]})
            await look("POST /api/generate", asked | {"prompt": "x"})
            await look("POST /api/pull", {"model": "hf.co/org/Tiny-GGUF:Q4_1", "stream": stream})
        for name in ("version", "tags", "ps"):
            await look(f"GET /api/{name}")
        await look("POST /api/show", {"model": "a"})
        await look("POST /api/chat", {"model": "nothing"})
        await look("POST /api/create", {})
    return found


async def outputs(yard):
    """These are the fields that commands print with `--json`."""
    weights = write_gguf(yard.folder / "a-Q4_1.gguf", context_length=8)
    (folder := yard.folder / "models").mkdir()
    (folder / "unfinished.gguf.part").touch()
    (trace := yard.folder / "trace.csv").write_text("time,model,seconds,client\n0,a,1,x\n2,b,1,x\n")
    yard.write(
        models={name: yard.fake(name, "--model", weights, memory="1MB") for name in "ab"},
        discover={"folders": [str(folder)]},
        routing=budget(ram="1GB"),
    )
    await yard.launch()
    here, there = ("--config", yard.config_file), ("--url", yard.url)
    found = set()
    for name, *arguments in (
        *((name, *here) for name in ("ls", "check", "plan")),
        ("replay", trace, *here),
        ("load", "a", *there),
        *((name, *there) for name in ("ps", "reload", "logs")),
        ("unload", "a", *there),
    ):
        done = in_process(name, *arguments, "--json")
        assert done.returncode == 0, done.stderr
        for text in done.stdout.splitlines() if name == "logs" else [done.stdout]:
            found.update(_fields(json.loads(text), f"swapyard {name} ", "output"))
    return found
