"""The latest requests, without their bodies."""

import sqlite3
from collections.abc import Sequence
from itertools import chain
from operator import attrgetter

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
    content_type: str = ""
    engine_prompt_per_second: float | None = None
    """This and the next three are the engine's own figures, if it tells them."""
    engine_tokens_per_second: float | None = None
    draft_tokens: int | None = None
    accepted_draft_tokens: int | None = None
    path: str = ""
    """At the engine, where its route does not tell that."""
    error: str = ""
    """It may quote the request, so it is not saved."""


_ROWS_AT_ONCE = 250
_SAVED = Entry.__struct_fields__[:-1]
_COLUMNS = ", ".join(_SAVED)


def latest(db: sqlite3.Connection, count: int) -> list[Entry]:
    """Oldest first. `swapyard replay` may read a store that has yet to get the newer columns."""
    rows = db.execute("SELECT * FROM swapyard_activity ORDER BY seq DESC LIMIT ?", [count])
    return [Entry(*row[1 : len(_SAVED) + 1]) for row in rows][::-1]


def count_so_far(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(seq), 0) FROM swapyard_activity").fetchone()[0])


def add(db: sqlite3.Connection, entries: Sequence[Entry], keep: int) -> None:
    """Many rows to a statement: each statement takes the interpreter's lock from the loop anew."""
    row = f"({', '.join('?' * len(_SAVED))})"
    for start in range(0, len(entries), _ROWS_AT_ONCE):
        some = entries[start : start + _ROWS_AT_ONCE]
        statement = (
            f"INSERT INTO swapyard_activity ({_COLUMNS}) VALUES {', '.join([row] * len(some))}"
        )
        db.execute(statement, list(chain.from_iterable(map(attrgetter(*_SAVED), some))))
    db.execute(
        "DELETE FROM swapyard_activity WHERE seq <= (SELECT max(seq) FROM swapyard_activity) - ?",
        [keep],
    )
