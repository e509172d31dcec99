import asyncio
import os

import httpx
import psutil
import pytest

from proxy.core.clock import monotonic
from proxy.gateway.request import Request
from proxy.router import TicketKind
from tests.support.yard import CHAT, alive, fifo, linux_only, posix_only, side_by_side, until


@posix_only
async def test_a_swap_stops_one_engine_before_it_starts_the_next(yard):
    await yard.start("a", "b")
    assert [(await yard.echo(model))["engine"] for model in "aab"] == ["a", "a", "b"]
    assert yard.story("start", "exit") == ["start a", "exit a", "start b"]
    assert yard.log.count("swap to") == 2
    assert 'swap to b, evicting a: group "(default)" runs one member at a time' in yard.log


async def test_staggered_clients_cannot_hold_another_model_off(yard):
    await yard.start("a", "b", routing=fifo(maxHold="200ms"))
    await yard.echo("a")

    async def keep_busy(offset):
        await asyncio.sleep(offset)
        while not yard.events("answered", "b"):
            await yard.echo("a", delay=0.2)

    clients = [yard.spawn(keep_busy(0.05 * n)) for n in range(4)]
    await until(lambda: len(yard.events("request", "a")) > 4)
    assert (await yard.echo("b"))["engine"] == "b"
    await asyncio.gather(*clients)


@posix_only
async def test_a_loading_model_answers_before_it_is_evicted(yard):
    load = yard.latch()
    await yard.start("b", models={"a": yard.fake("a", "--load-until", load.path)})
    first = yard.begin("a")
    await yard.waiting(1)
    second = yard.begin("b")
    await yard.waiting(2)
    load.open()
    assert [(await task).status_code for task in (first, second)] == [200, 200]
    assert yard.story("request", "term") == ["request a", "term a", "request b"]


async def test_two_models_asked_for_together_are_both_served(yard):
    await yard.start("a", "b", "c")
    await yard.echo("a")
    answers = await asyncio.gather(yard.echo("b"), yard.echo("c"))
    assert [answer["engine"] for answer in answers] == ["b", "c"]


@posix_only
async def test_a_request_for_a_model_being_evicted_waits_for_a_later_load(yard):
    stop = yard.latch()
    await yard.start("b", models={"a": yard.fake("a", "--stop-until", stop.path)})
    await yard.echo("a")
    evicting = yard.begin("b")
    await yard.event("term", "a")
    late = yard.begin("a")
    await yard.waiting(2)
    stop.open()
    assert [(await task).status_code for task in (evicting, late)] == [200, 200]
    assert yard.starts() == ["a", "b", "a"]


async def test_a_load_whose_only_waiter_left_finishes_and_is_tracked(yard):
    load = yard.latch()
    await yard.start(models={"a": yard.fake("a", "--load-until", load.path)})
    waiter = yard.begin("a")
    await yard.event("start")
    waiter.cancel()
    await yard.waiting(0)
    load.open()
    await yard.reaches({"a": "ready"})
    assert not yard.events("request")


async def test_no_load_starts_for_a_client_that_left_the_queue(yard):
    await yard.start("a", "b")
    running, latch = await yard.occupy("a")
    waiter = yard.begin("b")
    await yard.waiting(1)
    waiter.cancel()
    await yard.waiting(0)
    latch.open()
    await running
    assert await yard.running() == {"a": "ready"}
    assert await yard.metric("requests_total", model="b", status="499") == 1


async def test_an_engine_granted_to_a_caller_cancelled_in_that_instant_is_returned(yard):
    await yard.start(models={"a": yard.fake("a", concurrencyLimit=1)})
    router = yard.app.router
    first, second = Request(TicketKind.LIVE, "a"), Request(TicketKind.LIVE, "a")
    first.model = second.model = "a"
    await router.acquire(first)
    waiter = yard.spawn(router.acquire(second))
    await yard.waiting(1)
    router.release(first)
    waiter.cancel()
    await asyncio.wait([waiter])
    assert router.board.in_flight["a"] == router.models["a"].in_flight == 0


async def test_a_model_that_cannot_start_backs_off_and_evicts_nobody(yard):
    broken = yard.latch()
    broken.open()
    await yard.start("good", models={"bad": yard.fake("bad", "--fail-if", broken.path)})
    assert (await yard.ask("bad")).status_code == 502
    refused = await yard.ask("bad")
    assert (refused.status_code, int(refused.headers["Retry-After"]) > 0) == (503, True)
    assert "exited with code 3" in refused.text

    yard.app.router.board.back_off("bad", monotonic() + 100, "as if it had failed often")
    await yard.echo("good")
    assert (await yard.ask("bad")).status_code == 503
    assert yard.starts() == ["bad", "good"]
    os.remove(broken.path)
    assert (await yard.http.post("/api/models/load/bad")).json() == {"msg": "ok"}
    await yard.echo("bad")


@posix_only
async def test_a_slow_stop_does_not_hold_up_other_models(yard):
    stop = yard.latch()
    models = {"slow": yard.fake("slow", "--stop-until", stop.path)}
    await yard.start("other", models=models, groups=side_by_side("slow", "other"))
    await yard.echo("slow")
    unloading = yard.spawn(yard.http.post("/api/models/unload/slow"))
    await yard.event("term", "slow")
    await yard.echo("other")
    assert await yard.running() == {"slow": "stopping", "other": "ready"}
    assert not unloading.done()
    stop.open()
    assert (await unloading).text == "OK"


@posix_only
async def test_idle_time_counts_from_the_last_completion(yard):
    await yard.start(models={"a": yard.fake("a", ttl="300ms")})
    await yard.echo("a", delay=0.7)
    stopped = await yard.event("term")
    assert stopped["at"] - yard.events("request")[0]["at"] >= 0.7 + 0.3
    assert await yard.metric("evictions_total", reason="ttl") == 1


@posix_only
async def test_a_preloaded_model_expires_counting_from_readiness(yard):
    hooks = {"on_startup": {"preload": ["alias"]}}
    models = {"a": yard.fake("a", "--load", 0.5, aliases=["alias"])}
    await yard.start(models=models, hooks=hooks, globalTTL="300ms")
    stopped = await yard.event("term")
    assert stopped["at"] - yard.events("ready")[0]["at"] >= 0.3


async def test_the_next_request_after_a_crash_restarts_the_model(yard):
    await yard.start("a")
    first = (await yard.echo("a"))["pid"]
    psutil.Process(first).kill()
    await yard.reaches({})
    assert (await yard.echo("a"))["pid"] != first
    assert await yard.metric("evictions_total", reason="crash") == 1


async def test_unload_cuts_running_requests_unless_asked_to_drain(yard):
    await yard.start("a")
    running, latch = await yard.occupy("a")
    draining = yard.spawn(yard.http.post("/api/models/unload?drain=true"))
    await until(lambda: yard.app.router.board.draining)
    latch.open()
    assert (await draining).json() == {"msg": "ok"}
    assert not alive((await running).json()["pid"])

    running, _ = await yard.occupy("a")
    assert (await yard.http.get("/unload")).text == "OK"
    assert (await running).json()["error"]["code"] == "model_unloaded"
    assert await yard.running() == {}


async def test_priorities_from_the_config_order_the_queue(yard):
    await yard.start("a", "low", "high", routing=fifo(priority={"high": 5}))
    _, latch = await yard.occupy("a")
    low = yard.begin("low")
    await yard.waiting(1)
    yard.begin("high")
    await yard.waiting(2)
    latch.open()
    await low
    assert yard.starts() == ["a", "high", "low"]


async def test_beyond_its_limit_a_model_queues_or_rejects(yard):
    models = {
        "queues": yard.fake("queues", concurrencyLimit=1),
        "rejects": yard.fake("rejects", concurrencyLimit=1, onLimit="reject"),
    }
    await yard.start(models=models, groups=side_by_side(*models))
    await yard.occupy("rejects")
    assert (await yard.ask("rejects")).status_code == 429
    _, latch = await yard.occupy("queues")
    queued = yard.begin("queues")
    await yard.waiting(1)
    latch.open()
    assert (await queued).status_code == 200


async def test_a_full_queue_and_a_long_wait_are_refused_with_retry_after(yard):
    await yard.start("a", "b", routing=fifo(maxQueue=1, queueTimeout="1s"))
    await yard.occupy("a")
    queued = yard.begin("b")
    await yard.waiting(1)
    for response, status in (await yard.ask("b"), 429), (await queued, 503):
        assert (response.status_code, response.headers["Retry-After"]) == (status, "1")


async def test_the_cap_per_client_goes_by_key(yard):
    await yard.start("a", apiKeys=["one", "two"], routing=fifo(maxPerClient=1))
    await yard.occupy("a", headers={"x-api-key": "one"})
    assert (await yard.ask("a", headers={"x-api-key": "one"})).status_code == 429
    assert (await yard.ask("a", headers={"x-api-key": "two"})).status_code == 200


@linux_only
async def test_the_cap_per_client_goes_by_address_without_keys(yard):
    await yard.start("a", routing=fifo(maxPerClient=1))
    await yard.occupy("a")
    assert (await yard.ask("a")).status_code == 429
    elsewhere = httpx.AsyncHTTPTransport(local_address="127.0.0.2")
    async with httpx.AsyncClient(transport=elsewhere, trust_env=False) as other:
        assert (await other.post(yard.url + CHAT, json={"model": "a"})).status_code == 200


async def test_a_matrix_keeps_what_may_run_together(yard):
    await yard.start("a", "b", "c", matrix={"vars": {"x": "a"}, "sets": {"s": "x & (b | c)"}})
    for model in "abc":
        await yard.echo(model)
    assert await yard.running() == {"a": "ready", "c": "ready"}


async def test_an_engine_that_keeps_dying_before_any_answer_backs_off(yard):
    await yard.start("a")
    for _ in range(3):
        assert (await yard.ask("a", die="before")).status_code == 502
        await yard.reaches({})
    assert "keeps crashing" in (await yard.ask("a")).text


async def backlog_behind_a_load(yard, **settings):
    """24 requests that came while `a` loaded. The first runs, until its latch opens."""
    load, latch = yard.latch(), yard.latch()
    model = yard.fake("a", "--load-until", load.path, concurrencyLimit=1)
    keys = ["usual", {"key": "urgent", "priority": 10}]
    await yard.start("b", models={"a": model}, apiKeys=keys, routing=fifo(**settings))
    yard.http.headers["x-api-key"] = "usual"
    backlog = [yard.begin("a", wait_for=latch.path, tag="usual") for _ in range(24)]
    await yard.waiting(24)
    load.open()
    await yard.event("request")
    return backlog, latch


@pytest.mark.parametrize("model", "ab")
async def test_an_urgent_request_goes_next_behind_a_loads_backlog(yard, model):
    backlog, latch = await backlog_behind_a_load(yard, maxHold=1000)
    urgent = yard.begin(model, tag="urgent", headers={"x-api-key": "urgent"})
    await yard.waiting(24)
    latch.open()
    assert {r.status_code for r in await asyncio.gather(urgent, *backlog)} == {200}
    assert [entry["tag"] for entry in yard.events("request")][:3] == ["usual", "urgent", "usual"]


async def test_a_loads_backlog_obeys_the_queue_timeout(yard):
    backlog, latch = await backlog_behind_a_load(yard, queueTimeout=4)
    await yard.waiting(0)
    latch.open()
    assert sorted(r.status_code for r in await asyncio.gather(*backlog)) == [200] + [503] * 23
