import json

import pytest

from tests.support.yard import CHAT, side_by_side, until


def sent_name(answer):
    return json.loads(answer["body"])["model"]


def selector(strategy, *targets, **settings):
    return {"pick": {"strategy": strategy, "targets": list(targets), "settings": settings}}


def peer(port, *models, **settings):
    return {"proxy": f"http://127.0.0.1:{port}", "models": list(models), **settings}


async def test_a_request_without_a_model_goes_to_the_default(yard):
    await yard.start("a", "b", defaultModel="b")
    assert sent_name((await yard.http.post(CHAT, json={})).json()) == "b"
    assert (await yard.http.get("/props")).json()["target"] == "/props?model=b"
    assert (await yard.ask("c")).status_code == 404


async def test_the_active_profile_pins_names_or_switches_them_off(yard):
    profiles = {"work": {"description": "At work", "pins": {"a": "b", "coder": "pick", "b": ""}}}
    await yard.start("a", "b", profiles=profiles, selectors=selector("pin", "a", "b"))
    assert (await yard.http.get("/api/profiles")).json() == {
        "active": None,
        "profiles": [{"id": "work", **profiles["work"]}],
    }
    assert (await yard.ask("coder")).status_code == 404

    await yard.http.put("/api/profiles/active", json={"name": "work"})
    assert (await yard.http.get("/api/profiles")).json()["active"] == "work"
    assert [sent_name(await yard.echo(name)) for name in ("a", "coder")] == ["b", "a"]
    assert (await yard.ask("b")).status_code == 404

    for body, status in ({"name": "wrok"}, 404), ({}, 400), ({"name": None}, 200):
        assert (await yard.http.put("/api/profiles/active", json=body)).status_code == status
    assert sent_name(await yard.echo("a")) == "a"


async def test_warm_takes_the_first_ready_then_the_first_starting_then_the_first(yard):
    load = yard.latch()
    models = {"slow": yard.fake("slow", "--load-until", load.path)}
    groups = side_by_side("a", "slow", "c")
    await yard.start(
        "a", "c", models=models, groups=groups, selectors=selector("warm", "a", "slow", "c")
    )
    assert (await yard.echo("pick"))["engine"] == "a"
    await yard.http.get("/unload")
    yard.begin("slow")
    await yard.waiting(1)
    joining = yard.begin("pick")
    await yard.waiting(2)
    await yard.echo("c")
    assert (await yard.echo("pick"))["engine"] == "c"
    load.open()
    assert (await joining).json()["engine"] == "slow"


async def test_spillover_fills_one_target_before_it_starts_the_next(yard):
    selectors = selector("spillover", "a", "b", spillover=2)
    await yard.start("a", "b", groups=side_by_side("a", "b"), selectors=selectors)
    for _ in range(6):
        await yard.occupy("pick")
    assert [entry["name"] for entry in yard.events("request")] == list("aabbab")


async def test_spillover_skips_an_unreachable_peer_for_a_while(yard):
    peers = {"down": peer(yard.start_port + 9, "m")}
    await yard.start("a", peers=peers, selectors=selector("spillover", "down/m", "a"))
    assert (await yard.echo("pick"))["engine"] == "a"
    names = yard.app.gateway.names
    assert names.likely_target("pick").id == "a"

    await yard.http.get("/unload")
    await until(lambda: names.likely_target("pick").id == "down/m")


async def test_a_peer_gets_its_own_key_and_name_and_never_the_clients_key(yard):
    port = await yard.peer()
    peers = {
        "p": peer(port, "m", "both", "a", apiKey="theirs", filters={"setParams": {"x": 1}}),
        "keyless": peer(port, "both") | {"proxy": f"http://127.0.0.1:{port}/api/"},
    }
    await yard.start("a", peers=peers, apiKeys=["ours"])
    yard.http.headers.update({"Authorization": "Bearer ours", "x-api-key": "ours"})
    for name in ("p/m", "m"):
        seen = await yard.echo(name)
        assert json.loads(seen["body"]) == {"model": "m", "x": 1}
        assert (seen["headers"]["authorization"], seen["headers"]["x-api-key"]) == (
            "Bearer theirs",
            "theirs",
        )
    keyless = await yard.echo("keyless/both")
    assert keyless["target"] == f"/api{CHAT}"
    assert "ours" not in json.dumps(keyless)
    assert (await yard.ask("both")).status_code == 404
    assert (await yard.echo("a"))["engine"] == "a"
    assert await yard.metric("tokens_total", model="p/m", kind="completion") == 6


async def test_a_peers_stream_is_relayed_and_its_timeouts_hold(yard):
    await yard.start(peers={"p": peer(await yard.peer(), "m", timeouts={"responseHeader": 0.5})})
    assert (await yard.ask("m", stream=True, size=65536, chunks=40)).text.endswith("[DONE]\n\n")
    await yard.echo("m", hang_up_if_reused=True)
    assert yard.events("hung_up")
    assert (await yard.ask("m", delay=100)).status_code == 504
    await yard.event("client_gone")
    assert (await yard.ask("m", die="before")).status_code == 502


def fit(kind, **ranges):
    return selector("fit", *({"model": model, kind: bounds} for model, bounds in ranges.items()))


async def test_fit_sends_a_prompt_to_the_smallest_variant_unless_a_loaded_one_fits(yard):
    await yard.start("small", "large", selectors=fit("tokens", large=[200, 2000], small=[0, 1000]))

    async def engine(words, **fields):
        return (await yard.echo("pick", prompt="word " * words, **fields))["engine"]

    assert [await engine(words) for words in (300, 900, 300, 5, 50_000)] == [
        "small",
        "large",
        "large",
        "small",
        "large",
    ]
    assert [await engine(5), await engine(5, max_tokens=1500.0)] == ["small", "large"]


async def test_fit_spreads_inputs_over_engines_of_fixed_sizes(yard):
    selectors = fit("inputs", one=[1, 1], four=[4, 4], eight=[8, 8])
    await yard.start("one", "four", "eight", selectors=selectors)
    texts = [f"text {n}" for n in range(13)]
    answer = await yard.echo("pick", path="/v1/embeddings", input=texts)
    assert [(item["index"], item["embedding"]) for item in answer["data"]] == list(enumerate(texts))
    calls = {entry["name"]: len(entry["inputs"]) for entry in yard.events("embedded")}
    assert calls == {"eight": 8, "four": 4, "one": 1}
    assert answer["usage"]["prompt_tokens"] == await yard.metric("tokens_total", kind="prompt")
    assert (await yard.echo("pick", path="/v1/embeddings", input="alone"))["model"] == "one"
    refused = await yard.ask("pick", path="/v1/embeddings", input=[*texts, "refuse"])
    assert (refused.status_code, "too long" in refused.text) == (400, True)


@pytest.mark.parametrize("name", ["coder", ""])
async def test_a_refusal_does_not_tell_a_scoped_key_where_a_name_leads(yard, name):
    await yard.start(
        "mine",
        "secret",
        defaultModel="secret",
        profiles={"work": {"pins": {"coder": "secret"}}},
        apiKeys=["admin", {"key": "scoped", "models": ["mine"]}],
    )
    await yard.http.put(
        "/api/profiles/active", json={"name": "work"}, headers={"x-api-key": "admin"}
    )
    response = await yard.ask(name, headers={"x-api-key": "scoped"})
    assert (response.status_code, "secret" in response.text) == (403, False)
