"""All that a program may rely on, as one line of text for each fact."""

import dataclasses
import inspect
import json
from enum import Enum

import click
from prometheus_client.parser import text_string_to_metric_families

import schedulers
import swappers
from proxy.api.routes import ROUTES
from proxy.cli.main import swapyard as command
from tests.support.fake_nvml import FakeNvml
from tests.support.jobs import ended, line, strict_client, submit
from tests.support.yard import swapyard, until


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
    schema = json.loads(swapyard("schema").stdout)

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
    return (f"route {route.method} {route.path}" for route in ROUTES)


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
_KEYED_BY_DATA = ("headers", "memory")


def _fields(value, path):
    if value is not None:
        yield f"field {path} is {_KINDS[type(value)]}"
    if isinstance(value, list):
        for item in value:
            yield from _fields(item, f"{path}[]")
    elif isinstance(value, dict) and not path.endswith(_KEYED_BY_DATA):
        for name, item in value.items():
            yield f"field {path}.{name}"
            yield from _fields(item, f"{path}.{name}")


async def answers(yard, monkeypatch):
    """The JSON fields and the metrics of a server that has done a little of everything."""
    FakeNvml(monkeypatch)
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

    async def look(route, body=None, **values):
        method, path = route.split()
        response = await yard.http.request(method, path.format(**values), json=body)
        found.update(_fields(response.json(), f"{route} {response.status_code} "))
        return response.json()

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

    for family in text_string_to_metric_families((await yard.http.get("/metrics")).text):
        if not family.name.startswith("process_"):  # Those are prometheus-client's own.
            found.add(f"metric {family.name} is a {family.type}")
            found.update(f"metric {s.name} by {' '.join(sorted(s.labels))}" for s in family.samples)
    return found
