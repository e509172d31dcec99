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
    """
    CREATE TABLE swapyard_files (
        seq INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        owner TEXT NOT NULL,
        visible INTEGER NOT NULL DEFAULT 0,
        filename TEXT,
        purpose TEXT,
        bytes INTEGER,
        created_at INTEGER NOT NULL,
        expires_at INTEGER,
        job INTEGER,
        outcome TEXT
    );
    CREATE INDEX swapyard_files_by_expiry ON swapyard_files (expires_at);
    CREATE TABLE swapyard_chunks (
        file TEXT NOT NULL,
        number INTEGER NOT NULL,
        data BLOB NOT NULL,
        PRIMARY KEY (file, number)
    );
    CREATE TABLE swapyard_jobs (
        seq INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        owner TEXT NOT NULL,
        status TEXT NOT NULL DEFAULT 'validating',
        checker TEXT,
        endpoint TEXT NOT NULL,
        input_file_id TEXT NOT NULL,
        output_file_id TEXT,
        error_file_id TEXT,
        output_lifetime INTEGER,
        completion_window TEXT NOT NULL,
        metadata TEXT NOT NULL,
        errors TEXT,
        created_at INTEGER NOT NULL,
        expires_at INTEGER NOT NULL,
        failed_at INTEGER,
        in_progress_at INTEGER,
        finalizing_at INTEGER,
        completed_at INTEGER,
        expired_at INTEGER,
        cancelling_at INTEGER,
        cancelled_at INTEGER,
        cut_short INTEGER NOT NULL DEFAULT 0,
        total INTEGER NOT NULL DEFAULT 0,
        done INTEGER NOT NULL DEFAULT 0,
        failed INTEGER NOT NULL DEFAULT 0,
        done_bytes INTEGER NOT NULL DEFAULT 0,
        failed_bytes INTEGER NOT NULL DEFAULT 0,
        prompt_tokens INTEGER NOT NULL DEFAULT 0,
        completion_tokens INTEGER NOT NULL DEFAULT 0,
        cached_tokens INTEGER NOT NULL DEFAULT 0
    );
    CREATE INDEX swapyard_jobs_by_status ON swapyard_jobs (status);
    CREATE TABLE swapyard_lines (
        job INTEGER NOT NULL,
        number INTEGER NOT NULL,
        id TEXT NOT NULL,
        custom_id TEXT NOT NULL,
        name TEXT NOT NULL,
        model TEXT NOT NULL,
        state TEXT NOT NULL DEFAULT 'pending',
        claim TEXT,
        attempts INTEGER NOT NULL DEFAULT 0,
        not_before REAL NOT NULL DEFAULT 0,
        extra BLOB NOT NULL,
        body BLOB NOT NULL,
        result BLOB,
        PRIMARY KEY (job, number),
        UNIQUE (job, custom_id)
    );
    CREATE INDEX swapyard_lines_to_run ON swapyard_lines (job, state, model, not_before, number)
    """,
    """
    CREATE TABLE swapyard_activity (
        seq INTEGER PRIMARY KEY,
        id INTEGER NOT NULL,
        time REAL NOT NULL,
        model TEXT NOT NULL,
        key TEXT NOT NULL,
        session TEXT NOT NULL,
        route TEXT NOT NULL,
        status INTEGER NOT NULL,
        prompt_tokens INTEGER NOT NULL,
        completion_tokens INTEGER NOT NULL,
        cached_tokens INTEGER NOT NULL,
        duration REAL NOT NULL,
        queue_wait REAL,
        first_token REAL,
        tokens_per_second REAL
    )
    """,
    """
    ALTER TABLE swapyard_jobs ADD COLUMN model TEXT;
    ALTER TABLE swapyard_jobs ADD COLUMN server TEXT;
    UPDATE swapyard_jobs SET model = (
        SELECT nullif(name, '') FROM swapyard_lines WHERE job = seq ORDER BY number LIMIT 1
    );
    UPDATE swapyard_files SET filename = NULL WHERE NOT visible;
    CREATE TABLE swapyard_keys (
        digest TEXT PRIMARY KEY,
        name TEXT NOT NULL,
        owner TEXT NOT NULL
    )
    """,
    """
    CREATE TABLE swapyard_learnt (
        model TEXT PRIMARY KEY,
        saved_at REAL NOT NULL,
        data TEXT NOT NULL
    )
    """,
    """
    ALTER TABLE swapyard_activity ADD COLUMN content_type TEXT NOT NULL DEFAULT '';
    ALTER TABLE swapyard_activity ADD COLUMN engine_prompt_per_second REAL;
    ALTER TABLE swapyard_activity ADD COLUMN engine_tokens_per_second REAL;
    ALTER TABLE swapyard_activity ADD COLUMN draft_tokens INTEGER;
    ALTER TABLE swapyard_activity ADD COLUMN accepted_draft_tokens INTEGER;
    ALTER TABLE swapyard_activity ADD COLUMN path TEXT NOT NULL DEFAULT '';
    CREATE TABLE swapyard_capabilities (
        model TEXT PRIMARY KEY,
        fingerprint TEXT NOT NULL,
        data TEXT NOT NULL
    )
    """,
    """
    ALTER TABLE swapyard_activity ADD COLUMN changes TEXT NOT NULL DEFAULT ''
    """,
]


class NewerSchemaError(Exception):
    """The store was written by a newer swapyard, whose schema this one does not know."""


def migrate(db: sqlite3.Connection) -> None:
    """Apply the steps that the store has not had yet.

    Call it inside a transaction, so that a step happens whole or not at all.
    """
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
