"""The latest requests, without their bodies."""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple


class Entry(NamedTuple):
    id: int
    time: float
    """When it ended, in Unix time."""
    model: str
    key: str
    """The key's name."""
    session: str
    route: str
    status: int
    prompt_tokens: int
    completion_tokens: int
    cached_tokens: int
    duration: float
    queue_wait: float | None
    first_token: float | None
    tokens_per_second: float | None


_COLUMNS = ", ".join(Entry._fields)


def latest(db: sqlite3.Connection, count: int) -> list[Entry]:
    """Oldest first."""
    rows = db.execute(
        f"SELECT {_COLUMNS} FROM swapyard_activity ORDER BY seq DESC LIMIT ?", [count]
    )
    return [Entry(*row) for row in rows][::-1]


def add(db: sqlite3.Connection, entries: Iterable[Entry], keep: int) -> None:
    places = ", ".join("?" * len(Entry._fields))
    db.executemany(f"INSERT INTO swapyard_activity ({_COLUMNS}) VALUES ({places})", entries)
    db.execute(
        "DELETE FROM swapyard_activity WHERE seq <= (SELECT max(seq) FROM swapyard_activity) - ?",
        [keep],
    )
