"""A job's lines: pending -> running -> done or failed.

Every move is a compare-and-swap on the state and the claim. So however many processes run a line,
or die doing so, it gets one result.
"""

import sqlite3
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

Row = sqlite3.Row
_PIECE_BYTES = 2**20


class NewLine(NamedTuple):
    """One request of a job's input file, checked and ready to be stored."""

    number: int
    """This is its line number in the input file, from 1."""
    id: str
    custom_id: str
    name: str
    """It asks for the model of this name, once the profile and the default model are applied."""
    model: str
    """Its name stood for this model when it was checked. Lines run grouped by this."""
    body: bytes
    extra: bytes
    """This holds the input line's other fields, as a JSON object."""


class LineGroup(NamedTuple):
    """The lines of one job that are for one model."""

    job: int
    model: str


class LineResult(NamedTuple):
    """How one try at a line ended: as done, as failed, or as pending again."""

    job: int
    number: int
    state: str
    text: bytes = b""
    """This is the output line. It is empty for a line that goes back to pending."""
    tokens: tuple[int, int, int] = (0, 0, 0)
    """These count the prompt's, the completion's and the cached tokens."""
    attempts: int = 0
    not_before: float = 0
    """A line that goes back to pending is not claimed again before this Unix time."""


def add(db: sqlite3.Connection, job: int, lines: Sequence[NewLine]) -> dict[int, int] | None:
    """Add lines to a job that is being validated, except those that repeat a custom_id.

    It maps the number of each such line to that of the earlier one. It gives None if the job was
    cancelled.
    """
    query = "SELECT 1 FROM swapyard_jobs WHERE seq = ? AND status = 'validating'"
    if not db.execute(query, [job]).fetchone():
        return None
    repeats = {}
    added = 0
    for line in lines:
        try:
            db.execute(
                """INSERT INTO swapyard_lines (job, number, id, custom_id, name, model, body, extra)
                VALUES (?, ?, ?, ?, ?, ?, ?, ?)""",
                [job, *line],
            )
            added += 1
        except sqlite3.IntegrityError:
            query = "SELECT number FROM swapyard_lines WHERE job = ? AND custom_id = ?"
            repeats[line.number] = db.execute(query, [job, line.custom_id]).fetchone()[0]
    first_name = lines[0].name if lines else None
    db.execute(
        "UPDATE swapyard_jobs SET total = total + ?, model = coalesce(model, ?) WHERE seq = ?",
        [added, first_name, job],
    )
    return repeats


def pending_groups(db: sqlite3.Connection) -> list[LineGroup]:
    """List the groups that have pending lines, in all jobs that are in progress.

    It hops along the index from model to model, and so never reads all the lines.
    """
    running_jobs = db.execute(
        "SELECT seq FROM swapyard_jobs WHERE status = 'in_progress' ORDER BY seq"
    ).fetchall()
    next_model = (
        "SELECT min(model) FROM swapyard_lines WHERE job = ? AND state = 'pending' AND model > ?"
    )
    groups = []
    for (job,) in running_jobs:
        model = ""
        while model := db.execute(next_model, [job, model]).fetchone()[0]:
            groups.append(LineGroup(job, model))
    return groups


def claim(db: sqlite3.Connection, group: LineGroup, worker: str, count: int) -> list[Row]:
    """Mark up to `count` of a group's due lines as run by `worker`, and give them in order."""
    rows = db.execute(
        """UPDATE swapyard_lines SET state = 'running', claim = :worker WHERE rowid IN (
            SELECT rowid FROM swapyard_lines WHERE job = :job AND state = 'pending'
            AND model = :model AND not_before <= :now ORDER BY not_before, number LIMIT :count
        ) AND (SELECT status FROM swapyard_jobs WHERE seq = :job) = 'in_progress' RETURNING *""",
        {**group._asdict(), "worker": worker, "count": count, "now": time.time()},
    ).fetchall()
    return sorted(rows, key=lambda row: row["number"])


def settle(db: sqlite3.Connection, worker: str | None, results: Iterable[LineResult]) -> None:
    """Store the results of lines, and add those that are final to their jobs' totals.

    A result counts only while `worker` still has the claim. With None, the claim does not matter.
    """
    for result in results:
        values = result._asdict() | {"worker": worker, "size": len(result.text)}
        moved = db.execute(
            """UPDATE swapyard_lines SET state = :state, claim = NULL, result = :text,
            attempts = :attempts, not_before = :not_before, body = iif(:size, x'', body)
            WHERE job = :job AND number = :number AND state IN ('pending', 'running')
            AND (:worker IS NULL OR claim = :worker)""",
            values,
        )
        if moved.rowcount and result.text:
            db.execute(
                f"""UPDATE swapyard_jobs SET {result.state} = {result.state} + 1,
                {result.state}_bytes = {result.state}_bytes + ?, prompt_tokens = prompt_tokens + ?,
                completion_tokens = completion_tokens + ?, cached_tokens = cached_tokens + ?
                WHERE seq = ?""",
                [len(result.text), *result.tokens, result.job],
            )


def fail_some(db: sqlite3.Connection, job: int, result_of: Callable[[Row], LineResult]) -> None:
    """End some of a job's unfinished lines with `result_of`, and mark the job as cut short."""
    rows = db.execute(
        """SELECT job, number, id, custom_id, extra FROM swapyard_lines
        WHERE job = ? AND state IN ('pending', 'running') LIMIT 500""",
        [job],
    ).fetchall()
    settle(db, None, map(result_of, rows))
    db.execute("UPDATE swapyard_jobs SET cut_short = 1 WHERE seq = ?", [job])


def claimants(db: sqlite3.Connection, job: int) -> list[str]:
    """List the workers that have claimed any of a job's running lines."""
    query = "SELECT DISTINCT claim FROM swapyard_lines WHERE job = ? AND state = 'running'"
    return [row[0] for row in db.execute(query, [job])]


def release(db: sqlite3.Connection, job: int, worker: str) -> None:
    """Put the lines of a job that `worker` has claimed back to pending."""
    db.execute(
        """UPDATE swapyard_lines SET state = 'pending', claim = NULL
        WHERE job = ? AND state = 'running' AND claim = ?""",
        [job, worker],
    )


def results_after(db: sqlite3.Connection, job: int, state: str, number: int) -> tuple[bytes, int]:
    """Read the piece of an output file that follows line `number`, and its last line's number."""
    piece = bytearray()
    # The plus keeps SQLite on the index by number, which is in order already.
    query = """SELECT number, result FROM swapyard_lines
        WHERE job = ? AND number > ? AND +state = ? ORDER BY number"""
    for row in db.execute(query, [job, number, state]):
        number = row["number"]
        piece += row["result"]
        if len(piece) >= _PIECE_BYTES:
            break
    return bytes(piece), number
