import sqlite3
from contextlib import closing

import pytest

from proxy.store import migrations
from proxy.store.database import Database, StoreError
from tests.support.yard import posix_only, swapyard


def query(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


async def opened_once(path):
    database = Database(path)
    try:
        await database.open()
    finally:
        await database.close()


async def test_another_programs_tables_stay_intact(tmp_path):
    path = tmp_path / "db"
    for statement in (
        "CREATE TABLE activity (x)",
        "INSERT INTO activity VALUES (1)",
        "PRAGMA user_version = 7",
    ):
        query(path, statement)
    await opened_once(path)
    assert (query(path, "SELECT * FROM activity"), query(path, "PRAGMA user_version")) == (
        [(1,)],
        [(7,)],
    )


async def test_an_older_schema_is_migrated_with_its_data_or_not_at_all(tmp_path, monkeypatch):
    path, steps = tmp_path / "db", migrations.STEPS
    monkeypatch.setattr(migrations, "STEPS", steps[:1])
    await opened_once(path)
    query(path, "INSERT INTO swapyard_models VALUES ('a', 'f', 'null', 1)")
    monkeypatch.setattr(migrations, "STEPS", [*steps, "DELETE FROM swapyard_models; NONSENSE"])
    with pytest.raises(StoreError):
        await opened_once(path)
    monkeypatch.setattr(migrations, "STEPS", steps)
    await opened_once(path)
    assert query(path, "SELECT id FROM swapyard_models") == [("a",)]
    assert query(path, "SELECT max(version) FROM swapyard_schema") == [(len(steps),)]


async def test_a_newer_schema_or_a_foreign_file_is_refused_with_a_clear_message(yard):
    path = yard.folder / "db"
    yard.write("a", store={"path": str(path)})
    await opened_once(path)
    query(path, "INSERT INTO swapyard_schema VALUES (99)")
    assert "written by a newer swapyard (schema 99" in swapyard("--config", yard.config_file).stderr
    path.write_text("some other file " * 100)
    assert "is not a database" in swapyard("--config", yard.config_file).stderr
    assert path.read_text() == "some other file " * 100


@posix_only
async def test_the_default_store_is_private_and_named_for_the_address(yard):
    await yard.start("a")
    assert (yard.folder / "state/swapyard/127.0.0.1-0.db").stat().st_mode & 0o777 == 0o600


async def test_inference_works_without_a_usable_state_folder(yard):
    (yard.folder / "state").write_text("a file where the folder should be")
    await yard.start("a")
    await yard.echo("a")
    assert "until store.path is set" in yard.log
