"""Uploaded files, in chunks. An output file has only a row here: its lines are its job's."""

import secrets
import sqlite3
import time
from collections.abc import Mapping

from proxy.store.paging import Page, page_of

Row = sqlite3.Row
_ABANDONED_AFTER = 24 * 3600


def begin(db: sqlite3.Connection, owner: str) -> str:
    """A file that nobody sees until `publish`, and that expires if that never comes."""
    file_id, now = f"file-{secrets.token_hex(12)}", int(time.time())
    db.execute(
        "INSERT INTO swapyard_files (id, owner, created_at, expires_at) VALUES (?, ?, ?, ?)",
        [file_id, owner, now, now + _ABANDONED_AFTER],
    )
    return file_id


def add_chunk(db: sqlite3.Connection, file_id: str, number: int, data: bytes) -> None:
    db.execute("INSERT INTO swapyard_chunks VALUES (?, ?, ?)", [file_id, number, data])


def publish(db: sqlite3.Connection, file_id: str, facts: Mapping[str, object]) -> Row:
    row: Row = db.execute(
        """UPDATE swapyard_files SET visible = 1, filename = :filename, purpose = :purpose,
        bytes = :bytes, expires_at = created_at + :lifetime, job = :job, outcome = :outcome
        WHERE id = :id RETURNING *""",
        {"job": None, "outcome": None, **facts, "id": file_id},
    ).fetchall()[0]
    return row


def get(db: sqlite3.Connection, file_id: str, owner: str | None) -> Row | None:
    """With `owner` None, anyone's."""
    row: Row | None = db.execute(
        "SELECT * FROM swapyard_files WHERE id = ? AND visible AND owner = coalesce(?, owner)",
        [file_id, owner],
    ).fetchone()
    return row


def listed(
    db: sqlite3.Connection, owner: str | None, purpose: str | None, page: Page
) -> list[Row] | None:
    condition = "visible AND purpose = coalesce(:purpose, purpose)"
    return page_of(db, "swapyard_files", owner, page, condition, purpose=purpose)


def chunk(db: sqlite3.Connection, file_id: str, number: int) -> bytes:
    """Empty past the end."""
    query = "SELECT data FROM swapyard_chunks WHERE file = ? AND number = ?"
    row = db.execute(query, [file_id, number]).fetchone()
    return bytes(row[0]) if row else b""


def delete(db: sqlite3.Connection, file_id: str) -> None:
    """It is gone at once; `sweep` frees its space."""
    db.execute(
        "UPDATE swapyard_files SET visible = 0, filename = NULL, expires_at = 0 WHERE id = ?",
        [file_id],
    )


def next_expired(db: sqlite3.Connection) -> Row | None:
    """One that a job has yet to check stays until then."""
    row: Row | None = db.execute(
        """SELECT * FROM swapyard_files WHERE expires_at <= ? AND id NOT IN
        (SELECT input_file_id FROM swapyard_jobs WHERE status = 'validating') LIMIT 1""",
        [time.time()],
    ).fetchone()
    return row


def sweep(db: sqlite3.Connection, file: Row) -> None:
    """Free some of an expired file. Its row stays, hidden, as a place in the list to page from."""
    delete(db, file["id"])
    chunks = db.execute(
        """DELETE FROM swapyard_chunks WHERE rowid IN
        (SELECT rowid FROM swapyard_chunks WHERE file = ? LIMIT 64)""",
        [file["id"]],
    )
    lines = db.execute(
        """DELETE FROM swapyard_lines WHERE rowid IN
        (SELECT rowid FROM swapyard_lines WHERE job = ? AND state = ? LIMIT 1000)""",
        [file["job"], file["outcome"]],
    )
    if not chunks.rowcount and not lines.rowcount:
        db.execute("UPDATE swapyard_files SET expires_at = NULL WHERE id = ?", [file["id"]])
