"""Requests to replay, from a CSV file or from a server's store."""

import csv
import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from proxy.config import Config
from proxy.config.encoding import encoding_of
from proxy.config.names import no_such_model
from proxy.config.problems import fatal
from proxy.config.tree import Place
from proxy.store import activity
from proxy.store.database import peek

COLUMNS = ("time", "model", "seconds", "client")
_OTHER_TIMES = ("%m/%d/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M:%S")


class Arrival(NamedTuple):
    time: float
    model: str
    seconds: float
    client: str = ""


def from_store(store: Path, config: Config) -> list[Arrival]:
    """Those requests that reached a model which the config still has."""
    return sorted(
        Arrival(e.time - e.duration, e.model, e.duration - e.queue_wait, e.key)
        for e in peek(store, lambda db: activity.latest(db, -1)) or ()
        if e.model in config.models and e.queue_wait is not None
    )


def from_csv(file: Path, config: Config) -> list[Arrival]:
    """Raises `ConfigError` for the first bad row. Peers' requests are left out."""
    arrivals, columns = [], list(COLUMNS)
    for count, (line, cells) in enumerate(_rows(file)):
        try:
            if count == 0 and "model" in (names := [cell.lower() for cell in cells]):
                columns = names
                if missing := [name for name in COLUMNS[:3] if name not in names]:
                    raise ValueError(f'there is no column "{missing[0]}"')
            elif arrival := _arrival(cells, columns, config):
                arrivals.append(arrival)
        except ValueError as error:
            raise fatal(Place(str(file), line), str(error)) from None
    return sorted(arrivals, key=lambda arrival: arrival.time)


def _rows(file: Path) -> Iterator[tuple[int, list[str]]]:
    """As a spreadsheet saves them: with any of its delimiters, and maybe a line that names that."""
    text = _text_of(file)
    first = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = max(";\t,", key=lambda mark: min(first.count(mark), 2))
    if first.lower().startswith("sep=") and len(first.rstrip("\r\n")) == 5:
        delimiter, text = first[4], text.replace(first, "", 1)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise fatal(Place(str(file), reader.line_num), str(error)) from None


def _text_of(file: Path) -> str:
    try:
        data = file.read_bytes()
    except OSError as error:
        raise fatal(Place(str(file)), f"cannot be read: {error.strerror}") from None
    try:
        return data.decode(encoding_of(data[:4]))
    except UnicodeDecodeError:  # Excel's plain "CSV".
        return data.decode("cp1252", errors="replace")


def _arrival(cells: list[str], columns: list[str], config: Config) -> Arrival | None:
    if any(cells[len(columns) :]):
        raise ValueError(f"there are more cells than the columns {', '.join(columns)}")
    row = dict(zip(columns, cells, strict=False))

    def cell(name: str, read: Callable[[str], float], expected: str) -> float:
        with suppress(ValueError, OverflowError):
            if 0 <= (value := read(row.get(name, ""))) < 1e12:
                return value
        raise ValueError(f'expected {expected} for {name}, got "{row.get(name, "")[:50]}"')

    time = cell("time", _time, "seconds or a date and time")
    seconds = cell("seconds", _number, "a number from 0")
    name = row.get("model", "")
    name = config.settings.selectors[name].models[0] if name in config.settings.selectors else name
    if name in config.ids:
        return Arrival(time, config.ids[name], seconds, row.get("client", ""))
    if name not in config.peer_models:
        raise ValueError(no_such_model(name, config.ids))
    return None


def _number(text: str) -> float:
    """Of a point and a comma, the later is the decimal mark."""
    thousands = "," if text.rfind(",") < text.rfind(".") else "." if "," in text else " "
    return float(text.replace(thousands, "").replace(",", "."))


def _time(text: str) -> float:
    with suppress(ValueError):
        return _number(text)
    for layout in _OTHER_TIMES:
        with suppress(ValueError):
            return datetime.strptime(text, layout).timestamp()
    return datetime.fromisoformat(text).timestamp()
