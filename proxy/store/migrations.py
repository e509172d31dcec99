"""The schema, as the steps that build it. A released step never changes; a change is a new step.

Every name begins with `swapyard_`, and SQLite's own `user_version` is left alone, since the file
may hold another program's tables.
"""

import sqlite3

STEPS = [
    """
    CREATE TABLE swapyard_models (
        id TEXT PRIMARY KEY,
        fingerprint TEXT NOT NULL,
        memory TEXT,
        load_time REAL
    )
    """,
]


class NewerSchemaError(Exception):
    pass


def migrate(db: sqlite3.Connection) -> None:
    """Runs inside a transaction, so a step happens whole or not at all."""
    db.execute("CREATE TABLE IF NOT EXISTS swapyard_schema (version INTEGER NOT NULL)")
    (version,) = db.execute("SELECT coalesce(max(version), 0) FROM swapyard_schema").fetchone()
    if version > len(STEPS):
        raise NewerSchemaError(
            f"it was written by a newer swapyard (schema {version}; this one knows {len(STEPS)}). "
            "Upgrade swapyard, or set store.path to another file"
        )
    for number, step in enumerate(STEPS[version:], version + 1):
        for statement in step.split(";"):
            db.execute(statement)
        db.execute("INSERT INTO swapyard_schema VALUES (?)", [number])
