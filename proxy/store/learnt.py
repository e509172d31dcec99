"""What the scheduler has learnt of each model's traffic."""

import json
import sqlite3
from collections.abc import Mapping
from typing import Any

_FORGOTTEN_AFTER = 90 * 86400


def load_all(db: sqlite3.Connection) -> list[tuple[str, float, str]]:
    """Load each model's id, the Unix time at which it was saved, and its data as JSON."""
    rows = db.execute("SELECT * FROM swapyard_learnt")
    return [(model, saved_at, data) for model, saved_at, data in rows]


def save(db: sqlite3.Connection, by_model: Mapping[str, Any], now: float) -> None:
    """Save these models' data, and forget the models that have not been saved for a long time."""
    rows = [(model, now, json.dumps(data)) for model, data in by_model.items()]
    db.executemany("INSERT OR REPLACE INTO swapyard_learnt VALUES (?, ?, ?)", rows)
    db.execute("DELETE FROM swapyard_learnt WHERE saved_at < ?", [now - _FORGOTTEN_AFTER])
