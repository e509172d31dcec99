"""What was measured of each model when it last ran."""

import json
import sqlite3
from dataclasses import dataclass


@dataclass
class Measurement:
    """The bytes that a model took on each device, and the seconds that it took to load."""

    fingerprint: str
    """This identifies the command and the weights that it was measured with."""
    memory: dict[str, float] | None = None
    load_time: float | None = None


def load_all(db: sqlite3.Connection) -> dict[str, Measurement]:
    rows = db.execute("SELECT id, fingerprint, memory, load_time FROM swapyard_models")
    return {
        model: Measurement(fingerprint, json.loads(memory), load_time)
        for model, fingerprint, memory, load_time in rows
    }


def save(db: sqlite3.Connection, model: str, measured: Measurement) -> None:
    row = (model, measured.fingerprint, json.dumps(measured.memory), measured.load_time)
    db.execute("INSERT OR REPLACE INTO swapyard_models VALUES (?, ?, ?, ?)", row)
