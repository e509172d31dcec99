import time
from importlib.metadata import version
from unittest.mock import Mock

from proxy.config import schema


async def listed(yard, path="/v1/models"):
    return {entry["id"]: entry for entry in (await yard.http.get(path)).json()["data"]}


async def test_the_list_is_sorted_and_shows_what_is_loaded(yard):
    models = {
        "z": yard.fake("z", name="Zed", description="Last", metadata={"port": "${PORT}"}),
        "hidden": yard.fake("hidden", unlisted=True),
        "org/a": yard.fake("a", aliases=["alias"]),
    }
    await yard.start(models=models)
    await yard.echo("alias")
    entries = await listed(yard)
    assert list(entries) == ["org/a", "z"]
    assert entries == await listed(yard, "/models")
    assert entries["org/a"]["status"] == {"value": "loaded"}
    assert entries["z"] == {
        "id": "z",
        "object": "model",
        "created": entries["z"]["created"],
        "owned_by": "swapyard",
        "name": "Zed",
        "description": "Last",
        "type": "model",
        "display_name": "Zed",
        "created_at": time.strftime("%FT%TZ", time.gmtime(entries["z"]["created"])),
        "status": {"value": "unloaded"},
        "meta": {"llamaswap": {"type": "model", "port": yard.start_port + 2}},
    }


async def test_one_model_can_be_fetched_by_any_of_its_names(yard):
    await yard.start(models={"org/a": yard.fake("a", aliases=["alias"])})
    for name in ("org/a", "org%2Fa", "alias"):
        assert (await yard.http.get(f"/v1/models/{name}")).json()["id"] == name.replace("%2F", "/")
    assert (await yard.http.get("/v1/models/b")).status_code == 404


async def test_running_describes_each_engine(yard):
    await yard.start(models={"org/a": yard.fake("a", ttl=60, name="A", description="First")})
    assert (await yard.http.post("/api/models/load/org/a")).status_code == 200
    assert (await yard.http.get("/running")).json()["running"] == [
        {
            "model": "org/a",
            "state": "ready",
            "cmd": yard.command("a", port=yard.start_port),
            "proxy": f"http://localhost:{yard.start_port}",
            "ttl": 60,
            "name": "A",
            "description": "First",
        }
    ]
    for action in ("load", "unload"):
        assert (await yard.http.post(f"/api/models/{action}/b")).status_code == 404


async def test_capabilities_appear_in_the_shapes_that_clients_read(yard):
    can = {"in": ["text", "image", "audio"], "out": ["text"], "tools": True, "context": 8192}
    draws = {"in": ["text", "image"], "out": ["image", "audio"], "reranker": True}
    await yard.start(
        models={"a": yard.fake("a", capabilities=can), "b": yard.fake("b", capabilities=draws)}
    )
    a, b = (await listed(yard)).values()
    assert (a["context_length"], a["meta"]) == (
        8192,
        {"llamaswap": {"type": "model"}, "n_ctx": 8192},
    )
    assert a["architecture"] == {
        "input_modalities": ["text", "image", "audio"],
        "output_modalities": ["text"],
        "modality": "text+image+audio->text",
    }
    assert a["supported_parameters"] == ["tools", "tool_choice"]
    assert list(a["capabilities"]) == ["vision", "function_calling", "audio_transcriptions"]
    assert b["capabilities"] == dict.fromkeys(
        ["vision", "reranker", "audio_speech", "image_generation", "image_to_image"], True
    )


async def test_the_list_holds_aliases_peers_selectors_and_active_pins(yard):
    await yard.start(
        "b",
        models={"a": yard.fake("a", aliases=["alias"])},
        includeAliasesInList=True,
        peers={"p": {"proxy": "http://127.0.0.1:1", "models": ["m"]}},
        selectors={
            "pick": {"strategy": "pin", "targets": ["a"], "name": "Pick", "metadata": {"k": 1}},
            "secret": {"strategy": "pin", "targets": ["a"], "unlisted": True},
        },
        profiles={"work": {"pins": {"coder": "pick", "b": None}}},
    )
    assert list(await listed(yard)) == ["a", "alias", "b", "p/m", "pick"]
    await yard.http.put("/api/profiles/active", json={"name": "work"})
    entries = await listed(yard)
    assert list(entries) == ["a", "alias", "coder", "p/m", "pick"]
    assert entries["pick"]["name"] == "Pick"
    assert {name: entry["meta"]["llamaswap"] for name, entry in entries.items()} == {
        "a": {"type": "model", "aliases": ["alias"]},
        "alias": {"type": "alias", "modelID": "a"},
        "coder": {"type": "profile", "k": 1},
        "p/m": {"type": "peer", "peerID": "p"},
        "pick": {"type": "selector", "strategy": "pin", "targets": ["a"], "k": 1},
    }


async def test_a_selector_shows_a_key_only_the_targets_that_it_may_use(yard):
    spill = {"strategy": "spillover", "targets": ["a", "b"], "settings": {"spillover": 3}}
    await yard.start("a", "b", selectors={"s": spill}, apiKeys=[{"key": "k", "models": ["b"]}])
    yard.http.headers["x-api-key"] = "k"
    assert (await listed(yard))["s"]["meta"]["llamaswap"] == {
        "type": "selector",
        "strategy": "spillover",
        "targets": ["b"],
        "spillover": 3,
    }


async def test_a_selector_is_loaded_for_a_key_only_by_a_target_that_it_may_use(yard):
    selectors = {"s": {"strategy": "spillover", "targets": ["a", "b"]}}
    keys = ["admin", {"key": "scoped", "models": ["b"]}]
    await yard.start("a", "b", selectors=selectors, apiKeys=keys)
    yard.http.headers["x-api-key"] = "admin"
    await yard.echo("a")
    assert (await listed(yard))["s"]["status"] == {"value": "loaded"}
    yard.http.headers["x-api-key"] = "scoped"
    assert (await listed(yard))["s"]["status"] == {"value": "unloaded"}


async def test_the_version_is_told(yard):
    await yard.start("a")
    assert (await yard.http.get("/api/version")).json()["version"] == version("swapyard")


async def test_a_value_from_the_environment_is_never_shown(yard, monkeypatch):
    monkeypatch.setenv("TOKEN", "hunter2-hunter2")
    says = yard.command("a") + " --say ${env.TOKEN}"
    models = {"a": {"cmd": says}, "b": {"cmd": f"{says} --fail-if {yard.journal}"}}
    await yard.start(models=models | {"c": {"cmd": "${env.TOKEN} ${PORT}"}})
    await yard.echo("a")
    shown = [(await yard.http.get("/running")).text, (await yard.ask("b")).text]
    shown += [(await yard.ask("c")).text, yard.log]
    for text in shown:
        assert "${env.TOKEN}" in text
        assert "hunter2" not in text


async def test_a_key_that_names_many_models_is_not_searched_for_each_of_them(yard, monkeypatch):
    names = [f"m{number}" for number in range(100)]
    patterns = [*names[:50], "m9?", "m[8]0", "m77*"]
    await yard.start(*names, apiKeys=[{"key": "k", "models": patterns}])
    matching = Mock(wraps=schema.fnmatchcase)
    monkeypatch.setattr(schema, "fnmatchcase", matching)
    yard.http.headers["Authorization"] = "Bearer k"
    assert set(await listed(yard)) == {*names[:50], *names[90:], "m80", "m77"}
    assert matching.call_count <= 3 * len(names)
