"""Who owns files and jobs. The store never holds a key itself, only its digest.

An owner goes by the digest of its first key. If that key is replaced by another of the same name,
the new one inherits the owner, and so its files and jobs.
"""

import sqlite3


def find(db: sqlite3.Connection, digest: str, name: str) -> tuple[str, bool]:
    """Find a key's owner, and tell whether the record is up to date for this digest and name.

    `name` is empty for a key without one. A new key of that sort owns itself, and needs no record.
    """
    query = """SELECT owner, digest = :digest AND name = :name FROM swapyard_keys
        WHERE digest = :digest OR name = nullif(:name, '')
        ORDER BY digest = :digest DESC, rowid DESC"""
    row = db.execute(query, {"digest": digest, "name": name}).fetchone()
    if row is None:
        return digest, not name
    owner, is_on_record = row
    return owner, bool(is_on_record)


def record(db: sqlite3.Connection, digest: str, name: str, owner: str) -> None:
    """Note that the key with this digest now has this name, and acts for `owner`."""
    query = "INSERT OR REPLACE INTO swapyard_keys (digest, name, owner) VALUES (?, ?, ?)"
    db.execute(query, [digest, name, owner])
