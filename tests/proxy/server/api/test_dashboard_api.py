import json

from proxy.telemetry import timeline
from tests.support.yard import CHAT, until


async def get(yard, path):
    return (await yard.http.get(path)).json()


async def test_the_state_says_who_waits_and_why_and_either_can_be_cancelled(yard):
    await yard.start("b", models={"a": yard.fake("a", ttl=100)})
    running, _ = await yard.occupy("a")
    queued = yard.begin("b")
    await yard.waiting(1)
    await until(lambda: "b" in yard.app.router.board.checks.passed)
    state = await get(yard, "/api/state")
    (waiter,), (flying,) = state["queue"], state["in_flight"]
    assert (waiter["position"], waiter["reason"], flying["client"]) == (1, "a is busy", "127.0.0.1")

    for entry, task in (waiter, queued), (flying, running):
        path = f"/api/requests/{entry['id']}/cancel"
        assert (await yard.http.post(path)).status_code == 200
        assert (await task).json()["error"]["code"] == "request_cancelled"
        assert (await yard.http.post(path)).status_code == 404
    await yard.event("client_gone")
    assert 90 < (await get(yard, "/api/state"))["models"][0]["unloads_in"] <= 100
    assert yard.starts() == ["a"]


def test_the_share_lost_is_loading_over_loading_and_serving_without_first_loads(monkeypatch):
    line = timeline.Timeline()
    for now, doing in (
        (-50, "loading"),
        (-30, ""),
        (0, "loading"),
        (10, "serving"),
        (20, "idle"),
        (20.1, "serving"),
        (40, "idle"),
        (90, ""),
    ):
        monkeypatch.setattr(timeline, "monotonic", lambda now=now: now)
        line.mark("a", doing)
    assert line.lanes(100) == {
        "a": [("loading", -90, -80), ("serving", -80, -50), ("idle", -50, 0)]
    }
    shares = [line.share_lost(seconds) for seconds in (200, 130, 100, 82, 60, 10)]
    assert shares == [0.25, 0.25, 0.25, 2 / 32, 0, 0]


async def test_activity_is_capped_and_outlasts_a_restart_without_bodies(yard):
    settings = {"metricsMaxInMemory": 3, "ui": {"activity": {"session_id": ["X-Chat"]}}}
    await yard.start("a", **settings)
    for number in range(5):
        await yard.ask(
            "a", stream=True, gap=0.05, secret="my-words", headers={"x-chat": str(number)}
        )
    before = (await get(yard, "/api/activity"))["data"]
    assert [(e["session"], e["completion_tokens"], e["captured"]) for e in before] == [
        (n, 3, False) for n in "432"
    ]
    assert 0 < before[0]["tokens_per_second"] < 3 / 0.05
    await yard.close()
    assert b"my-words" not in yard.app.store.path.read_bytes()
    await yard.start("a", **settings)
    assert (await get(yard, "/api/activity"))["data"] == before


async def test_captures_lose_their_credentials_and_stay_within_the_buffer(yard):
    await yard.start("a", apiKeys=["hunter2"], captureBuffer=1)
    yard.http.headers.update({"Authorization": "Bearer hunter2", "Cookie": "session=hunter3"})
    for _ in range(8):
        await yard.ask(
            "a", path=f"{CHAT}?api_key=hunter4", stream=True, text="hunter2 " + "x" * 200_000
        )
    entries = (await get(yard, "/api/activity"))["data"]
    assert [entry["captured"] for entry in entries] == [True] * 5 + [False] * 3
    capture = await get(yard, f"/api/activity/{entries[0]['id']}")
    assert capture["response"]["body"].endswith("[DONE]\n\n")
    assert "xxx" in capture["request"]["body"]
    assert "hunter" not in json.dumps(capture)
