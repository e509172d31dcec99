"""The latest requests, without their bodies."""

import sqlite3
from collections.abc import Iterator, Sequence
from itertools import chain
from math import nan

import msgspec
from msgspec.structs import astuple, fields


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


_SAVED = Entry.__struct_fields__[:-1]
_DEFAULTS = {field.name: field.default for field in fields(Entry)}
_ROWS_AT_ONCE = (64, 8, 1)
"""Few sizes, as preparing a statement costs more than running it."""


def latest(db: sqlite3.Connection, count: int) -> list[Entry]:
    """Oldest first. `swapyard replay` may read a store that has yet to get the newer columns."""
    rows = db.execute("SELECT * FROM swapyard_activity ORDER BY seq DESC LIMIT ?", [count])
    return [Entry(*row[1 : len(_SAVED) + 1]) for row in rows][::-1]


def count_so_far(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(seq), 0) FROM swapyard_activity").fetchone()[0])


def add(db: sqlite3.Connection, entries: Sequence[Entry], keep: int) -> None:
    """Many rows to a statement: each statement takes the interpreter's lock from the loop anew."""
    if not (columns := dict(_columns(entries))):
        return
    values, start = list(chain.from_iterable(zip(*columns.values(), strict=True))), 0
    for count in _ROWS_AT_ONCE:
        rows = ", ".join([f"({', '.join('?' * len(columns))})"] * count)
        statement = f"INSERT INTO swapyard_activity ({', '.join(columns)}) VALUES {rows}"
        while (end := start + count * len(columns)) <= len(values):
            db.execute(statement, values[start:end])
            start = end
    db.execute(
        "DELETE FROM swapyard_activity WHERE seq <= (SELECT max(seq) FROM swapyard_activity) - ?",
        [keep],
    )


def _columns(entries: Sequence[Entry]) -> Iterator[tuple[str, Sequence[object]]]:
    """Less those that hold only their default."""
    for name, column in zip(_SAVED, zip(*map(astuple, entries), strict=True), strict=False):
        if column[0] == _DEFAULTS[name] and column.count(column[0]) == len(column):
            continue
        # sqlite3 is slow to bind None, and SQLite stores NaN as NULL.
        may_lack = column[0] is None
        yield name, [nan if value is None else value for value in column] if may_lack else column
