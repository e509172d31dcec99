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
    number: int
    """In the input file, from 1."""
    id: str
    custom_id: str
    name: str
    """Once the profile and the default model have spoken."""
    model: str
    """What its name stood for when it was checked. Lines run grouped by this."""
    body: bytes
    extra: bytes
    """The input line's other fields, as a JSON object."""


class Group(NamedTuple):
    job: int
    model: str


class Result(NamedTuple):
    job: int
    number: int
    state: str
    text: bytes = b""
    """The output line; or nothing, for a line that goes back to pending."""
    tokens: tuple[int, int, int] = (0, 0, 0)
    attempts: int = 0
    not_before: float = 0


def add(db: sqlite3.Connection, job: int, lines: Sequence[NewLine]) -> dict[int, int] | None:
    """For each repeated custom_id, its line and the earlier one. None if the job was cancelled."""
    if not db.execute(
        "SELECT 1 FROM swapyard_jobs WHERE seq = ? AND status = 'validating'", [job]
    ).fetchone():
        return None
    repeats, added = {}, 0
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
    db.execute(
        "UPDATE swapyard_jobs SET total = total + ?, model = coalesce(model, ?) WHERE seq = ?",
        [added, lines[0].name if lines else None, job],
    )
    return repeats


def pending_groups(db: sqlite3.Connection) -> list[Group]:
    """It hops along the index from model to model, and so never reads all the lines."""
    groups = []
    query = (
        "SELECT min(model) FROM swapyard_lines WHERE job = ? AND state = 'pending' AND model > ?"
    )
    for (job,) in db.execute(
        "SELECT seq FROM swapyard_jobs WHERE status = 'in_progress' ORDER BY seq"
    ).fetchall():
        model = ""
        while model := db.execute(query, [job, model]).fetchone()[0]:
            groups.append(Group(job, model))
    return groups


def claim(db: sqlite3.Connection, group: Group, worker: str, count: int) -> list[Row]:
    rows = db.execute(
        """UPDATE swapyard_lines SET state = 'running', claim = :worker WHERE rowid IN (
            SELECT rowid FROM swapyard_lines WHERE job = :job AND state = 'pending'
            AND model = :model AND not_before <= :now ORDER BY not_before, number LIMIT :count
        ) AND (SELECT status FROM swapyard_jobs WHERE seq = :job) = 'in_progress' RETURNING *""",
        {**group._asdict(), "worker": worker, "count": count, "now": time.time()},
    ).fetchall()
    return sorted(rows, key=lambda row: row["number"])


def settle(db: sqlite3.Connection, worker: str | None, results: Iterable[Result]) -> None:
    """A result counts only while `worker` still has the claim. None: whoever has it."""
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


def fail_some(db: sqlite3.Connection, job: int, result_of: Callable[[Row], Result]) -> None:
    """End some of the lines that have not finished."""
    rows = db.execute(
        """SELECT job, number, id, custom_id, extra FROM swapyard_lines
        WHERE job = ? AND state IN ('pending', 'running') LIMIT 500""",
        [job],
    ).fetchall()
    settle(db, None, map(result_of, rows))
    db.execute("UPDATE swapyard_jobs SET cut_short = 1 WHERE seq = ?", [job])


def claimants(db: sqlite3.Connection, job: int) -> list[str]:
    query = "SELECT DISTINCT claim FROM swapyard_lines WHERE job = ? AND state = 'running'"
    return [row[0] for row in db.execute(query, [job])]


def release(db: sqlite3.Connection, job: int, worker: str) -> None:
    db.execute(
        """UPDATE swapyard_lines SET state = 'pending', claim = NULL
        WHERE job = ? AND state = 'running' AND claim = ?""",
        [job, worker],
    )


def results_after(db: sqlite3.Connection, job: int, state: str, number: int) -> tuple[bytes, int]:
    """The next piece of an output file, and the line at which it ends."""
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
