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
        "status": {"value": "unloaded"},
        "meta": {"llamaswap": {"port": yard.start_port + 2}},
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
