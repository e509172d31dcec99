"""What each model's engine told of itself when it last ran."""

import sqlite3


def load_all(db: sqlite3.Connection) -> list[tuple[str, str, str]]:
    """Load each model's id, the fingerprint of its command and files, and its abilities as JSON."""
    return [tuple(row) for row in db.execute("SELECT * FROM swapyard_capabilities")]


def save(db: sqlite3.Connection, model: str, fingerprint: str, data: bytes) -> None:
    """Save a model's abilities, which are given as JSON, in place of any earlier ones."""
    row = (model, fingerprint, data.decode())
    db.execute("INSERT OR REPLACE INTO swapyard_capabilities VALUES (?, ?, ?)", row)
