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
_REQUIRED_COLUMNS = COLUMNS[:3]
_ROWS_SEARCHED_FOR_A_HEADER = 10
_TEXT_SEARCHED_FOR_A_DELIMITER = 2**16
_LONGEST_FILE = 32 * 2**20
_MOST_ROWS = 500_000
_TOO_LONG = "is too long: replay a part of it, of at most 32 MiB and 500,000 rows"
_DAYS_BEFORE_A_YEAR = ("%m/%d/", "%d/%m/", "%d.%m.", "%d-%m-", "%d-%b-", "%d %b ", "%b %d, ")
_DATE_FORMATS = [
    *(day + year for day in _DAYS_BEFORE_A_YEAR for year in ("%Y", "%y")),
    *("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d"),
]
_CLOCK_FORMATS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p")
_WITH_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_SERIAL_DATES = (36526, 54789)
"""These are the years 2000 and 2050 as a spreadsheet counts them, in days."""
_MOST_DAYS = 1000


Reader = Callable[[str], float]
"""This turns the text of a cell into a number, or raises `ValueError`."""
_Row = tuple[int, list[str]]
"""A line's number in the file, and its cells."""


class Arrival(NamedTuple):
    """One recorded request: when it came, for which model, and how long its answer took."""

    time: float
    model: str
    seconds: float
    client: str = ""


def from_store(store: Path, config: Config) -> list[Arrival]:
    """Read the recorded requests that reached a model which the config still has."""
    entries = peek(store, lambda db: activity.latest(db, -1)) or ()
    arrivals = []
    for entry in entries:
        if entry.model in config.models and entry.queue_wait is not None:
            arrived_at = entry.time - entry.duration
            seconds = entry.duration - entry.queue_wait
            arrivals.append(Arrival(arrived_at, entry.model, seconds, entry.key))
    return sorted(arrivals)


def from_csv(file: Path, config: Config) -> list[Arrival]:
    """Read a file's requests in order of time, leaving out those for peers.

    Raises `ConfigError` for the first bad row.
    """
    delimiter, text = _delimiter_and_text(file)
    columns, rows = _split_off_header(file, list(_rows(file, text, delimiter)))
    read_number = partial(_number, delimiter)
    time_column = columns.index("time")
    time_cells = [cells[time_column] if time_column < len(cells) else "" for _, cells in rows]
    read_time = _reader_of_times(time_cells, read_number)
    arrivals = []
    for line, cells in rows:
        try:
            arrival = _arrival(cells, columns, config, read_time, read_number)
        except ValueError as error:
            raise fatal(Place(str(file), line), str(error)) from None
        if arrival:
            arrivals.append(arrival)
    arrivals.sort(key=lambda arrival: arrival.time)
    if _may_be_serial_dates([arrival.time for arrival in arrivals]):
        raise fatal(
            Place(str(file), rows[0][0]),
            f'the time "{time_cells[0][:50]}" may be seconds, or a spreadsheet\'s date in days; '
            "format the column as a date and time, or count the seconds from 0",
        )
    return arrivals


def _may_be_serial_dates(times: list[float]) -> bool:
    """Whether sorted times look like days with a fraction, and would be minutes as seconds."""
    if all(time.is_integer() for time in times):
        return False
    earliest, latest = _SERIAL_DATES
    return earliest <= times[0] and times[-1] <= min(latest, times[0] + _MOST_DAYS)


def _split_off_header(file: Path, rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Give the names of the columns and the rows of data. Without a header, they are `COLUMNS`.

    A report may have a title above its header.
    """
    top = [[cell.lower() for cell in cells] for _, cells in rows[:_ROWS_SEARCHED_FOR_A_HEADER]]
    headers = [columns for columns in top if "model" in columns]
    if not headers:
        return list(COLUMNS), rows
    columns = max(headers, key=_count_of_known)
    index = top.index(columns)
    for name in _REQUIRED_COLUMNS:
        if name not in columns:
            raise fatal(Place(str(file), rows[index][0]), f'there is no column "{name}"')
    return columns, rows[index + 1 :]


def _count_of_known(cells: list[str]) -> int:
    """Count the names of our columns among a row's cells."""
    return len({cell.strip(' \t"').lower() for cell in cells}.intersection(COLUMNS))


def _delimiter_and_text(file: Path) -> tuple[str, str]:
    """Read a CSV file, and find its delimiter.

    A spreadsheet may use any of three, and may name it in a first line, which is then left out.
    """
    text = _text_of(file)
    top_lines = text[:_TEXT_SEARCHED_FOR_A_DELIMITER].splitlines()
    lines = [line for line in top_lines if line.strip()][:_ROWS_SEARCHED_FOR_A_HEADER] or [""]
    first = lines[0]
    if first.lower().startswith("sep=") and len(first) == 5:
        return first[4], text.replace(first, "", 1)

    def merit(mark: str) -> tuple[int, int]:
        """A title may have any marks, so the one that splits a header wins."""
        known = max(_count_of_known(line.split(mark)) for line in lines)
        return known, min(first.count(mark), 2)

    return max(";\t,", key=merit), text


def _rows(file: Path, text: str, delimiter: str) -> Iterator[_Row]:
    """Split the text into rows of stripped cells, and skip the empty ones."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if reader.line_num > _MOST_ROWS:
                raise fatal(Place(str(file)), _TOO_LONG)
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise fatal(Place(str(file), reader.line_num), str(error)) from None


def _text_of(file: Path) -> str:
    """Read and decode a file. Raises `ConfigError` if it is unreadable or too long."""
    try:
        with file.open("rb") as opened:
            data = opened.read(_LONGEST_FILE + 1)
    except OSError as error:
        raise fatal(Place(str(file)), f"cannot be read: {error.strerror}") from None
    if len(data) > _LONGEST_FILE:
        raise fatal(Place(str(file)), _TOO_LONG)
    try:
        return data.decode(encoding_of(data[:4]))
    except UnicodeDecodeError:  # Excel saves its plain "CSV" in this encoding.
        return data.decode("cp1252", errors="replace")


def _arrival(
    cells: list[str], columns: list[str], config: Config, read_time: Reader, read_number: Reader
) -> Arrival | None:
    """Read one row, or give None if it is for a peer's model. Raises `ValueError` if it is bad."""
    if any(cells[len(columns) :]):
        raise ValueError(f"there are more cells than the columns {', '.join(columns)}")
    row = dict(zip(columns, cells, strict=False))

    def number_in(column: str, read: Reader, expected: str) -> float:
        text = row.get(column, "")
        with suppress(ValueError, OverflowError):
            value = read(text)
            if 0 <= value < 1e12:
                return value
        raise ValueError(f'expected {expected} for {column}, got "{text[:50]}"')

    time = number_in("time", read_time, "seconds or a date and time")
    seconds = number_in("seconds", read_number, "a number from 0")
    name = row.get("model", "")
    if name in config.settings.selectors:
        name = config.settings.selectors[name].models[0]
    if name in config.ids:
        return Arrival(time, config.ids[name], seconds, row.get("client", ""))
    if name not in config.peer_models:
        raise ValueError(no_such_model(name, config.ids))
    return None


def _number(delimiter: str, text: str) -> float:
    """Read a number in either convention. Of a point and a comma, the later is the decimal mark."""
    is_grouped = delimiter == "," and _WITH_THOUSANDS.fullmatch(text)
    if is_grouped or text.rfind(",") < text.rfind("."):
        return float(text.replace(",", ""))
    return float(text.replace(".", "").replace(",", "."))


def _reader_of_times(cells: list[str], read_number: Reader) -> Reader:
    """Choose the format in which to read the cells of the time column.

    11/12 may be in either month. The format that reads most rows wins, then the shortest span.
    """
    readers: list[Reader] = [read_number, _iso_time]
    readers += [partial(_local_time, date_format) for date_format in _DATE_FORMATS]
    sample = cells[:: len(cells) // 200 + 1]

    def merit(read: Reader) -> tuple[float, float]:
        times = []
        for cell in sample:
            with suppress(ValueError, OverflowError):
                times.append(read(cell))
        span = max(times, default=0) - min(times, default=0)
        return len(times), -span

    return max(readers, key=merit)


def _iso_time(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def _local_time(date_format: str, text: str) -> float:
    """Read a local date in that format, followed by a time of day in any usual one."""
    for clock_format in _CLOCK_FORMATS:
        with suppress(ValueError):
            return datetime.strptime(text, f"{date_format} {clock_format}").timestamp()
    raise ValueError(text)
