"""What was measured of each model when it last ran."""

import json
import sqlite3
from dataclasses import dataclass


@dataclass
class Measured:
    fingerprint: str
    """Of the command and weights that it was measured with."""
    memory: dict[str, float] | None = None
    load_time: float | None = None


def load_all(db: sqlite3.Connection) -> dict[str, Measured]:
    rows = db.execute("SELECT id, fingerprint, memory, load_time FROM swapyard_models")
    return {model: Measured(mark, json.loads(memory), load) for model, mark, memory, load in rows}


def save(db: sqlite3.Connection, model: str, measured: Measured) -> None:
    row = model, measured.fingerprint, json.dumps(measured.memory), measured.load_time
    db.execute("INSERT OR REPLACE INTO swapyard_models VALUES (?, ?, ?, ?)", row)
