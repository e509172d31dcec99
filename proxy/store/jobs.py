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
"""This maps each status to those from which a job may move to it."""


def create(db: sqlite3.Connection, columns: Mapping[str, object]) -> Row:
    """Add a job that has yet to be validated, and give its row. It expires after its `window`."""
    row: Row = db.execute(
        """INSERT INTO swapyard_jobs (id, owner, endpoint, input_file_id, completion_window,
            metadata, output_lifetime, created_at, expires_at, server, checker)
        VALUES (:id, :owner, :endpoint, :input_file_id, :completion_window,
            :metadata, :output_lifetime, :now, :now + :window, :server, :checker) RETURNING *""",
        {**columns, "id": f"batch_{secrets.token_hex(12)}", "now": int(time.time())},
    ).fetchall()[0]
    return row


def get(db: sqlite3.Connection, job_id: str, owner: str | None) -> Row | None:
    """Find a job that belongs to `owner`, or to anyone if that is None."""
    query = "SELECT * FROM swapyard_jobs WHERE id = ? AND owner = coalesce(?, owner)"
    row: Row | None = db.execute(query, [job_id, owner]).fetchone()
    return row


def listed(db: sqlite3.Connection, owner: str | None, page: Page) -> list[Row] | None:
    """List a page of the jobs that belong to `owner`, or to anyone if that is None."""
    return page_of(db, "swapyard_jobs", owner, page)


def unfinished(db: sqlite3.Connection) -> list[Row]:
    return db.execute(
        """SELECT * FROM swapyard_jobs
        WHERE status IN ('validating', 'in_progress', 'finalizing', 'cancelling') ORDER BY seq"""
    ).fetchall()


def move(db: sqlite3.Connection, job: int, status: str, errors: str | None = None) -> bool:
    """Move a job to `status` if its present status allows that, and tell whether it moved."""
    origins = COMES_FROM[status]
    placeholders = ", ".join(["?"] * len(origins))
    moved = db.execute(
        f"""UPDATE swapyard_jobs SET status = ?, {status}_at = ?, errors = ?
        WHERE seq = ? AND status IN ({placeholders})""",
        [status, int(time.time()), errors, job, *origins],
    )
    return moved.rowcount == 1


def claim_check(db: sqlite3.Connection, job: Row, worker: str) -> bool:
    """Take over the checking of a job's input from whoever had it, and start that afresh.

    It gives False if the job's status or checker has changed since the row `job` was read.
    """
    claimed = db.execute(
        """UPDATE swapyard_jobs SET checker = ?, total = 0
        WHERE seq = ? AND status = 'validating' AND checker IS ?""",
        [worker, job["seq"], job["checker"]],
    )
    if claimed.rowcount:
        db.execute("DELETE FROM swapyard_lines WHERE job = ?", [job["seq"]])
    return claimed.rowcount == 1


def reject(db: sqlite3.Connection, job: int, errors: str) -> None:
    """Fail a job whose input did not pass validation, and drop the lines that it has so far."""
    if move(db, job, "failed", errors):
        db.execute("DELETE FROM swapyard_lines WHERE job = ?", [job])
        db.execute("UPDATE swapyard_jobs SET total = 0 WHERE seq = ?", [job])


def close(db: sqlite3.Connection, job_id: str, status: str) -> None:
    """Move a job to its final status, and publish its results. Every line must have one by now."""
    job = get(db, job_id, None)
    if job is None or not move(db, job["seq"], status):
        return
    if job["done_bytes"]:
        _publish_results(db, job, outcome="done", role="output")
    if job["failed_bytes"]:
        _publish_results(db, job, outcome="failed", role="error")


def _publish_results(db: sqlite3.Connection, job: Row, *, outcome: str, role: str) -> None:
    """Create a job's output file or its error file, which shows the lines with that outcome."""
    file_id = files.begin(db, job["owner"])
    columns = {
        "filename": f"{job['id']}_{role}.jsonl",
        "purpose": "batch_output",
        "bytes": job[f"{outcome}_bytes"],
        "lifetime": job["output_lifetime"],
        "job": job["seq"],
        "outcome": outcome,
    }
    files.publish(db, file_id, columns)
    db.execute(f"UPDATE swapyard_jobs SET {role}_file_id = ? WHERE id = ?", [file_id, job["id"]])
