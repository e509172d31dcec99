"""Requests to replay, from a CSV file or from a server's store."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

from proxy.config import Config
from proxy.config.encoding import encoding_of
from proxy.config.problems import fatal, no_such_model
from proxy.config.tree import Place
from proxy.store import activity
from proxy.store.database import peek

COLUMNS = ("time", "model", "seconds", "client")
_LONGEST_TITLE, _LONGEST_TOP = 10, 2**16
_LONGEST_FILE, _MOST_ROWS = 32 * 2**20, 500_000
_TOO_LONG = "is too long: replay a part of it, of at most 32 MiB and 500,000 rows"
_DAYS = [day + year for day in ("%m/%d/", "%d/%m/", "%d.%m.", "%d-%m-") for year in ("%Y", "%y")]
_CLOCKS = "%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p"
_WITH_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")


Reader = Callable[[str], float]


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
    delimiter, text = _delimiter_and_text(file)
    rows, columns = list(_rows(file, text, delimiter)), list(COLUMNS)
    # A report may have a title above its header.
    tops = ([cell.lower() for cell in cells] for _, cells in rows[:_LONGEST_TITLE])
    if header := next(((n, names) for n, names in enumerate(tops) if "model" in names), None):
        columns, (line, _), rows = header[1], rows[header[0]], rows[header[0] + 1 :]
        if missing := [name for name in COLUMNS[:3] if name not in columns]:
            raise fatal(Place(str(file), line), f'there is no column "{missing[0]}"')
    number, at = partial(_number, delimiter), columns.index("time")
    time = _reader_of_times(["".join(cells[at : at + 1]) for _, cells in rows], number)
    arrivals = []
    for line, cells in rows:
        try:
            arrivals.append(_arrival(cells, columns, config, time, number))
        except ValueError as error:
            raise fatal(Place(str(file), line), str(error)) from None
    return sorted(filter(None, arrivals), key=lambda arrival: arrival.time)


def _delimiter_and_text(file: Path) -> tuple[str, str]:
    """A spreadsheet may use any of three, and may name it in a first line."""
    text = _text_of(file)
    first = next((line for line in text[:_LONGEST_TOP].splitlines() if line.strip()), "")
    if first.lower().startswith("sep=") and len(first) == 5:
        return first[4], text.replace(first, "", 1)
    return max(";\t,", key=lambda mark: min(first.count(mark), 2)), text


def _rows(file: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if reader.line_num > _MOST_ROWS:
                raise fatal(Place(str(file)), _TOO_LONG)
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise fatal(Place(str(file), reader.line_num), str(error)) from None


def _text_of(file: Path) -> str:
    try:
        with file.open("rb") as opened:
            data = opened.read(_LONGEST_FILE + 1)
    except OSError as error:
        raise fatal(Place(str(file)), f"cannot be read: {error.strerror}") from None
    if len(data) > _LONGEST_FILE:
        raise fatal(Place(str(file)), _TOO_LONG)
    try:
        return data.decode(encoding_of(data[:4]))
    except UnicodeDecodeError:  # Excel's plain "CSV".
        return data.decode("cp1252", errors="replace")


def _arrival(
    cells: list[str], columns: list[str], config: Config, read_time: Reader, read_number: Reader
) -> Arrival | None:
    if any(cells[len(columns) :]):
        raise ValueError(f"there are more cells than the columns {', '.join(columns)}")
    row = dict(zip(columns, cells, strict=False))

    def cell(name: str, read: Reader, expected: str) -> float:
        with suppress(ValueError, OverflowError):
            if 0 <= (value := read(row.get(name, ""))) < 1e12:
                return value
        raise ValueError(f'expected {expected} for {name}, got "{row.get(name, "")[:50]}"')

    time = cell("time", read_time, "seconds or a date and time")
    seconds = cell("seconds", read_number, "a number from 0")
    name = row.get("model", "")
    name = config.settings.selectors[name].models[0] if name in config.settings.selectors else name
    if name in config.ids:
        return Arrival(time, config.ids[name], seconds, row.get("client", ""))
    if name not in config.peer_models:
        raise ValueError(no_such_model(name, config.ids))
    return None


def _number(delimiter: str, text: str) -> float:
    """Of a point and a comma, the later is the decimal mark."""
    is_grouped = delimiter == "," and _WITH_THOUSANDS.fullmatch(text)
    if is_grouped or text.rfind(",") < text.rfind("."):
        return float(text.replace(",", ""))
    return float(text.replace(".", "").replace(",", "."))


def _reader_of_times(cells: list[str], number: Reader) -> Reader:
    """11/12 may be in either month. The order that reads most rows wins, then the shortest span."""
    readers: list[Reader] = [number, _iso_time, *(partial(_local_time, day) for day in _DAYS)]

    def merit(read: Reader) -> tuple[float, float]:
        times = []
        for cell in cells[:: len(cells) // 200 + 1]:
            with suppress(ValueError, OverflowError):
                times.append(read(cell))
        return len(times), min(times, default=0) - max(times, default=0)

    return max(readers, key=merit)


def _iso_time(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def _local_time(day: str, text: str) -> float:
    for clock in _CLOCKS:
        with suppress(ValueError):
            return datetime.strptime(text, f"{day} {clock}").timestamp()
    raise ValueError(text)
