"""Lists that go on `after` an id."""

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
    """One row more than the limit, if there is more. None if `after` is unknown.

    `table` and `condition` are ours; all that a client sent is bound.
    """
    values |= {"owner": owner, "after": page.after, "limit": page.limit + 1}
    source = f"FROM {table} WHERE owner = coalesce(:owner, owner)"
    if page.after:
        if not (start := db.execute(f"SELECT seq {source} AND id = :after", values).fetchone()):
            return None
        condition += f" AND seq {'<' if page.newest_first else '>'} {start['seq']}"
    order = "DESC" if page.newest_first else "ASC"
    query = f"SELECT * {source} AND {condition} ORDER BY seq {order} LIMIT :limit"
    return db.execute(query, values).fetchall()
