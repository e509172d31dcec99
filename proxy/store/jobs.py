"""Batch jobs. Each move names the states that it may come from, so only one process makes it.

    validating -> in_progress -> finalizing -> completed
        |    \\         |     \\
      failed  +-> cancelling  +-> expired
                       |
                   cancelled
"""

import secrets
import sqlite3
import time
from collections.abc import Mapping

from proxy.store import files
from proxy.store.paging import Page, page_of

Row = sqlite3.Row

COMES_FROM = {
    "failed": ["validating"],
    "in_progress": ["validating"],
    "finalizing": ["in_progress"],
    "completed": ["finalizing"],
    "expired": ["in_progress"],
    "cancelling": ["validating", "in_progress"],
    "cancelled": ["cancelling"],
}


def create(db: sqlite3.Connection, facts: Mapping[str, object]) -> Row:
    row: Row = db.execute(
        """INSERT INTO swapyard_jobs (id, owner, endpoint, input_file_id, completion_window,
            metadata, output_lifetime, created_at, expires_at, server, checker)
        VALUES (:id, :owner, :endpoint, :input_file_id, :completion_window,
            :metadata, :output_lifetime, :now, :now + :window, :server, :checker) RETURNING *""",
        {**facts, "id": f"batch_{secrets.token_hex(12)}", "now": int(time.time())},
    ).fetchall()[0]
    return row


def get(db: sqlite3.Connection, job_id: str, owner: str | None) -> Row | None:
    """With `owner` None, anyone's."""
    query = "SELECT * FROM swapyard_jobs WHERE id = ? AND owner = coalesce(?, owner)"
    row: Row | None = db.execute(query, [job_id, owner]).fetchone()
    return row


def listed(db: sqlite3.Connection, owner: str | None, page: Page) -> list[Row] | None:
    return page_of(db, "swapyard_jobs", owner, page)


def unfinished(db: sqlite3.Connection) -> list[Row]:
    return db.execute(
        """SELECT * FROM swapyard_jobs
        WHERE status IN ('validating', 'in_progress', 'finalizing', 'cancelling') ORDER BY seq"""
    ).fetchall()


def move(db: sqlite3.Connection, job: int, status: str, errors: str | None = None) -> bool:
    origins = COMES_FROM[status]
    moved = db.execute(
        f"""UPDATE swapyard_jobs SET status = ?, {status}_at = ?, errors = ?
        WHERE seq = ? AND status IN ({", ".join("?" * len(origins))})""",
        [status, int(time.time()), errors, job, *origins],
    )
    return moved.rowcount == 1


def claim_check(db: sqlite3.Connection, job: Row, worker: str) -> bool:
    """Take over the checking of a job's input from whoever had it, and start that afresh."""
    claimed = db.execute(
        """UPDATE swapyard_jobs SET checker = ?, total = 0
        WHERE seq = ? AND status = 'validating' AND checker IS ?""",
        [worker, job["seq"], job["checker"]],
    )
    if claimed.rowcount:
        db.execute("DELETE FROM swapyard_lines WHERE job = ?", [job["seq"]])
    return claimed.rowcount == 1


def reject(db: sqlite3.Connection, job: int, errors: str) -> None:
    if move(db, job, "failed", errors):
        db.execute("DELETE FROM swapyard_lines WHERE job = ?", [job])
        db.execute("UPDATE swapyard_jobs SET total = 0 WHERE seq = ?", [job])


def close(db: sqlite3.Connection, job_id: str, status: str) -> None:
    """Once every line has its result: the last move, and the files that show them."""
    job = get(db, job_id, None)
    if not (job and move(db, job["seq"], status)):
        return
    for outcome, kind, size in (
        ("done", "output", job["done_bytes"]),
        ("failed", "error", job["failed_bytes"]),
    ):
        if size:
            file_id = files.begin(db, job["owner"])
            facts = {"filename": f"{job_id}_{kind}.jsonl", "purpose": "batch_output", "bytes": size}
            facts |= {"lifetime": job["output_lifetime"], "job": job["seq"], "outcome": outcome}
            files.publish(db, file_id, facts)
            db.execute(
                f"UPDATE swapyard_jobs SET {kind}_file_id = ? WHERE id = ?", [file_id, job_id]
            )
