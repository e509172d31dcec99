"""A line fails only by its own fault, and the store keeps no more than it should."""

import asyncio
import os
import shutil
import sqlite3
from contextlib import closing

import openai
import pytest

from proxy.store import files
from schedulers import backoff
from tests.promises.test_stored import RELEASED
from tests.support.ggufs import write_gguf
from tests.support.jobs import ended, ids, line, results, strict_client, submit, when
from tests.support.yard import Yard, until


def counts(job):
    return job.status, job.request_counts.completed, job.request_counts.failed


@pytest.mark.parametrize("trouble", ["unreachable", "unavailable"])
async def test_a_job_pauses_while_its_peer_is_away_and_says_why(start, yard, trouble):
    away, port = yard.latch(), yard.start_port + 19
    away.open()
    if trouble == "unavailable":
        await yard.peer("--unavailable-if", away.path)
    client = await start(peers={"p": {"proxy": f"http://127.0.0.1:{port}", "models": ["m"]}})
    job = await submit(client, [line(n, "m") for n in range(12)])
    assert "p/m" in (await when(client, job, lambda found: found.paused)).paused
    await asyncio.sleep(2)  # Far longer than a line's attempts would last.
    os.remove(away.path)
    if trouble == "unreachable":
        await yard.peer()
    job = await ended(client, job)
    assert (counts(job), job.paused, job.model) == (("completed", 12, 0), None, "m")


async def test_a_line_that_a_peer_always_refuses_still_fails(start, yard):
    client = await start(
        peers={"p": {"proxy": f"http://127.0.0.1:{await yard.peer()}", "models": ["m"]}}
    )
    job = await ended(client, await submit(client, [line(0, "m"), line(1, "m", status=503)]))
    assert counts(job) == ("completed", 1, 1)


async def test_a_line_that_makes_its_engine_sick_fails_and_no_other_does(start, yard):
    client = await start("a", frozenTimeout=0.8, batches={"maxAttempts": 2})
    lines = [line(n, "a", sicken=n == 5) for n in range(20)]
    job = await ended(client, await submit(client, lines))
    assert ids(await results(client, job.error_file_id)) == ["r5"]


async def test_a_model_that_has_run_before_is_waited_for(start, yard, monkeypatch):
    monkeypatch.setattr(backoff, "FIRST_DELAY", 0.01)
    broken = yard.latch()
    client = await start(models={"a": yard.fake("a", "--fail-if", broken.path)})
    await yard.echo("a")
    await yard.http.get("/unload")
    broken.open()
    job = await submit(client, [line(n, "a") for n in range(8)])
    await until(lambda: len(yard.starts()) > 7)
    os.remove(broken.path)
    assert counts(await ended(client, job)) == ("completed", 8, 0)


@pytest.mark.parametrize("attempts", [1, 2])
async def test_adjacent_lines_that_crash_the_engine_fail_alone(start, yard, attempts):
    client = await start("a", batches={"maxAttempts": attempts})
    lines = [line(n, "a", die="before" if 2 <= n < 14 else None) for n in range(60)]
    job = await ended(client, await submit(client, lines))
    assert ids(await results(client, job.error_file_id)) == ids(lines[2:14])
    await yard.echo("a")


async def test_a_server_claims_only_what_it_can_serve(start, yard, tmp_path):
    store = {"path": str(tmp_path / "db")}
    client = await start("a", key="k", store=store, apiKeys=["k"])
    for n, settings in enumerate([{"apiKeys": ["k"]}, {"apiKeys": ["another"]}]):
        (tmp_path / str(n)).mkdir()
        twin = Yard(tmp_path / str(n), yard.start_port + 5 + n)
        yard.stack.push_async_callback(twin.close)
        await twin.start("ba"[n], store=store, **settings)
    job = await submit(client, [line(n, "a", delay=0.05) for n in range(100)])
    assert counts(await ended(client, job)) == ("completed", 100, 0)


async def test_a_job_waits_for_a_model_that_a_reload_took_away(start, yard):
    client, latch = await start("a", "b"), yard.latch()
    job = await submit(client, [line(n, "a", wait_for=latch.path) for n in range(10)])
    await yard.event("request")
    await yard.reload("b")
    latch.open()
    assert "not in the config" in (await when(client, job, lambda found: found.paused)).paused
    await yard.reload("a", "b")
    assert counts(await ended(client, job)) == ("completed", 10, 0)


async def test_a_named_key_keeps_its_jobs_and_files_through_a_new_secret_or_name(start, yard):
    def keys(secret, name):
        return {"apiKeys": ["admin", {"key": secret, "name": name}, {"key": "other"}]}

    old, latch = await start("a", key="old", **keys("old", "app")), yard.latch()
    job = await submit(old, [line(n, "a", wait_for=latch.path) for n in range(10)])
    await yard.event("request")
    yard.http.headers["x-api-key"] = "admin"
    await yard.reload("a", **keys("new", "app"))
    latch.open()
    async with strict_client(yard, "new") as new, strict_client(yard, "other") as other:
        assert counts(await ended(new, job)) == ("completed", 10, 0)
        await yard.reload("a", **keys("new", "renamed"))
        assert [len((await client.files.list()).data) for client in (new, other)] == [2, 0]


async def test_a_name_means_the_same_for_the_whole_job(start, yard):
    filters, latch = {"setParamsByID": {"b:high": {"x": 1}}}, yard.latch()
    settings = {
        "models": {"b": yard.fake("b", filters=filters)},
        "profiles": {"work": {"pins": {"a": "b:high"}}},
    }
    client = await start("a", **settings)
    await yard.http.put("/api/profiles/active", json={"name": "work"})
    job = await submit(client, [line(n, "a", wait_for=latch.path) for n in range(10)])
    await yard.event("request")
    await yard.close()
    latch.open()
    client = await start("a", **settings)
    answers = [
        r["response"]["body"]
        for r in await results(client, (await ended(client, job)).output_file_id)
    ]
    assert [(a["engine"], '"x":1' in a["body"]) for a in answers] == [("b", True)] * 10


def on_disk(store):
    return b"".join(file.read_bytes() for file in store.parent.glob(f"{store.name}*"))


@pytest.mark.parametrize("released", [False, True])
async def test_deleting_gives_the_space_back_and_removes_the_text(start, yard, released):
    store = yard.folder / "db"
    if released:
        shutil.copy(RELEASED / "store-3.db", store)
        with closing(sqlite3.connect(store)) as db, db:  # As the release deleted.
            db.execute("PRAGMA secure_delete = OFF")
            db.execute("UPDATE swapyard_jobs SET expires_at = 1 WHERE status = 'in_progress'")
            db.execute("INSERT INTO swapyard_chunks VALUES ('x', 0, ?)", [b"private" * 10**5])
            db.execute("DELETE FROM swapyard_chunks WHERE file = 'x'")
        assert b"private" in on_disk(store)
    client = await start("a", store={"path": str(store)})
    lines = [line(n, "a", text="private" * 10**4) for n in range(50)]
    job = await ended(client, await submit(client, lines))
    named = await client.files.create(file=("private.jsonl", b"x"), purpose="batch")
    assert len(on_disk(store)) > 5 * 10**6
    for file in (job.input_file_id, job.output_file_id, named.id):
        await client.files.delete(file)
    await until(lambda: len(data := on_disk(store)) < 300_000 and b"private" not in data)


async def test_a_full_store_refuses_and_pauses_and_loses_nothing(start, yard):
    client = await start("a", store={"maxSize": "1MB"})
    ballast = await client.files.create(file=bytes(500_000), purpose="batch")
    with pytest.raises(openai.InternalServerError, match=r"store\.maxSize"):
        await client.files.create(file=bytes(600_000), purpose="batch")
    await until(lambda: yard.app.store.read(lambda db: not files.next_expired(db)))
    refused = await ended(client, await submit(client, [line(0, "a", text="x" * 250_000)]))
    assert (refused.status, refused.errors.data[0].code) == ("failed", "store_full")
    await client.files.delete(refused.input_file_id)
    await until(lambda: yard.app.store.read(lambda db: not files.next_expired(db)))

    lines = [line(n, "a", answer_size=20_000) for n in range(30)]
    job = await submit(client, lines)
    assert "store.maxSize" in (await when(client, job, lambda found: found.paused)).paused
    await client.files.delete(ballast.id)
    assert counts(await ended(client, job)) == ("completed", 30, 0)
    assert len(yard.events("request")) == 30


@pytest.mark.parametrize(
    ("model", "trouble"), [("a", "500"), ("a", "503"), ("m", "404"), ("m", "500"), ("m", "hang up")]
)
async def test_no_line_fails_while_a_healthy_looking_target_fails_everyone(
    start, yard, model, trouble
):
    away = yard.latch()
    away.open()
    flags = "--unavailable-if", away.path, "--unavailable-as", trouble
    peers = {"p": {"proxy": f"http://127.0.0.1:{await yard.peer(*flags)}", "models": ["m"]}}
    client = await start(
        models={"a": yard.fake("a", *flags)}, peers=peers, batches={"maxAttempts": 1}
    )
    job = await submit(client, [line(n, model) for n in range(12)])
    await when(client, job, lambda found: found.paused)
    await asyncio.sleep(1.5)
    os.remove(away.path)
    assert counts(await ended(client, job)) == ("completed", 12, 0)


async def test_bad_lines_at_the_end_of_a_peers_job_fail_and_the_job_ends(start, yard):
    peers = {"p": {"proxy": f"http://127.0.0.1:{await yard.peer()}", "models": ["m"]}}
    client = await start(peers=peers, batches={"concurrency": 1})
    lines = [line(0, "m"), *(line(n, "m", status=502) for n in (1, 2, 3))]
    assert counts(await ended(client, await submit(client, lines))) == ("completed", 1, 3)
    assert [entry["tag"] for entry in yard.events("request")].count(3) == 4


async def test_a_job_waits_for_weights_that_were_there_before(start, yard):
    file = write_gguf(yard.folder / "a.gguf")
    client = await start(models={"a": yard.fake("a", "-m", file)})
    await yard.echo("a")
    await yard.http.get("/unload")
    moved = file.rename(yard.folder / "away")
    job = await submit(client, [line(n, "a") for n in range(5)])
    assert "does not exist" in (await when(client, job, lambda found: found.paused)).paused
    moved.rename(file)
    assert counts(await ended(client, job)) == ("completed", 5, 0)
