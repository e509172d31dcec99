"""The stored record of the latest requests, without their bodies."""

import sqlite3
from collections.abc import Sequence
from itertools import chain
from math import nan

import msgspec
from msgspec.structs import astuple, fields


class Entry(msgspec.Struct, gc=False):
    """One finished request, as the activity list shows it."""

    id: int
    time: float
    """The request ended at this Unix time."""
    model: str
    key: str
    """This is the API key's name, and never the key itself."""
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
    """This is the path that was asked of the engine, where the route does not tell that."""
    changes: str = ""
    """This says what was changed in the request, so that its engine could take it."""
    error: str = ""
    """The error's message may quote the request, so it is not saved."""


_SAVED_FIELDS = Entry.__struct_fields__[:-1]
_DEFAULTS = {field.name: field.default for field in fields(Entry)}
_ROWS_PER_STATEMENT = (64, 8, 1)
"""There are few sizes, as preparing a statement costs more than running it."""


def latest(db: sqlite3.Connection, count: int) -> list[Entry]:
    """Load the last `count` entries, the oldest first. A count of -1 loads them all.

    It names no columns, since `swapyard replay` may read a store that lacks the newer ones.
    """
    rows = db.execute("SELECT * FROM swapyard_activity ORDER BY seq DESC LIMIT ?", [count])
    entries = [Entry(*row[1 : len(_SAVED_FIELDS) + 1]) for row in rows]  # Column 0 is `seq`.
    entries.reverse()
    return entries


def count_so_far(db: sqlite3.Connection) -> int:
    """Count the entries that were saved, including the older ones that have since been dropped."""
    return int(db.execute("SELECT coalesce(max(seq), 0) FROM swapyard_activity").fetchone()[0])


def add(db: sqlite3.Connection, entries: Sequence[Entry], keep: int) -> None:
    """Save entries, and drop all but the last `keep`.

    A statement inserts many rows, since each one takes the interpreter's lock from the event loop.
    """
    columns = _columns_to_save(entries)
    if not columns:
        return
    rows = zip(*columns.values(), strict=True)
    values = list(chain.from_iterable(rows))
    names = ", ".join(columns)
    one_row = "(" + ", ".join(["?"] * len(columns)) + ")"
    start = 0
    for row_count in _ROWS_PER_STATEMENT:
        placeholders = ", ".join([one_row] * row_count)
        statement = f"INSERT INTO swapyard_activity ({names}) VALUES {placeholders}"
        value_count = row_count * len(columns)
        while start + value_count <= len(values):
            db.execute(statement, values[start : start + value_count])
            start += value_count
    db.execute(
        "DELETE FROM swapyard_activity WHERE seq <= (SELECT max(seq) FROM swapyard_activity) - ?",
        [keep],
    )


def _columns_to_save(entries: Sequence[Entry]) -> dict[str, Sequence[object]]:
    """Turn entries into columns by name, and leave out those that hold only their default."""
    all_columns = zip(*map(astuple, entries), strict=True)
    columns: dict[str, Sequence[object]] = {}
    for name, column in zip(_SAVED_FIELDS, all_columns, strict=False):
        first = column[0]
        if first == _DEFAULTS[name] and column.count(first) == len(column):
            continue
        if first is None:
            # sqlite3 is slow to bind None, and SQLite stores NaN as NULL.
            columns[name] = [nan if value is None else value for value in column]
        else:
            columns[name] = column
    return columns
