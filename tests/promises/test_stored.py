"""What users stored with a release opens whole.

Commit 67c373a wrote `store-3.db`, and `store-3.json` has what its API showed of that store. It was
killed in the middle of the last job, with some lines done, some running and some pending.
Commit baa8a61 wrote `store-6.db` and `store-6.json` in the same way.
Before that it had served `b` and then `a` six times, with a pause between the two.
"""

import json
import shutil
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.promises.setting import MODEL_A, RELEASED, lay_out
from tests.support.commands import in_process
from tests.support.jobs import ended, ids, results, strict_client
from tests.support.yard import budget

PROMPTS = "cache/swapyard/prompts/127.0.0.1-0/ca978112ca1bbdca/9602109d4ba28989/0"
SETTINGS = {
    "models": {"a": MODEL_A},
    "store": {"path": "store.db"},
    "apiKeys": ["admin", {"key": "owner", "name": "editor"}, {"key": "other"}],
}
SETTINGS_6 = SETTINGS | {
    "models": {"a": MODEL_A, "b": {"cmd": "./engine --name b --port ${PORT}"}},
    "routing": {"scheduler": {"use": "adaptive"}},
}


@pytest.fixture
def home(yard, monkeypatch):
    if sys.platform == "win32":
        pytest.skip("those stores go by an engine that is a POSIX script")
    lay_out(yard.folder, yard.command("a", port="0"), monkeypatch)
    yard.write(**SETTINGS)


@pytest.fixture
def quiet_store(yard, home):
    """This is the store of schema 6, less the job that would load a model."""
    shutil.copy(RELEASED / "store-6.db", "store.db")
    query("DELETE FROM swapyard_jobs WHERE status = 'in_progress'")
    query("UPDATE swapyard_learnt SET saved_at = ?", time.time())  # Or it would be forgotten.
    yard.write(**SETTINGS_6)


def query(statement, *values):
    with closing(sqlite3.connect("store.db")) as db, db:
        return db.execute(statement, values).fetchall()


async def launch_as(yard, key):
    await yard.launch()
    yard.http.headers["x-api-key"] = key


def holds(found, wanted):
    """Whether all that was shown is still shown. There may be more fields by now."""
    if isinstance(wanted, dict):
        return all(name in found and holds(found[name], item) for name, item in wanted.items())
    if isinstance(wanted, list):
        return len(found) == len(wanted) and all(map(holds, found, wanted))
    return found == wanted


@pytest.mark.parametrize(("schema", "settings"), [(3, SETTINGS), (6, SETTINGS_6)], ids=["3", "6"])
async def test_a_released_store_opens_whole_and_its_job_goes_on(yard, home, schema, settings):
    yard.write(**settings)
    shutil.copy(RELEASED / f"store-{schema}.db", "store.db")
    shown = json.loads((RELEASED / f"store-{schema}.json").read_text())
    with closing(sqlite3.connect("store.db")) as db, db:  # Or it would have expired by now.
        db.execute(
            "UPDATE swapyard_jobs SET expires_at = ? WHERE status = 'in_progress'",
            [int(time.time()) + 3600],
        )
    await launch_as(yard, "admin")
    for path, wanted in shown["answers"].items():
        response = await yard.http.get(path)
        assert holds(response.text if path.endswith("content") else response.json(), wanted), path

    Path("hold").touch()
    async with strict_client(yard, "owner") as owner, strict_client(yard, "other") as other:
        job = await ended(owner, await owner.batches.retrieve(shown["unfinished"]))
        assert ids(await results(owner, job.output_file_id)) == [f"r{n}" for n in range(12)]
        assert (await other.batches.list()).data == []
    ran = [entry["tag"] for entry in yard.events("request") if entry["tag"] is not None]
    assert sorted(ran) == list(range(3, 12))


async def test_what_a_release_measured_of_a_model_is_still_known(yard, home):
    shutil.copy(RELEASED / "store-3.db", "store.db")
    with closing(sqlite3.connect("store.db")) as db, db:  # So that nothing loads it anew.
        db.execute("DELETE FROM swapyard_jobs WHERE status = 'in_progress'")
        (load_time,) = db.execute("SELECT load_time FROM swapyard_models").fetchone()
    await yard.launch()
    state = (await yard.http.get("/api/state", headers={"x-api-key": "admin"})).json()
    assert state["models"][0]["load_time"] == load_time > 0


async def test_released_load_times_and_memory_are_still_known(yard, quiet_store):
    measured = query("SELECT id, load_time, memory FROM swapyard_models ORDER BY id")
    await launch_as(yard, "admin")
    shown = (await yard.http.get("/api/state")).json()["models"]
    assert [(m["id"], m["load_time"]) for m in shown] == [row[:2] for row in measured]

    yard.write(**SETTINGS_6 | {"routing": budget(ram="1GB")})
    planned = json.loads(in_process("plan", yard.config_file, "--json").stdout)["models"]
    for model, _, memory in measured:
        assert planned[model]["source"] == "measured"
        assert planned[model]["memory"] == json.loads(memory)


async def test_what_an_engine_told_a_release_is_still_known(yard, quiet_store):
    await launch_as(yard, "admin")
    model = (await yard.http.get("/v1/models/a")).json()
    assert model["context_length"] == 1234
    assert model["capabilities"] == {"vision": True, "function_calling": True}
    assert yard.starts() == []


async def test_a_named_key_with_a_new_secret_keeps_its_released_jobs(yard, quiet_store):
    yard.write(**SETTINGS_6 | {"apiKeys": [{"key": "renewed", "name": "editor"}]})
    jobs = query("SELECT id FROM swapyard_jobs ORDER BY seq DESC")
    await launch_as(yard, "renewed")
    listed = (await yard.http.get("/v1/batches")).json()["data"]
    assert [(job["id"],) for job in listed] == jobs != []


async def test_the_model_that_a_release_saw_come_next_is_loaded_ahead(yard, quiet_store):
    await launch_as(yard, "admin")
    await yard.echo("b")
    await yard.reaches({"a": "ready"})
    assert await yard.metric("guesses_total", model="a") == 1


async def test_all_that_a_release_learnt_is_saved_again(yard, quiet_store):
    before = query("SELECT saved_at, data FROM swapyard_learnt ORDER BY model")
    await yard.launch()
    yard.interrupt()
    assert await yard.exit_code() == 0
    after = query("SELECT saved_at, data FROM swapyard_learnt ORDER BY model")
    assert len(before) == 2
    for (then, old), (now, new) in zip(before, after, strict=True):
        assert now > then
        assert holds(json.loads(new) | {"age": None}, json.loads(old) | {"age": None})


async def test_a_released_prompt_cache_is_found_and_restored(yard, home):
    Path(PROMPTS).mkdir(parents=True)
    Path(PROMPTS, "1.bin").write_bytes(b"tokens")
    await yard.launch()
    await yard.echo("a", headers={"x-api-key": "admin"})
    assert "/slots/1" in [entry["path"] for entry in yard.events("request")]
    assert Path(PROMPTS, "1.bin").read_bytes() == b"tokens"
