"""What users stored with a release opens whole.

Commit 67c373a wrote `store-3.db`, and `store-3.json` has what its API showed of that store. It was
killed in the middle of the last job, with some lines done, some running and some pending.
"""

import json
import os
import shutil
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.jobs import ended, ids, results, strict_client

RELEASED = Path(__file__).with_name("released")
PROMPTS = "cache/swapyard/prompts/127.0.0.1-0/ca978112ca1bbdca/9602109d4ba28989/0"
SETTINGS = {
    "models": {
        "a": {
            "cmd": "./engine -m a.gguf --slot-save-path ${CACHE_DIR} --port ${PORT}",
            "promptCache": True,
        }
    },
    "store": {"path": "store.db"},
    "apiKeys": ["admin", {"key": "owner", "name": "editor"}, {"key": "other"}],
}


@pytest.fixture
def home(yard, monkeypatch):
    """What is stored of a model goes by its command and its files' sizes and times."""
    if sys.platform == "win32":
        pytest.skip("that release did not run on Windows")
    monkeypatch.chdir(yard.folder)
    monkeypatch.setenv("ENGINE", yard.command("a", port="0"))
    Path("engine").write_text('#!/bin/sh\neval exec "$ENGINE" \'"$@"\'\n')
    Path("a.gguf").write_bytes(b"GGUF\x03" + bytes(19))
    for name in ("engine", "a.gguf"):
        os.chmod(name, 0o755)
        os.utime(name, (10**9, 10**9))
    yard.write(**SETTINGS)


def holds(found, wanted):
    """Whether all that was shown is still shown. There may be more fields by now."""
    if isinstance(wanted, dict):
        return all(name in found and holds(found[name], item) for name, item in wanted.items())
    if isinstance(wanted, list):
        return len(found) == len(wanted) and all(map(holds, found, wanted))
    return found == wanted


async def test_a_released_store_opens_whole_and_its_job_goes_on(yard, home):
    shutil.copy(RELEASED / "store-3.db", "store.db")
    shown = json.loads((RELEASED / "store-3.json").read_text())
    with closing(sqlite3.connect("store.db")) as db, db:  # Or it would have expired by now.
        db.execute(
            "UPDATE swapyard_jobs SET expires_at = ? WHERE status = 'in_progress'",
            [int(time.time()) + 3600],
        )
    await yard.launch()
    yard.http.headers["x-api-key"] = "admin"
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


async def test_a_released_prompt_cache_is_found_and_restored(yard, home):
    Path(PROMPTS).mkdir(parents=True)
    Path(PROMPTS, "1.bin").write_bytes(b"tokens")
    await yard.launch()
    await yard.echo("a", headers={"x-api-key": "admin"})
    assert "/slots/1" in [entry["path"] for entry in yard.events("request")]
    assert Path(PROMPTS, "1.bin").read_bytes() == b"tokens"
