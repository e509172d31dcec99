"""Who owns files and jobs. The store never holds a key itself, only its digest.

An owner goes by the digest of its first secret. A later secret under the same name inherits that.
"""

import sqlite3


def find(db: sqlite3.Connection, digest: str, name: str) -> tuple[str, bool]:
    """The owner, and whether it is on record like this. `name` is empty for a key without one."""
    query = """SELECT owner, digest = :digest AND name = :name FROM swapyard_keys
        WHERE digest = :digest OR name = nullif(:name, '')
        ORDER BY digest = :digest DESC, rowid DESC"""
    row = db.execute(query, {"digest": digest, "name": name}).fetchone()
    return (row[0], bool(row[1])) if row else (digest, not name)


def record(db: sqlite3.Connection, digest: str, name: str, owner: str) -> None:
    db.execute("INSERT OR REPLACE INTO swapyard_keys VALUES (?, ?, ?)", [digest, name, owner])
