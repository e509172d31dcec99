"""Uploaded files, in chunks. An output file has only a row here: its lines are its job's."""

import secrets
import sqlite3
import time
from collections.abc import Mapping

from proxy.store.paging import Page, page_of

Row = sqlite3.Row
_ABANDONED_AFTER = 24 * 3600


def begin(db: sqlite3.Connection, owner: str) -> str:
    """Create a hidden file and give its id. It expires unless `publish` makes it visible."""
    file_id = f"file-{secrets.token_hex(12)}"
    now = int(time.time())
    db.execute(
        "INSERT INTO swapyard_files (id, owner, created_at, expires_at) VALUES (?, ?, ?, ?)",
        [file_id, owner, now, now + _ABANDONED_AFTER],
    )
    return file_id


def add_chunk(db: sqlite3.Connection, file_id: str, number: int, data: bytes) -> None:
    db.execute("INSERT INTO swapyard_chunks VALUES (?, ?, ?)", [file_id, number, data])


def publish(db: sqlite3.Connection, file_id: str, columns: Mapping[str, object]) -> Row:
    """Make a file visible, and give its row.

    `columns` holds its filename, purpose, bytes and lifetime, and an output file's job and outcome.
    """
    row: Row = db.execute(
        """UPDATE swapyard_files SET visible = 1, filename = :filename, purpose = :purpose,
        bytes = :bytes, expires_at = created_at + :lifetime, job = :job, outcome = :outcome
        WHERE id = :id RETURNING *""",
        {"job": None, "outcome": None, **columns, "id": file_id},
    ).fetchall()[0]
    return row


def get(db: sqlite3.Connection, file_id: str, owner: str | None) -> Row | None:
    """Find a visible file that belongs to `owner`, or to anyone if that is None."""
    row: Row | None = db.execute(
        "SELECT * FROM swapyard_files WHERE id = ? AND visible AND owner = coalesce(?, owner)",
        [file_id, owner],
    ).fetchone()
    return row


def listed(
    db: sqlite3.Connection, owner: str | None, purpose: str | None, page: Page
) -> list[Row] | None:
    """List a page of the visible files. An `owner` or a `purpose` of None matches every file."""
    condition = "visible AND purpose = coalesce(:purpose, purpose)"
    return page_of(db, "swapyard_files", owner, page, condition, purpose=purpose)


def chunk(db: sqlite3.Connection, file_id: str, number: int) -> bytes:
    """Read one chunk of an uploaded file. Past the file's end, it gives no bytes."""
    query = "SELECT data FROM swapyard_chunks WHERE file = ? AND number = ?"
    row = db.execute(query, [file_id, number]).fetchone()
    return bytes(row[0]) if row else b""


def delete(db: sqlite3.Connection, file_id: str) -> None:
    """Hide a file at once, and mark it as expired so that `sweep` frees its space."""
    db.execute(
        "UPDATE swapyard_files SET visible = 0, filename = NULL, expires_at = 0 WHERE id = ?",
        [file_id],
    )


def next_expired(db: sqlite3.Connection) -> Row | None:
    """Find a file that has expired, other than the input of a job that has yet to check it."""
    row: Row | None = db.execute(
        """SELECT * FROM swapyard_files WHERE expires_at <= ? AND id NOT IN
        (SELECT input_file_id FROM swapyard_jobs WHERE status = 'validating') LIMIT 1""",
        [time.time()],
    ).fetchone()
    return row


def sweep(db: sqlite3.Connection, file: Row) -> None:
    """Delete some of an expired file's content. Once none is left, it stops counting as expired.

    Its row stays, hidden, as a place in the list to page from.
    """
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
