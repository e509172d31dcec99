"""What the scheduler has learnt of each model's traffic."""

import json
import sqlite3
from collections.abc import Mapping
from typing import Any

_FORGOTTEN_AFTER = 90 * 86400


def load_all(db: sqlite3.Connection) -> list[tuple[str, float, str]]:
    """Each model, the Unix time at which it was saved, and its data as JSON."""
    return [(model, at, data) for model, at, data in db.execute("SELECT * FROM swapyard_learnt")]


def save(db: sqlite3.Connection, by_model: Mapping[str, Any], now: float) -> None:
    rows = [(model, now, json.dumps(data)) for model, data in by_model.items()]
    db.executemany("INSERT OR REPLACE INTO swapyard_learnt VALUES (?, ?, ?)", rows)
    db.execute("DELETE FROM swapyard_learnt WHERE saved_at < ?", [now - _FORGOTTEN_AFTER])
