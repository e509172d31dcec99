import asyncio
from base64 import b64decode

import pytest

from tests.support.fake_nvml import FakeNvml
from tests.support.llama_swap import COMPAT, frames
from tests.support.yard import CHAT, until


async def get(yard, path, **query):
    response = await yard.http.get(path, params=query)
    assert response.status_code == 200, response.text
    return response.json()


async def rows(yard, **query):
    return (await get(yard, "/api/metrics/activity", **query))["data"]


def speed(rate):
    timings = {"predicted_per_second": rate, "prompt_per_second": 10 * rate}
    return {"answer_with": {"timings": timings | {"draft_n": 4, "draft_n_accepted": 3}}}


async def test_performance_lists_samples_oldest_first_and_after_a_time(yard, monkeypatch):
    FakeNvml(monkeypatch, count=2)
    await yard.start("a", performance={"every": "100ms"})
    await until(lambda: len(yard.app._host.samples) > 2)
    answer = await get(yard, "/api/performance")
    times = [sample["timestamp"] for sample in answer["sys_stats"]]
    assert (answer["enabled"], sorted(set(times))) == (True, times)
    assert set(answer["sys_stats"][0]) == {
        *("timestamp", "cpu_util_per_core", "net_io", "swap_total_mb", "swap_used_mb"),
        *("mem_total_mb", "mem_used_mb", "mem_free_mb", "load_avg_1", "load_avg_5", "load_avg_15"),
    }
    assert set(answer["sys_stats"][0]["net_io"][0]) == {"name", "bytes_recv", "bytes_sent"}
    assert answer["gpu_stats"][0] == {
        "timestamp": times[0],
        "id": 0,
        "name": "Stand-in",
        "uuid": "GPU-0",
        "temp_c": 60,
        "vram_temp_c": 70,
        "gpu_util_pct": 40,
        "mem_util_pct": 25,
        "mem_used_mb": 6144,
        "mem_total_mb": 24576,
        "fan_speed_pct": 30,
        "power_draw_w": 150.5,
    }
    assert answer["gpu_stats"][1]["fan_speed_pct"] == 0
    later = await get(yard, "/api/performance", after=times[1])
    assert later["sys_stats"][0]["timestamp"] == later["gpu_stats"][0]["timestamp"] == times[2]
    assert (await yard.http.get("/api/performance?after=2999-01-01T00:00:00+01:00")).json() == {
        "enabled": True,
        "sys_stats": [],
        "gpu_stats": [],
    }
    assert (await yard.http.get("/api/performance?after=noon")).status_code == 400


async def test_performance_that_is_disabled_says_so(yard):
    await yard.start("a", performance={"disabled": True})
    response = await yard.http.get("/api/performance")
    assert (response.status_code, response.json()) == (503, {"enabled": False})


async def test_a_row_of_activity_has_the_engines_figures_and_its_capture(yard):
    await yard.start("a", captureBuffer=1)
    await yard.ask("a", status=400, answer_with={"error": {"message": "too long"}})
    await yard.echo("a", **speed(50), headers={"Authorization": "Bearer hunter2"})
    good, bad = await rows(yard)
    assert good == {
        "id": 2,
        "timestamp": good["timestamp"],
        "model": "a",
        "req_path": CHAT,
        "resp_content_type": "application/json",
        "resp_status_code": 200,
        "error_msg": "",
        "duration_ms": good["duration_ms"],
        "has_capture": True,
        "tokens": {
            "input_tokens": 7,
            "output_tokens": 3,
            "cache_tokens": 2,
            "draft_tokens": 4,
            "draft_acc_tokens": 3,
            "prompt_per_second": 500,
            "tokens_per_second": 50,
        },
    }
    assert (bad["error_msg"], bad["tokens"]["tokens_per_second"]) == ("too long", -1)
    capture = await get(yard, "/api/captures/2")
    assert b64decode(capture["req_body"]).startswith(b'{"model":"a"')
    assert capture["req_headers"]["Authorization"] == "[removed]"
    assert (await yard.http.get("/api/captures/3")).status_code == 404


async def test_activity_is_filtered_sorted_and_paged(yard):
    await yard.start("a", "b")
    for model, rate in ("a", 30), ("a", 10), ("b", 20), ("b", 40):
        await yard.echo(model, **speed(rate))
    await yard.ask("nothing")
    moment = (await rows(yard))[0]["timestamp"]
    for query, ids in [
        ({}, [4, 3, 2, 1]),
        ({"model": "a", "sort": "", "limit": ""}, [2, 1]),
        ({"model": ["a", "b"], "order": "ASC"}, [1, 2, 3, 4]),
        ({"sort": "gen_speed"}, [4, 1, 3, 2]),
        ({"min_id": 2, "max_id": 3}, [3, 2]),
        ({"limit": 3, "page": 2}, [1]),
        ({"start": "2999-01-01T00:00:00Z"}, []),
        ({"end": "2001-01-01T00:00:00Z"}, []),
        ({"start": moment, "end": moment, "min_id": 4}, [4]),
    ]:
        assert [row["id"] for row in await rows(yard, **query)] == ids, query
    page = await get(yard, "/api/metrics/activity", limit=3)
    assert page | {"data": 0} == {"data": 0, "page": 1, "limit": 3, "total": 4, "total_pages": 2}
    for query in (
        "limit=0",
        "limit=1000",
        "page=0",
        "sort=x",
        "order=up",
        "start=1",
        "min_id=3&max_id=2",
    ):
        assert (await yard.http.get(f"/api/metrics/activity?{query}")).status_code == 400


async def test_stats_add_up_beyond_the_rows_that_are_kept(yard):
    await yard.start("a", "b", metricsMaxInMemory=5)
    assert (await get(yard, "/api/metrics/stats"))["gen_histogram"] is None
    for rate in (999, 10, 20, 30, 60):
        await yard.echo("a", **speed(rate))
    await yard.echo("b", **speed(7))
    stats = await get(yard, "/api/metrics/stats", model="a")
    totals = [
        stats[f"total_{n}"] for n in ("requests", "input_tokens", "output_tokens", "cache_tokens")
    ]
    assert totals == [5, 35, 15, 10]
    assert stats["gen_histogram"].pop("bins") == [1, 1, 1, 0, 1]
    assert stats["gen_histogram"] == pytest.approx(
        {"min": 10, "max": 60, "binSize": 10, "p50": 25, "p95": 55.5, "p99": 59.1}
    )
    alone = (await get(yard, "/api/metrics/stats", model="b"))["prompt_histogram"]
    assert (alone["bins"], alone["binSize"], alone["p99"]) == ([1], 0, 70)


async def test_rows_keep_their_ids_through_a_restart(yard):
    await yard.start("a")
    await yard.echo("a", **speed(5))
    before = await rows(yard)
    await yard.stack.aclose()
    await yard.start("a")
    await yard.echo("a")
    new, old = await rows(yard)
    assert (new["id"], [old]) == (2, before)
    assert (await get(yard, "/api/metrics/stats"))["total_requests"] == 2


@pytest.mark.parametrize(("path", "compat"), [("/api/events", {}), ("/api/state/events", COMPAT)])
async def test_our_own_events_keep_their_shape(yard, path, compat):
    await yard.start("a", compat=compat)
    async with yard.http.stream("GET", path) as response:
        assert await anext(response.aiter_lines()) == "event: state"


async def test_events_begin_with_everything_and_then_tell_each_change(yard):
    models = {"a": yard.fake("a", "--say", "hello", name="A", aliases=["x"], unlisted=True)}
    peers = {"p": {"proxy": "http://127.0.0.1:1", "models": ["m"]}}
    await yard.start(models=models, peers=peers, profiles={"work": {}}, compat=COMPAT)
    async with frames(yard) as stream:
        own, peers_model = await stream.next("modelStatus")
        assert own == {
            "id": "a",
            "name": "A",
            "description": "",
            "state": "stopped",
            "unlisted": True,
            "peerID": "",
            "aliases": ["x"],
        }
        assert (peers_model["id"], peers_model["peerID"]) == ("p/m", "p")
        assert await stream.next("profileChanged") == {"active": None}
        assert await stream.next("inflight") == {"operation": "snapshot", "requests": []}
        assert "listening on" in (await stream.next("logData", source="proxy"))["data"]
        await yard.echo("x")
        await yard.http.get("/unload")
        states = [(await stream.next("modelStatus"))[0]["state"] for _ in range(4)]
        assert states == ["starting", "ready", "stopping", "stopped"]
        await yard.http.put("/api/profiles/active", json={"name": "work"})
        assert await stream.next("profileChanged") == {"active": "work"}
        await yard.reload("b", compat=COMPAT)
        while [model["id"] for model in await stream.next("modelStatus")] != ["b"]:
            pass


async def test_even_the_briefest_request_comes_and_goes_in_the_events(yard):
    await yard.start("a", compat=COMPAT)
    await yard.echo("a")
    async with frames(yard) as stream:
        await stream.next("inflight", operation="snapshot")
        await yard.echo("a")
        request = (await stream.next("inflight", operation="upsert"))["request"]
        await stream.next("inflight", operation="remove", id=request["id"])
        assert await stream.next("activity") == {"id": 2}
    await until(lambda: not yard.app.gateway.open_requests.watchers)


async def test_a_request_in_flight_shows_its_progress_and_can_be_cancelled(yard):
    await yard.start("a", compat=COMPAT)
    latch, more = yard.latch(), yard.latch()
    asked = yard.begin("a", stream=True, wait_for=latch.path, pause_until=more.path)
    await yard.event("request")
    async with frames(yard) as stream:
        (request,) = (await stream.next("inflight", operation="snapshot"))["requests"]
        assert (request["resp_bytes"], request["remote_ip"]) == (0, "127.0.0.1")
        latch.open()
        while not (await stream.next("inflight", operation="upsert"))["request"]["resp_bytes"]:
            pass
        assert (await yard.http.post(f"/api/inflight/{request['id']}/cancel")).status_code == 200
        await stream.next("inflight", operation="remove", id=request["id"])
    await asyncio.gather(asked, return_exceptions=True)


async def test_the_logs_come_as_events_of_the_streams_asked_for(yard):
    await yard.start(models={"a": yard.fake("a", "--say", "héllo")})
    async with frames(yard, "/api/events/logs?stream=upstream&stream=http") as stream:
        await yard.echo("a")
        assert await stream.next("logData") == {"source": "upstream", "data": "héllo\n"}
        assert f"POST {CHAT}" in (await stream.next("logData", source="http"))["data"]
    async with frames(yard, "/api/events/logs?stream=proxy&no-history") as stream:
        await yard.http.get("/unload")
        assert (await stream.next("logData"))["data"].startswith("[INFO] unloading a")
    for query in ("", "?stream=a"):
        assert (await yard.http.get(f"/api/events/logs{query}")).status_code == 400


async def test_a_row_under_upstream_has_the_engines_path(yard):
    await yard.start("a")
    await yard.echo("a", path="/upstream/a/completion?key=1")
    assert [row["req_path"] for row in await rows(yard)] == ["/completion"]
