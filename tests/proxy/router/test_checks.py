"""A stopped model is checked while its requests wait in the queue."""

import asyncio

import pytest

from proxy.machine import disk
from proxy.router import checker
from tests.support.disk import Share
from tests.support.tools import llama_needing
from tests.support.yard import budget, fifo, side_by_side, until


@pytest.fixture
def share(yard, monkeypatch):
    share = Share(yard, monkeypatch)
    yield share
    share.heal()


async def test_a_hung_disk_holds_up_only_its_own_model_however_often_that_is_asked_for(yard, share):
    far = yard.fake("far", "--model", share.weights)
    await yard.start("a", "b", models={"far": far})
    await yard.http.get("/v1/models")
    await yard.echo("a")
    share.hang()
    for _ in range(40):
        retry = yard.begin("far")
        await yard.waiting(1)
        retry.cancel()
        await yard.waiting(0)
    waiter = yard.begin("far")
    await yard.waiting(1)
    (shown,) = (await yard.http.get("/api/state")).json()["queue"]
    assert shown["reason"] == "the files of far are being read"
    assert (share.hung_calls, await yard.running()) == (1, {"a": "ready"})
    await yard.echo("b")
    assert await yard.metric("queue_depth", model="far") == 1
    share.heal()
    assert (await waiter).status_code == 200


@pytest.mark.parametrize(
    ("settings", "status", "text"),
    [
        ({"routing": fifo(queueTimeout=0.5)}, 503, "queueTimeout"),
        ({"healthCheckTimeout": 0.5}, 502, "its files cannot be read"),
    ],
)
async def test_a_wait_for_a_hung_disk_times_out_and_evicts_nothing(
    yard, share, settings, status, text
):
    models = {"far": yard.fake("far", "--model", share.weights)}
    models["a"] = yard.fake("a", healthCheckTimeout=60)
    await yard.start(models=models, **settings)
    await yard.http.post("/api/models/load/a")
    share.hang()
    response = await yard.ask("far")
    assert (response.status_code, text in response.text) == (status, True)
    assert await yard.running() == {"a": "ready"}


async def test_lists_reloads_and_evictions_go_on_beside_a_hung_disk(yard, share, monkeypatch):
    monkeypatch.setattr(disk, "SPIN_UP_PATIENCE", 2)
    far = yard.fake("far", "--model", share.weights, memory="1GiB", sleep={"level": 1})
    models = {"far": far, "a": yard.fake("a", memory="1GiB")}
    settings = {"models": models, "routing": budget(gpu0="1GiB"), "ollama": "127.0.0.1:0"}
    await yard.start(**settings)
    await yard.echo("far")
    mark = yard.app.router.config.fingerprints["far"]
    share.hang()
    await yard.echo("a")
    await yard.reload("new", **settings)
    assert yard.app.router.config.fingerprints["far"] == mark
    for _ in range(3):
        listed = (await yard.http.get(f"{yard.app.ollama_url}/api/tags")).json()["models"]
        assert [model["name"] for model in listed] == ["a:latest", "far:latest", "new:latest"]


async def test_a_reload_that_moves_a_model_off_a_hung_disk_serves_those_who_wait(yard, share):
    await yard.start(models={"far": yard.fake("far", "--model", share.weights)})
    share.hang()
    waiter = yard.begin("far")
    await yard.waiting(1)
    await yard.reload("far")
    assert (await waiter).status_code == 200


async def test_a_burst_for_a_cold_model_is_checked_once_and_counted_as_one_swap(yard, monkeypatch):
    checked, latch = [], yard.latch()

    def check(spec):
        checked.append(spec.id)
        while not (yard.folder / latch.path).exists():
            pass

    monkeypatch.setattr(checker, "why_it_cannot_start", check)
    await yard.start("a")
    burst = [yard.begin("a") for _ in range(20)]
    await yard.waiting(20)
    latch.open()
    await asyncio.gather(*burst)
    counts = [await yard.metric("decisions_total", decision=kind) for kind in ("swap", "join")]
    assert (checked, counts) == (["a"], [1, 19])


async def test_a_slow_dry_run_holds_up_no_other_models(yard, tools):
    tools.llama_server("CUDA:RTX 4090:24")
    models = {
        "slow": llama_needing(yard, "slow", 2, f"--dry-run-until {yard.latch().path}"),
        "quick": llama_needing(yard, "quick", 2),
    }
    await yard.start(models=models, routing={"router": {"use": "budget"}})
    yard.begin("slow")
    await yard.waiting(1)
    await yard.echo("quick")
    assert list(yard.app.router.memory.planner.sizings) == ["quick"]


@pytest.mark.parametrize("padding", [0, 200_000])
@pytest.mark.parametrize("settings", [{}, {"batching": {}}])
async def test_a_burst_spills_over_from_one_cold_model_to_the_next(yard, settings, padding):
    latch = yard.latch()
    models = {m: yard.fake(m, "--answer-after", latch.path, **settings) for m in "ab"}
    selector = {"strategy": "spillover", "targets": ["a", "b"], "settings": {"spillover": 2}}
    await yard.start(models=models, groups=side_by_side("a", "b"), selectors={"s": selector})
    body = {"path": "/v1/embeddings", "input": "x" + " " * padding}
    burst = [yard.begin("s", **body) for _ in range(4)]
    await until(lambda: len(yard.app.gateway.open_requests.by_id) == 4)
    latch.open()
    answers = [response.json()["model"] for response in await asyncio.gather(*burst)]
    assert sorted(answers) == ["a", "a", "b", "b"]


async def test_a_disk_that_is_known_to_hang_is_not_waited_for_again(yard, share):
    models = {"far": yard.fake("far", "--model", share.weights, healthCheckTimeout=2)}
    await yard.start(models=models, routing=fifo(queueTimeout=1.5))
    await yard.http.get("/v1/models")
    share.hang()
    assert "queueTimeout" in (await yard.ask("far")).text
    await until(lambda: not yard.app.router.board.checks.under_way)
    assert "its files cannot be read" in (await yard.ask("far")).text
    share.heal()
    await until(lambda: not disk._under_way)
    await yard.echo("far")


async def test_a_selector_takes_a_model_that_is_being_checked_for_one_that_starts(yard, share):
    models = {"far": yard.fake("far", "--model", share.weights)}
    selectors = {"s": {"strategy": "warm", "targets": ["a", "far"]}}
    await yard.start("a", models=models, selectors=selectors)
    await yard.http.get("/v1/models")
    share.hang()
    yard.begin("far")
    await yard.waiting(1)
    joining = yard.begin("s")
    await yard.waiting(2)
    share.heal()
    assert (await joining).json()["engine"] == "far"
