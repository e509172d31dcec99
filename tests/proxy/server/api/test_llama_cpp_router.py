import pytest

from proxy.server.api import llama_cpp
from tests.support.yard import CHAT, posix_only, until


async def status(yard, model):
    entries = (await yard.http.get("/models")).json()["data"]
    return next(entry["status"] for entry in entries if entry["id"] == model)


async def tell(yard, action, model):
    return await yard.http.post(f"/models/{action}", json={"model": model, "instance_id": "x"})


@pytest.mark.parametrize("name", ["org/a", "alias", "pick", "pinned"])
async def test_open_webui_loads_and_unloads_by_any_listed_name(yard, name):
    await yard.start(
        models={"org/a": yard.fake("a", aliases=["alias"])},
        includeAliasesInList=True,
        selectors={"pick": {"strategy": "warm", "targets": ["org/a"]}},
        profiles={"p": {"pins": {"pinned": "pick"}}},
        hooks={"on_startup": {"profile": "p"}},
    )
    for action, value in ("load", "loaded"), ("unload", "unloaded"), ("unload", "unloaded"):
        response = await tell(yard, action, name)
        assert response.headers["Content-Type"].startswith("application/json")
        assert (response.json(), await status(yard, name)) == ({"success": True}, {"value": value})


async def test_a_slow_load_goes_on_after_its_answer(yard, monkeypatch):
    monkeypatch.setattr(llama_cpp, "LONGEST_WAIT", 0.3)
    latch = yard.latch()
    await yard.start(models={"a": yard.fake("a", "--load-until", latch.path)})
    assert (await tell(yard, "load", "a")).json() == {"success": True}
    assert await status(yard, "a") == {"value": "loading"}
    latch.open()
    await yard.reaches({"a": "ready"})
    assert await status(yard, "a") == {"value": "loaded"}


async def test_what_cannot_be_loaded_says_why(yard):
    models = {"bad": yard.fake("bad", "--fail-if", yard.journal)}
    await yard.start(models=models, peers={"p": {"proxy": "http://127.0.0.1:1", "models": ["m"]}})
    for name, code, text in (
        ("bad", 502, "code 3"),
        ("z", 404, "model not found"),
        ("m", 400, "peer"),
    ):
        response = await tell(yard, "load", name)
        assert (response.status_code, text in response.text) == (code, True)
    assert await status(yard, "bad") == {"value": "unloaded", "failed": True}
    assert (await yard.http.post("/models/load", json={})).status_code == 400


async def test_autoload_false_never_loads(yard):
    models = {"a": yard.fake("a", batching={})}
    fit = {"strategy": "fit", "targets": [{"model": "a", "inputs": [1, 2]}]}
    await yard.start("b", models=models, selectors={"s": fit})

    async def probes():
        body = {"input": ["x", "y", "z"]}
        responses = [
            await yard.http.get("/props?model=a&autoload=false"),
            await yard.http.get("/props?autoload=0&model=s"),
            await yard.http.get("/upstream/a/slots?autoload=false"),
            await yard.ask("a", path=f"{CHAT}?autoload=false"),
            *[await yard.ask(m, path="/v1/embeddings?autoload=false", **body) for m in "as"],
        ]
        return {response.status_code for response in responses}

    await yard.echo("b")
    assert (await probes(), yard.starts()) == ({409}, ["b"])
    assert (await yard.http.get("/props?model=a&autoload=true")).status_code == 200
    assert await probes() == {200}


@posix_only
async def test_autoload_false_holds_a_loaded_model_and_does_not_bring_back_one_that_goes(yard):
    stop = yard.latch()
    routing = {"scheduler": {"settings": {"fifo": {"maxHold": 0.01}}}}
    await yard.start("b", models={"a": yard.fake("a", "--stop-until", stop.path)}, routing=routing)
    await yard.echo("a")
    path = f"{CHAT}?autoload=false"
    running, latch = await yard.occupy("a", path=path)
    other = yard.begin("b")

    async def is_refused():
        return (await yard.ask("a", path=path)).status_code == 429

    await until(is_refused)
    latch.open()
    assert (await running).status_code == 200
    await yard.event("term", "a")
    assert (await yard.ask("a", path=path)).status_code == 409
    stop.open()
    assert ((await other).status_code, yard.starts()) == (200, ["a", "b"])


async def test_a_pin_over_a_models_own_name_is_followed_as_in_the_list(yard):
    await yard.start(
        "a", "b", profiles={"p": {"pins": {"a": "b"}}}, hooks={"on_startup": {"profile": "p"}}
    )
    await tell(yard, "load", "a")
    assert (await yard.running(), await status(yard, "a")) == ({"b": "ready"}, {"value": "loaded"})
    await tell(yard, "unload", "a")
    assert await yard.running() == {}


async def test_autoload_false_evicts_nothing_for_a_request_that_it_refuses(yard):
    await yard.start("a", "b", groups={"modest": {"members": ["b"], "exclusive": False}})
    await yard.echo("a")
    await yard.echo("b")
    assert (await yard.ask("a", path=f"{CHAT}?autoload=false")).status_code == 429
    assert await yard.running() == {"a": "ready", "b": "ready"}
