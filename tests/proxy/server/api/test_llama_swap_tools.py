"""The requests that tools built for llama-swap make, in their order, and what they need back."""

import asyncio
import json
from urllib.parse import quote

import pytest

from tests.support.fake_nvml import FakeNvml
from tests.support.llama_swap import COMPAT, frames

MODEL = "org/chat"
ESCAPED = quote(MODEL, safe="")
PROPS = {"default_generation_settings": {"n_ctx": 4096}, "modalities": {"vision": True}}


@pytest.fixture
async def server(yard, monkeypatch):
    FakeNvml(monkeypatch)
    chat = yard.fake("chat", "--tells", json.dumps({"/props": PROPS}), ttl=300, aliases=["gpt"])
    await yard.start(
        "other",
        models={MODEL: chat},
        peers={"far": {"proxy": "http://127.0.0.1:1", "models": ["m"]}},
        profiles={"work": {"pins": {"assistant": MODEL}}},
        compat=COMPAT,
    )
    return yard


async def get(yard, path):
    return (await yard.http.get(path)).raise_for_status().json()


def has(record, kind, names):
    return all(type(record[name]) in kind for name in names.split())


async def loaded(yard):
    entries = (await get(yard, "/v1/models"))["data"]
    return [entry["id"] for entry in entries if entry["status"]["value"] == "loaded"]


async def test_swapbar(server):
    """johnseth97/llama-swap-SwapBar drops a frame in which any field is missing or null."""

    agent = "SwapBar/1 CFNetwork/1490.0.4 Darwin/23.2.0"
    server.http.headers.update({"User-Agent": agent, "Accept-Language": "en-US,en;q=0.9"})

    async def reaches(state):
        while True:
            models = await stream.next("modelStatus")
            assert all(has(m, [str], "id name description state peerID") for m in models)
            assert all(has(m, [bool], "unlisted") for m in models)
            states = {model["id"]: model["state"] for model in models}
            assert states["far/m"] == "stopped"  # It shows any other word as loading.
            if states[MODEL] == state:
                return

    async with frames(server) as stream:
        await reaches("stopped")
        (await server.http.get(f"/upstream/{MODEL}/health")).raise_for_status()
        await reaches("ready")
        running, latch = await server.occupy("gpt")
        request = (await stream.next("inflight", operation="upsert"))["request"]
        assert has(request, [str], "id timestamp model req_path method remote_ip")
        assert has(request, [int], "resp_bytes elapsed_ms")
        assert has(request, [dict], "req_headers resp_headers")
        assert {type(value) for value in request["req_headers"].values()} == {str}
        assert request["model"] == MODEL
        latch.open()
        await running
        await stream.next("inflight", operation="remove", id=request["id"])
        (await server.http.post(f"/api/models/unload/{MODEL}")).raise_for_status()
        await reaches("stopped")
        (await server.http.post("/api/models/unload")).raise_for_status()


async def test_the_status_bar_for_vs_code(server):
    """iamyb/llama-swap-status-vscode works its speeds out from the totals' growth."""
    (await server.http.head("/api/performance")).raise_for_status()
    newest = max((await get(server, "/api/performance"))["gpu_stats"], key=lambda g: g["timestamp"])
    assert has(newest, [int, float], "id temp_c gpu_util_pct mem_used_mb mem_total_mb")
    assert await loaded(server) == []
    async with frames(server):
        before = await get(server, "/api/metrics/stats")
        assert await get(server, "/running") == {"running": []}
        await server.echo(MODEL)
        after = await get(server, "/api/metrics/stats")
    assert [after[n] - before[n] for n in ("total_input_tokens", "total_output_tokens")] == [7, 3]
    assert [row["state"] for row in (await get(server, "/running"))["running"]] == ["ready"]
    assert await loaded(server) == [MODEL]


async def test_the_prometheus_exporter(server):
    """funkasaur/llamaswap-exporter counts only rows whose id is above the highest it has seen."""
    highest, counted = 0, []

    async def poll():
        nonlocal highest
        stats = await get(server, "/api/metrics/stats")
        totals = "total_requests total_input_tokens total_output_tokens total_cache_tokens"
        assert has(stats, [int], totals)
        rows = (await get(server, "/api/metrics/activity?limit=200"))["data"]
        assert all(has(row, [int], "id resp_status_code duration_ms") for row in rows)
        counted.extend(row["tokens"]["input_tokens"] for row in rows if row["id"] > highest)
        highest = max((row["id"] for row in rows), default=0)

    await poll()
    slow, latch = await server.occupy(MODEL)
    await server.echo(MODEL)
    await poll()
    latch.open()
    await slow
    await poll()
    assert counted == [7, 7]


async def test_the_home_assistant_integration(server):
    """adman234/llama-swap-hacs reads a 404's text, and at some it unloads every model."""
    (await server.http.get(f"/upstream/{ESCAPED}/health")).raise_for_status()
    unknown = await server.http.get(f"/upstream/{'x' * 300}/health")
    assert (unknown.status_code, "model not found" in unknown.text[:200]) == (404, True)

    models, running = await asyncio.gather(get(server, "/v1/models"), get(server, "/running"))
    kinds = {entry["id"]: entry["meta"]["llamaswap"]["type"] for entry in models["data"]}
    assert kinds == {"far/m": "peer", MODEL: "model", "other": "model"}
    chat = models["data"][1]
    assert (chat["context_length"], chat["capabilities"]) == (4096, {"vision": True})
    assert chat["meta"]["llamaswap"]["aliases"] == ["gpt"]
    (row,) = running["running"]
    assert has(row, [str], "model state cmd proxy name description")
    assert has(row, [int], "ttl")
    assert has(await get(server, "/api/version"), [str], "version commit build_date")
    assert [p["id"] for p in (await get(server, "/api/profiles"))["profiles"]] == ["work"]
    performance = await get(server, "/api/performance")
    numbers = "mem_total_mb mem_used_mb swap_used_mb load_avg_1 load_avg_5 load_avg_15"
    assert has(performance["sys_stats"][-1], [int, float], numbers)
    assert has(performance["gpu_stats"][-1], [int], "id")

    for name, status in ("work", 200), (None, 200), ("play", 404):
        response = await server.http.put("/api/profiles/active", json={"name": name})
        assert response.status_code == status
    for name in kinds:
        response = await server.http.post(f"/api/models/unload/{quote(name, safe='')}")
        assert response.status_code != 404
    assert await loaded(server) == []
    (await server.http.get("/unload")).raise_for_status()


async def test_the_statistics_for_opencode(server):
    """Realmagnum/opencode-llama-swap-stats."""
    await server.echo(MODEL)
    assert await loaded(server) == [MODEL]
    profiles = await get(server, "/api/profiles")
    assert (profiles["active"], profiles["profiles"][0]["pins"]["assistant"]) == (None, MODEL)
    paths = "/slots", "/metrics"
    answers = await asyncio.gather(*(get(server, f"/upstream/{ESCAPED}{path}") for path in paths))
    assert tuple(answer["target"] for answer in answers) == paths
    assert (await get(server, "/api/metrics/stats"))["total_requests"] == 1  # Polls are none.
    performance = await get(server, "/api/performance")
    numbers = "gpu_util_pct temp_c mem_used_mb mem_total_mb power_draw_w"
    assert has(performance["gpu_stats"][-1], [int, float], numbers)
    assert has(performance["sys_stats"][-1], [int, float], "mem_used_mb mem_total_mb load_avg_1")
    assert has(await get(server, "/api/version"), [str], "version")
