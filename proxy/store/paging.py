"""Listing files or jobs a page at a time, where each page goes on `after` an id."""

import sqlite3
from typing import NamedTuple


class Page(NamedTuple):
    limit: int
    after: str | None = None
    newest_first: bool = True


def page_of(
    db: sqlite3.Connection,
    table: str,
    owner: str | None,
    page: Page,
    condition: str = "1",
    **values: object,
) -> list[sqlite3.Row] | None:
    """Select a page of the rows that meet `condition`, and belong to `owner` unless that is None.

    If more rows follow, it gives one beyond the limit. It gives None if `page.after` is unknown.
    `table` and `condition` go into the SQL, so all that a client sent must be bound in `values`.
    """
    values |= {"owner": owner, "after": page.after, "limit": page.limit + 1}
    source = f"FROM {table} WHERE owner = coalesce(:owner, owner)"
    if page.after:
        start = db.execute(f"SELECT seq {source} AND id = :after", values).fetchone()
        if start is None:
            return None
        comparison = "<" if page.newest_first else ">"
        condition += f" AND seq {comparison} {start['seq']}"
    order = "DESC" if page.newest_first else "ASC"
    query = f"SELECT * {source} AND {condition} ORDER BY seq {order} LIMIT :limit"
    return db.execute(query, values).fetchall()
