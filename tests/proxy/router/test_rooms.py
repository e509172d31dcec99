"""The scheduler knows an engine's slots. `tests/real` has the context that they share."""

import asyncio
import json

import pytest

from tests.support.yard import CHAT, fifo, until

FULL = {"code": 500, "message": "Context size has been exceeded.", "type": "server_error"}


def tags(yard):
    return [entry["tag"] for entry in yard.events("request") if entry["path"] == CHAT]


async def test_those_who_wait_for_a_slot_are_shown_and_obey_priorities_and_time_outs(yard):
    model = yard.with_slots("a", 1, "--slot-save-path", "${CACHE_DIR}", promptCache=True)
    keys = ["admin", {"key": "urgent", "priority": 10}]
    await yard.start(models={"a": model}, apiKeys=keys, routing=fifo(queueTimeout=3))
    yard.http.headers["x-api-key"] = "admin"
    _, first = await yard.occupy("a")
    backlog = [yard.begin("a", tag="backlog") for _ in range(7)]
    await yard.waiting(7)
    held = yard.latch()
    urgent = yard.begin("a", tag="urgent", wait_for=held.path, headers={"x-api-key": "urgent"})
    await yard.waiting(8)
    state = (await yard.http.get("/api/state")).json()
    assert (state["running"], state["waiting"]) == (1, 8)
    assert {waiter["reason"] for waiter in state["queue"]} == {"a has no free slot"}
    first.open()
    assert {response.status_code for response in await asyncio.gather(*backlog)} == {503}
    held.open()
    assert ((await urgent).status_code, tags(yard)[1:]) == (200, ["urgent"])


async def test_a_request_that_takes_no_slot_waits_for_none(yard):
    await yard.start(models={"a": yard.with_slots("a", 1)})
    await yard.occupy("a")
    yard.begin("a")
    await yard.waiting(1)
    await yard.echo("a", path="/v1/messages/count_tokens")
    assert (await yard.http.get("/upstream/a/slots")).status_code == 200
    assert (await yard.http.post("/api/models/load/a")).status_code == 200


async def test_the_slots_are_learnt_even_if_the_health_check_passes_too_early(yard):
    load = yard.latch()
    await yard.start(
        models={"a": yard.with_slots("a", 2, "--health-lies", "--load-until", load.path)}
    )
    for _ in range(3):
        yard.begin("a", wait_for=yard.latch().path)
    await yard.waiting(3)
    await asyncio.sleep(0.5)
    load.open()
    await until(lambda: len(tags(yard)) == 2)
    assert yard.app.router.board.waiting == 1


async def test_each_instance_gets_no_more_than_its_own_context_holds(yard):
    await yard.start(models={"a": yard.with_slots("a", 4, instances=2)})
    await yard.echo("a")
    await until(lambda: len(yard.app.router.models["a"].pool.ready) == 2)
    same = {"messages": [{"role": "user", "content": "Hi"}] * 2, "max_tokens": 500}
    for _ in range(2):
        await yard.occupy("a", **same)
    yard.begin("a", **same)
    await yard.waiting(1)
    assert len({entry["pid"] for entry in yard.events("request")[1:]}) == 2
    (waiter,) = (await yard.http.get("/api/state")).json()["queue"]
    assert waiter["reason"] == "a has too little free context"


@pytest.mark.parametrize(("says", "running"), [("false", 2), ("true", 1)])
async def test_its_log_tells_whether_the_slots_share_their_context(yard, says, running):
    await yard.start(models={"a": yard.with_slots("a", 4, "--say", f"kv_unified = '{says}'")})
    await yard.occupy("a", max_tokens=900)
    yard.begin("a", max_tokens=900, wait_for=yard.latch().path)
    await until(lambda: yard.app.router.board.open_requests == 2)
    assert yard.app.router.board.in_flight["a"] == running


async def test_autoload_false_waits_for_a_slot_and_loads_nothing_if_its_model_goes(yard):
    await yard.start(models={"a": yard.with_slots("a", 1)})
    _, latch = await yard.occupy("a")
    served = yard.begin("a", path=f"{CHAT}?autoload=false")
    await yard.waiting(1)
    latch.open()
    assert (await served).status_code == 200
    await yard.occupy("a")
    refused = yard.begin("a", path=f"{CHAT}?autoload=false")
    await yard.waiting(1)
    await yard.http.get("/unload")
    assert ((await refused).status_code, yard.starts()) == (409, ["a"])


async def test_an_overflow_that_comes_again_when_it_runs_alone_reaches_the_client(yard):
    await yard.start(models={"a": yard.with_slots("a", 4)})
    response = await yard.ask("a", tag="t", status=500, answer_with={"error": FULL})
    assert (response.status_code, response.json()["error"], tags(yard)) == (500, FULL, ["t", "t"])


async def test_after_a_stream_has_overflowed_answers_without_a_limit_run_alone(yard):
    await yard.start(models={"a": yard.with_slots("a", 4)})
    head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\ndata: {}\n\n"
    pieces = [head, *[":\n\n"] * 200, f"data: {json.dumps({'error': FULL})}\n\n"]
    assert FULL["message"] in (await yard.ask("a", raw=pieces, close=True, max_tokens=1)).text
    await yard.occupy("a")
    yard.begin("a")
    await yard.waiting(1)


async def test_idle_connections_hold_no_more_of_its_threads_than_it_has_slots(yard):
    await yard.start(models={"a": yard.with_slots("a", 2)})
    burst = [await yard.occupy("a", path="/v1/messages/count_tokens") for _ in range(16)]
    for task, latch in burst:
        latch.open()
        await task
    (instance,) = yard.app.router.models["a"].pool.ready
    await until(lambda: len(instance.upstream._connections) == 2)
