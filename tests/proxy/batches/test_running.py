import asyncio
import json
import random
import sqlite3
from collections import Counter
from contextlib import closing

import openai
import pytest

from proxy.batches.workers import Workers
from proxy.store import lines as stored_lines
from schedulers import backoff
from tests.support.jobs import ended, ids, line, results, strict_client, submit, when
from tests.support.yard import Yard, budget, until


def times_run(yard):
    return Counter(entry["tag"] for entry in yard.events("request") if entry["tag"] is not None)


async def test_interleaved_lines_cost_one_load_a_model_and_the_loaded_one_goes_first(start, yard):
    filters = {"setParams": {"x": 1}}
    client = await start("a", "b", models={"c": yard.fake("c", aliases=["alias"], filters=filters)})
    await yard.http.post("/api/models/load/c")
    lines = [line(n, ["a", "b", "c", "a", "b", "alias"][n % 6]) for n in range(300)]
    job = await ended(client, await submit(client, lines))
    output = await results(client, job.output_file_id)
    assert yard.starts() == ["c", "a", "b"]
    assert ids(output) == ids(lines)
    assert [result["response"]["body"]["engine"] for result in output] == list("abc" * 100)
    assert json.loads(output[5]["response"]["body"]["body"])["x"] == 1
    assert (job.request_counts.completed, job.usage.input_tokens) == (300, 2100)


async def test_passing_failures_are_retried_and_the_rest_go_to_the_error_file(start, yard):
    client, mended = await start("a"), yard.latch()
    lines = [
        line(0, "a", status=503, status_until=mended.path),
        line(1, "a", status=400),
        line(2, "a", status=500),
    ]
    job = await submit(client, lines)
    await until(lambda: times_run(yard)[0])
    mended.open()
    job = await ended(client, job)
    assert ids(await results(client, job.output_file_id)) == ["r0"]
    assert [r["response"]["status_code"] for r in await results(client, job.error_file_id)] == [
        400,
        500,
    ]
    assert (times_run(yard)[1], times_run(yard)[2]) == (1, 4)


async def test_a_model_that_cannot_start_fails_its_lines_and_no_others(start, yard, monkeypatch):
    monkeypatch.setattr(backoff, "FIRST_DELAY", 0.1)
    client = await start("b", models={"a": yard.fake("a", "--fail-if", yard.journal)})
    job = await ended(client, await submit(client, [line(n, "ab"[n % 2]) for n in range(100)]))
    assert (job.request_counts.completed, job.request_counts.failed) == (50, 50)
    assert (
        "exited with code 3" in (await results(client, job.error_file_id))[-1]["error"]["message"]
    )
    assert yard.starts().count("a") == 5


@pytest.mark.parametrize("ending", ["cancelled", "expired"])
async def test_cancel_and_expiry_keep_what_is_finished(start, yard, ending):
    client, never = await start("a"), yard.latch().path
    lines = [line(n, "a", **({"wait_for": never} if n >= 5 else {})) for n in range(1200)]
    await yard.echo("a")  # So that a slow start does not use up the window.
    job = await submit(client, lines, window="4s" if ending == "expired" else "24h")
    await when(client, job, lambda found: found.request_counts.completed == 5)
    if ending == "cancelled":
        assert (await client.batches.cancel(job.id)).status in ("cancelling", "cancelled")
    job = await ended(client, job)
    unfinished = await results(client, job.error_file_id)
    assert ids(await results(client, job.output_file_id)) + ids(unfinished) == ids(lines)
    assert (job.status, unfinished[0]["error"]["code"]) == (ending, f"batch_{ending}")
    await until(lambda: len(yard.events("client_gone")) == 4)
    if ending == "expired":
        with pytest.raises(openai.ConflictError):
            await client.batches.cancel(job.id)


async def test_a_chat_waits_only_for_running_lines_and_keeps_its_model_between_messages(
    start, yard
):
    client, latch = await start("job", "chat", batches={"quietFor": 1.5}), yard.latch()
    job = await submit(client, [line(n, "job", wait_for=latch.path) for n in range(50)])
    await until(lambda: len(times_run(yard)) == 4)
    first = yard.begin("chat")
    await yard.waiting(1)
    latch.open()
    await first
    for _ in range(3):
        await asyncio.sleep(0.3)
        await yard.echo("chat")
    assert (len(times_run(yard)), yard.starts()) == (4, ["job", "chat"])
    assert (await ended(client, job)).request_counts.completed == 50


async def test_while_a_person_holds_one_of_its_models_the_job_runs_that_ones_lines(start, yard):
    client = await start("a", "b", batches={"quietFor": 1000})
    straggler, others = yard.latch(), yard.latch()
    latches = [straggler] + [others] * 39
    job = await submit(client, [line(n, "ab"[n % 2], wait_for=latches[n].path) for n in range(40)])
    await until(lambda: len(times_run(yard)) == 4)
    yard.begin("b")
    await yard.waiting(1)
    others.open()
    await yard.waiting(4)  # Three more lines of "a", which the job must take back and not replace.
    straggler.open()
    await when(client, job, lambda found: found.request_counts.completed == 24)
    assert yard.starts() == ["a", "b"]


async def test_a_full_disk_pauses_the_job_and_loses_nothing(start, yard):
    client, latch = await start("a"), yard.latch()
    lines = [line(n, "a", wait_for=latch.path, padding="x" * 5000) for n in range(30)]
    lines = [entry | {"extra": "y" * 50_000} for entry in lines]
    job = await submit(client, lines)
    await until(lambda: times_run(yard))

    async def limit_pages(count):
        await yard.app.store.read(
            lambda db: db.execute(f"PRAGMA max_page_count = {count}").fetchall()
        )

    await limit_pages(1)
    latch.open()
    await until(lambda: "batches are paused" in yard.log)
    assert "disk is full" in yard.log
    await yard.echo("a")
    with pytest.raises(openai.InternalServerError, match="507"):
        await client.files.create(file=b"x" * 10**6, purpose="batch")
    await limit_pages(10**9)
    job = await ended(client, job)
    assert ids(await results(client, job.output_file_id)) == ids(lines)
    assert set(times_run(yard).values()) == {1}


@pytest.mark.timeout(240)
async def test_killed_at_random_points_every_line_still_comes_out_once_and_in_order(yard):
    seed, store = random.randrange(10**6), yard.folder / "db"
    print(f"seed {seed}")
    rng, lines = random.Random(seed), [line(n, "abc"[n % 3], delay=0.02) for n in range(1500)]
    yard.write("a", "b", "c", store={"path": str(store)})
    job, runs_when_done = None, {}
    for kill in range(6):
        await yard.launch()
        async with strict_client(yard) as client:
            job = job or await submit(client, lines)
        await asyncio.sleep(rng.uniform(0, 1.2) if kill else rng.uniform(0, 0.03))
        yard.process.kill()
        await yard.exit_code()
        with closing(sqlite3.connect(store)) as db:
            done = db.execute(
                "SELECT number - 1 FROM swapyard_lines WHERE state = 'done'"
            ).fetchall()
        runs = times_run(yard)
        runs_when_done = {n: runs[n] for (n,) in done} | runs_when_done
    assert 0 < len(runs_when_done) < len(lines)

    await yard.launch()
    async with strict_client(yard) as client:
        job = await ended(client, job)
        output = await results(client, job.output_file_id)
    assert (ids(output), job.error_file_id) == (ids(lines), None)
    assert [json.loads(result["response"]["body"]["body"])["tag"] for result in output] == list(
        range(1500)
    )
    assert runs_when_done.items() <= times_run(yard).items(), "a line that was done ran again"


async def test_two_servers_on_one_store_run_each_line_once(start, yard, tmp_path):
    store = {"path": str(tmp_path / "db")}
    client = await start("a", store=store)
    (tmp_path / "twin").mkdir()
    twin = Yard(tmp_path / "twin", yard.start_port + 10)
    yard.stack.push_async_callback(twin.close)
    await twin.start("a", store=store)
    lines = [line(n, "a", delay=0.02) for n in range(400)]
    job = await ended(client, await submit(client, lines))
    assert ids(await results(client, job.output_file_id)) == ids(lines)
    assert times_run(yard)
    assert times_run(twin)
    assert times_run(yard) + times_run(twin) == Counter(range(400))


async def test_a_result_from_a_worker_that_lost_its_claim_does_not_count(start, yard):
    client, latch = await start("a"), yard.latch()
    job = await submit(client, [line(0, "a", wait_for=latch.path)])
    await yard.event("request")
    late = stored_lines.LineResult(1, 1, "done", b"late\n")
    await yard.app.store.write(stored_lines.settle, "another", [late])
    latch.open()
    job = await ended(client, job)
    await yard.app.store.write(stored_lines.settle, None, [late])
    assert ids(await results(client, job.output_file_id)) == ["r0"]


async def test_joining_twice_at_once_takes_one_lock_and_clears_those_of_the_dead(tmp_path):
    (tmp_path / "db-worker-dead").touch()
    workers = Workers(tmp_path / "db")
    await asyncio.gather(*(asyncio.to_thread(workers.join) for _ in range(4)))
    assert [path.name for path in tmp_path.iterdir()] == [f"db-worker-{workers.me}"]
    assert workers.is_alive(workers.me)
    workers.leave()
    assert not workers.is_alive(workers.me)


async def test_a_line_that_kills_its_engine_fails_alone(start, yard):
    client = await start("a")
    lines = [line(0, "a", die="before", delay=0.1), *(line(n, "a", delay=0.3) for n in (1, 2, 3))]
    job = await ended(client, await submit(client, lines))
    assert ids(await results(client, job.error_file_id)) == ["r0"]


async def test_a_deeply_nested_extra_field_is_kept_or_refused_but_stops_nothing(start):
    client, statuses = await start("a"), set()
    for depth in (950, 975, 985, 990, 100_000):
        text = json.dumps(line(0, "a"))[:-1] + f', "deep": {"[" * depth}{"]" * depth}}}'
        statuses.add((await ended(client, await submit(client, text.encode()))).status)
    assert statuses == {"completed", "failed"}


async def test_a_job_that_must_wait_does_not_hold_up_one_that_need_not(start, yard):
    groups = {"aside": {"members": ["free"], "exclusive": False}}
    client = await start("chat", "blocked", "free", groups=groups, batches={"quietFor": 1000})
    await yard.echo("chat")
    await submit(client, [line(0, "blocked")])
    await yard.waiting(1)
    assert (await ended(client, await submit(client, [line(1, "free")]))).status == "completed"
    assert yard.starts() == ["chat", "free"]


async def test_a_job_keeps_within_its_keys_cap_without_being_refused(start, yard):
    client = await start("a", key="k", apiKeys=[{"key": "k", "admin": True, "maxInFlight": 1}])
    await ended(client, await submit(client, [line(n, "a") for n in range(8)]))
    yard.http.headers["x-api-key"] = "k"
    assert await yard.metric("requests_total") == 8


async def test_a_job_does_not_make_a_persons_two_models_take_turns(yard):
    models = {name: yard.fake(name, memory="1GiB") for name in ("a", "b", "job")}
    await yard.start(models=models, routing=budget(gpu0="2GiB"))
    async with strict_client(yard) as client:
        await submit(client, [line(n, "job", delay=0.1) for n in range(500)])
        await yard.event("request", "job")
        for model in "ab" * 5:
            await yard.echo(model)
    assert yard.starts() == ["job", "a", "b"]
