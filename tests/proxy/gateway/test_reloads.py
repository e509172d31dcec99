"""An engine gets the name and the filters of its own settings, whenever the request arrived."""

import asyncio
import json

import httpx
import pytest

from proxy.gateway.filters import Binding
from tests.support.jobs import ended, line, results, strict_client, submit
from tests.support.yard import until

EMBEDDINGS = "/v1/embeddings"
SELECTORS = {
    "warm": {"strategy": "warm", "targets": ["a"]},
    "spread": {"strategy": "fit", "targets": [{"model": "a", "inputs": [1, 1]}]},
}


class Reload:
    """The model `a` never finishes loading, until a reload gives it a new command and name."""

    def __init__(self, yard):
        self.yard = yard

    async def start(self, **settings):
        settings = {"useModelName": "old", **settings}
        model = self.yard.fake("old", "--load-until", self.yard.latch().path, **settings)
        await self.yard.start(models={"a": model}, selectors=SELECTORS, ollama="127.0.0.1:0")

    async def happen(self, waiting=1, **settings):
        await self.yard.waiting(waiting)
        model = self.yard.fake("new", **{"useModelName": "new", **settings})
        await self.yard.reload(models={"a": model}, selectors=SELECTORS, ollama="127.0.0.1:0")

    async def merges(self, count):
        mergers = self.yard.app.gateway.mergers.by_target
        await until(lambda: "a" in mergers and mergers["a"].batcher.open_inputs == count)

    @property
    def embedded(self):
        return [json.loads(entry["body"]) for entry in self.yard.events("embedded", "new")]


@pytest.fixture
def reload(yard):
    return Reload(yard)


def body_seen(response):
    return json.loads(response.json()["body"])


def vectors(response):
    return [item["embedding"] for item in response.json()["data"]]


@pytest.mark.parametrize("name", ["a", "warm"])
@pytest.mark.parametrize(("old", "new"), [("old", "new"), ("", "new"), ("old", "")])
async def test_a_waiting_request_gets_the_new_name(reload, yard, name, old, new):
    await reload.start(useModelName=old)
    asking = yard.begin(name)
    await reload.happen(useModelName=new)
    assert (await asking).json()["engine"] == "new"
    assert body_seen(await asking) == {"model": new or "a"}


async def test_the_new_filters_apply_to_what_the_client_sent(reload, yard):
    old = {"stripParams": "kept", "setParams": {"stale": 1}, "systemPrompt": "Old."}
    await reload.start(filters=old | {"setParamsByID": {"a:high": {"effort": 1}}})
    question = {"role": "user", "content": "Hi"}
    asking = yard.begin("a:high", kept=1, dropped=1, messages=[question])
    new = {"stripParams": "dropped", "systemPrompt": "New."}
    await reload.happen(filters=new | {"setParamsByID": {"a:high": {"effort": 2}}})
    messages = [{"role": "system", "content": "New."}, question]
    assert body_seen(await asking) == {"model": "new", "kept": 1, "messages": messages, "effort": 2}


async def test_an_alias_that_is_gone_gives_way_to_the_models_id(reload, yard):
    await reload.start(aliases=["gone"])
    asking = yard.begin("gone")
    await reload.happen(useModelName="")
    assert body_seen(await asking) == {"model": "a"}


async def test_a_form_and_a_query_get_the_new_name(reload, yard):
    await reload.start()
    form = {"data": {"model": "a"}, "files": {"file": b"x"}}
    posting = yard.spawn(yard.http.post("/v1/images/edits?model=a", **form))
    getting = yard.spawn(yard.http.get("/v1/audio/voices?model=a"))
    await reload.happen(waiting=2)
    assert 'name="model"\r\n\r\nnew\r\n' in (await posting).json()["body"]
    assert (await posting).json()["target"] == "/v1/images/edits?model=new"
    assert (await getting).json()["target"] == "/v1/audio/voices?model=new"


async def test_merged_requests_get_the_new_name_and_stay_merged(reload, yard):
    batching = {"maxSize": 3, "maxDelay": 100}
    await reload.start(batching=batching)
    asking = [yard.begin("a", path=EMBEDDINGS, input=text) for text in "uvwxyz"]
    await reload.merges(6)
    await reload.happen(waiting=2, batching=batching, filters={"setParams": {"added": 1}})
    assert list(map(vectors, await asyncio.gather(*asking))) == [[text] for text in "uvwxyz"]
    assert {(body["model"], body["added"]) for body in reload.embedded} == {("new", 1)}
    assert sorted(len(body["input"]) for body in reload.embedded) == [1, 2, 3]


async def test_merged_requests_part_if_the_new_filters_tell_them_apart(reload, yard):
    batching = {"maxSize": 3, "maxDelay": 100}
    await reload.start(batching=batching, filters={"stripParams": "user, encoding_format"})
    first = yard.begin("a", path=EMBEDDINGS, input="first", user="first")
    await reload.merges(1)
    asking = [yard.begin("a", path=EMBEDDINGS, input=text, user=text) for text in "xy"]
    unmergeable = yard.begin("a", path=EMBEDDINGS, input="z", encoding_format="bytes")
    await reload.happen(waiting=2, batching=batching)
    assert list(map(vectors, await asyncio.gather(first, *asking))) == [["first"], ["x"], ["y"]]
    assert [body["input"] for body in reload.embedded] == [[b["user"]] for b in reload.embedded]
    assert (await unmergeable).status_code == 503


async def test_a_merged_request_gets_the_new_name_though_another_in_its_batch_left(reload, yard):
    batching = {"maxSize": 2, "maxDelay": 100}
    await reload.start(batching=batching)
    asking = []
    for text in "xyz":
        asking.append(yard.begin("a", path=EMBEDDINGS, input=text))
        await reload.merges(len(asking))
    asking[1].cancel()
    await until(lambda: len(yard.app.gateway.open_requests.by_id) == 2)
    await reload.happen(waiting=2, batching=batching)
    assert (vectors(await asking[0]), vectors(await asking[2])) == (["x"], ["z"])
    assert {body["model"] for body in reload.embedded} == {"new"}


async def test_every_piece_of_a_spread_request_gets_the_new_name(reload, yard):
    await reload.start()
    texts = list(map(str, range(12)))
    asking = yard.begin("spread", path=EMBEDDINGS, input=texts)
    await reload.happen(waiting=8)  # The other pieces have yet to be made.
    assert vectors(await asking) == texts
    assert [body["model"] for body in reload.embedded] == ["new"] * 12


async def test_a_selectors_fallback_gets_the_name_that_it_has_by_then(yard):
    def config(name, *flags):
        models = {"a": yard.fake("a", *flags), "b": yard.fake(name, useModelName=name)}
        return {"models": models, "selectors": {"s": {"strategy": "warm", "targets": ["a", "b"]}}}

    await yard.start(**config("old", "--load-until", yard.latch().path))
    asking = yard.begin("s")
    await yard.waiting(1)
    await yard.reload(**config("new", "--fail-if", yard.journal))
    assert (await asking).json()["engine"] == "new"
    assert body_seen(await asking) == {"model": "new"}


async def test_a_request_through_ollamas_api_gets_the_new_name(reload, yard):
    await reload.start()
    async with httpx.AsyncClient(base_url=yard.app.ollama_url, trust_env=False, timeout=60) as http:
        asking = yard.spawn(http.post("/api/embed", json={"model": "a", "input": "x"}))
        await reload.happen()
        await asking
    assert [body["model"] for body in reload.embedded] == ["new"]


async def test_a_batchs_line_gets_the_new_name(reload, yard):
    await reload.start()
    async with strict_client(yard) as client:
        job = await submit(client, [line(0, "a")])
        await reload.happen()
        (result,) = await results(client, (await ended(client, job)).output_file_id)
    assert json.loads(result["response"]["body"]["body"])["model"] == "new"


async def test_an_old_engine_that_is_finishing_keeps_its_old_name(yard):
    await yard.start(models={"a": yard.fake("old", useModelName="old")})
    await yard.occupy("a")
    await yard.reload(models={"a": yard.fake("new", useModelName="new")})
    seen = (await yard.http.get("/props?model=a&autoload=false")).json()
    assert (seen["engine"], seen["target"]) == ("old", "/props?model=old&autoload=false")


async def test_a_request_that_meets_no_reload_is_never_rebuilt(yard, monkeypatch):
    monkeypatch.delattr(Binding, "rebuild")
    models = {"a": yard.fake("a", useModelName="real", batching={})}
    await yard.start(models=models)
    for _ in range(2):
        await yard.echo("a")
        await yard.echo("a", path=EMBEDDINGS, input="x")
        await yard.reload("other", models=models)
