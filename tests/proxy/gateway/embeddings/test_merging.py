import asyncio

import pytest

from proxy.core import json_text
from proxy.machine import offload
from tests.support.yard import fifo, until

PATH = "/v1/embeddings"


class Held:
    """A batching model whose engine is stuck on a first request, so that others pile up."""

    def __init__(self, yard):
        self.yard, self.latch = yard, yard.latch()

    async def start(self, **batching):
        batching = {"maxSize": 100, "maxDelay": 100} | batching
        model = self.yard.fake("e", "--answer-after", self.latch.path, batching=batching)
        await self.yard.start("other", models={"e": model})
        self.first = self.ask("first")
        await self.yard.event("request")

    def ask(self, given, **fields):
        return self.yard.begin("e", path=PATH, input=given, **fields)

    async def holds(self, count):
        await until(
            lambda: self.yard.app.gateway.mergers.by_target["e"].batcher.open_inputs == count
        )

    async def release(self, tasks, inputs):
        await self.holds(inputs + 1)
        self.latch.open()
        return await asyncio.gather(*tasks)

    @property
    def calls(self):
        return [entry["inputs"] for entry in self.yard.events("embedded")][1:]


@pytest.fixture
def held(yard):
    return Held(yard)


def vectors(response):
    data = response.json()["data"]
    assert [item["index"] for item in data] == list(range(len(data)))
    return [item["embedding"] for item in data]


async def test_each_client_gets_its_own_vectors_and_the_usage_adds_up(held, yard):
    await held.start()
    asked = ["one", ["two", "three"], ["fünf"], [1, 2, 3], [[4], [5, 6]]]
    responses = await held.release([held.ask(given) for given in asked], 7)
    assert [vectors(r) for r in responses] == [["one"], *asked[1:3], [[1, 2, 3]], asked[4]]
    assert sorted(map(len, held.calls)) == [3, 4]
    engines_total = sum(sum(map(len, call)) + 1 for call in held.calls)
    assert sum(r.json()["usage"]["total_tokens"] for r in responses) == engines_total
    assert await yard.metric("batch_size_sum") == 8
    for name in ("batch_forming_seconds_count", "batch_engine_seconds_count"):
        assert await yard.metric(name) == 3


async def test_only_requests_with_equal_parameters_and_engine_keys_merge(held):
    await held.start()
    tasks = [
        held.ask("a", encoding_format="base64", dimensions=8),
        held.ask("b", dimensions=8, encoding_format="base64"),
        held.ask("c"),
        held.ask("d", headers={"Authorization": "Bearer guess"}),
    ]
    await held.release(tasks, 4)
    assert sorted(map(sorted, held.calls)) == [["a", "b"], ["c"], ["d"]]


async def test_an_oversized_request_is_split_and_joined(held):
    await held.start(maxSize=4)
    texts = [str(n) for n in range(10)]
    (response,) = await held.release([held.ask(texts)], 10)
    assert vectors(response) == texts
    assert max(len(entry["inputs"]) for entry in held.yard.events("embedded")) == 4


async def test_only_the_guilty_request_fails(held):
    await held.start()
    texts = ["a", "b", "refuse", "c", "d"]
    responses = await held.release([held.ask(text) for text in texts], 5)
    assert responses.pop(2).json() == {"error": {"message": "this input is too long"}}
    assert [vectors(response) for response in responses] == [["a"], ["b"], ["c"], ["d"]]


async def test_an_answer_with_a_vector_missing_goes_to_nobody(held):
    await held.start()
    responses = await held.release([held.ask("lose"), held.ask("b")], 2)
    assert [response.status_code for response in responses] == [502, 502]


async def test_a_full_queue_gets_429_and_one_warning_a_second(held, yard):
    await held.start(maxQueue=2)
    began = asyncio.get_running_loop().time()
    for response in await asyncio.gather(*(held.ask(["a", "b"]) for _ in range(20))):
        assert (response.status_code, response.headers["Retry-After"]) == (429, "1")
    assert 1 <= yard.log.count("refused") <= 1 + asyncio.get_running_loop().time() - began
    assert await yard.metric("batch_rejections_total", reason="maxQueue") == 20
    assert (await held.ask(["a", "b", "c"])).status_code == 413


async def test_hanging_up_does_not_free_a_clients_place_at_the_engine(held, yard):
    await held.start(maxPerClient=1)
    held.first.cancel()
    await until(lambda: yard.metric("requests_total", status="499"))
    assert (await held.ask("again")).status_code == 429
    held.latch.open()
    await held.holds(0)
    assert (await held.ask("again")).status_code == 200


async def test_the_timeout_bounds_the_wait(held):
    await held.start(timeout=2)
    assert (await held.first).status_code == 504
    await held.holds(0)


async def test_no_model_loads_for_a_batch_whose_clients_left(yard):
    await yard.start("other", models={"e": yard.fake("e", batching={})})
    await yard.occupy("other")
    asking = yard.begin("e", path=PATH, input="x")
    await yard.waiting(1)
    asking.cancel()
    await yard.waiting(0)


async def test_a_shutdown_answers_everyone(held, yard):
    await held.start(maxDelay=0.5)
    waiting = held.ask("waiting")
    await held.holds(2)
    shutdown = yard.spawn(yard.app.gateway.shut_down(yard.app.skip_draining))
    assert (await waiting).status_code == 503
    held.latch.open()
    assert (await held.first).status_code == 200
    await shutdown


async def test_a_shape_that_cannot_be_merged_goes_to_the_engine_as_it_is(yard):
    await yard.start(models={"e": yard.fake("e", batching={})})
    assert vectors(await yard.ask("e", path=PATH, input=[{"image": "x"}])) == [{"image": "x"}]
    assert vectors(await yard.ask("e", path=PATH, input="x", encoding_format="bytes")) == ["x"]
    assert (await yard.echo("e", path=PATH, content="x"))["engine"] == "e"
    assert await yard.metric("batch_size_count") == 0


async def test_a_requests_own_pieces_do_not_get_it_rejected(yard):
    strict = {"concurrencyLimit": 1, "onLimit": "reject"}
    models = {
        "e": yard.fake("e", batching={"maxSize": 2}, **strict),
        "one": yard.fake("one", **strict),
    }
    selectors = {"spread": {"strategy": "fit", "targets": [{"model": "one", "inputs": [1, 1]}]}}
    await yard.start(models=models, selectors=selectors)
    for name in ("e", "spread"):
        assert vectors(await yard.ask(name, path=PATH, input=list("abcdef"))) == list("abcdef")


@pytest.mark.parametrize("name", ["e", "spread"])
async def test_a_model_that_rejects_beyond_its_limit_does_so_for_inputs_in_pieces(yard, name):
    model = yard.fake("e", batching={}, concurrencyLimit=1, onLimit="reject")
    selectors = {"spread": {"strategy": "fit", "targets": [{"model": "e", "inputs": [1, 1]}]}}
    await yard.start(models={"e": model}, selectors=selectors)
    await yard.occupy(name, path=PATH, input=["x", "y"])
    refused = await yard.ask(name, path=PATH, input="z")
    assert (refused.status_code, refused.json()["error"]["code"]) == (429, "concurrency_limit")


@pytest.mark.parametrize("size", ["inputs", "tokens"])
async def test_a_big_body_to_a_fit_selector_is_never_parsed_here(yard, monkeypatch, size):
    for name in ("_decode", "spans"):
        parse = getattr(json_text, name)

        def only_if_small(text, *more, parse=parse):
            assert len(text) <= offload.BIG, "this would hold the interpreter's lock for long"
            return parse(text, *more)

        monkeypatch.setattr(json_text, name, only_if_small)
    selectors = {"fit": {"strategy": "fit", "targets": [{"model": "e", size: [1, 100]}]}}
    await yard.start("e", selectors=selectors)
    texts = [f"{n} " + "x" * 20_000 for n in range(250)]
    answer = await yard.echo("fit", path=PATH, input=texts)
    assert sorted(item["embedding"] for item in answer["data"]) == sorted(texts)
    if size == "inputs":
        assert (await yard.ask("fit", path=PATH, input=["x"] * 4_000_000)).status_code == 413


def in_pieces(yard, *flags):
    """`e` cuts a request up itself, and `spread` does so for it."""
    model = yard.fake("e", *flags, batching={"maxSize": 1}, concurrencyLimit=1)
    selectors = {"spread": {"strategy": "fit", "targets": [{"model": "e", "inputs": [1, 1]}]}}
    return {"models": {"e": model}, "selectors": selectors}


@pytest.mark.parametrize("name", ["e", "spread"])
async def test_a_request_in_pieces_outlasts_the_queue_timeout_like_a_whole_one(yard, name):
    await yard.start(
        **in_pieces(yard, "--load", 1, "--answer", 0.05),
        routing=fifo(queueTimeout=0.3),
        hooks={"on_startup": {"preload": ["e"]}},
    )
    texts = list(map(str, range(20)))
    assert vectors(await yard.ask(name, path=PATH, input=texts)) == texts


@pytest.mark.parametrize("name", ["e", "spread"])
async def test_a_request_in_pieces_that_has_begun_is_finished_before_a_shutdown(yard, name):
    await yard.start(**in_pieces(yard))
    texts = list(map(str, range(20)))
    running, latch = await yard.occupy(name, path=PATH, input=texts)
    shutdown = yard.spawn(yard.app.gateway.shut_down(asyncio.Event()))
    assert (await yard.ask(name, path=PATH, input="late")).status_code == 503
    latch.open()
    assert vectors(await running) == texts
    await shutdown


async def test_a_long_spread_request_lets_a_later_one_in(yard):
    await yard.start(**in_pieces(yard))
    running, latch = await yard.occupy("spread", path=PATH, input=list(map(str, range(40))))
    await until(lambda: yard.app.gateway.mergers.by_target["e"].batcher.open_inputs == 8)
    later = yard.begin("e", path=PATH, input="later")
    await yard.waiting(8)
    latch.open()
    await asyncio.gather(running, later)
    assert [entry["inputs"] for entry in yard.events("embedded")].index(["later"]) == 8
