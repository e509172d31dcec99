"""The latest requests, without their bodies."""

import sqlite3
from collections.abc import Sequence
from itertools import chain

import msgspec


class Entry(msgspec.Struct, gc=False):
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


_ROWS_AT_ONCE = 250
_COLUMNS = ", ".join(Entry.__struct_fields__)


def latest(db: sqlite3.Connection, count: int) -> list[Entry]:
    """Oldest first."""
    rows = db.execute(
        f"SELECT {_COLUMNS} FROM swapyard_activity ORDER BY seq DESC LIMIT ?", [count]
    )
    return [Entry(*row) for row in rows][::-1]


def add(db: sqlite3.Connection, entries: Sequence[Entry], keep: int) -> None:
    """Many rows to a statement: each statement takes the interpreter's lock from the loop anew."""
    row = f"({', '.join('?' * len(Entry.__struct_fields__))})"
    for start in range(0, len(entries), _ROWS_AT_ONCE):
        some = entries[start : start + _ROWS_AT_ONCE]
        statement = (
            f"INSERT INTO swapyard_activity ({_COLUMNS}) VALUES {', '.join([row] * len(some))}"
        )
        db.execute(statement, list(chain.from_iterable(map(msgspec.structs.astuple, some))))
    db.execute(
        "DELETE FROM swapyard_activity WHERE seq <= (SELECT max(seq) FROM swapyard_activity) - ?",
        [keep],
    )
