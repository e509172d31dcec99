"""Each GGUF file's summary, kept on disk for as long as the file stays the same."""

import os
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path

import msgspec

from proxy.machine.caches import cache_folder, read_cached, write_cached
from proxy.models import gguf
from proxy.models.summary import Summary, summarise

_MOST_FILES = 20_000


class _Entry(msgspec.Struct, array_like=True):
    """A file's summary, with the size and the modification time that the file had then."""

    size: int
    changed: int
    summary: Summary


class Index:
    """Caches the summaries of GGUF files, by their paths.

    Several threads may use it. At worst a file is then read twice.
    """

    def __init__(self, file: Path) -> None:
        self._file = file
        self._entries: dict[str, _Entry] = read_cached(file, dict[str, _Entry]) or {}
        self._has_unsaved = False

    def summary_of(
        self, path: Path, *, thorough: bool = True, thorough_if_new: bool = False
    ) -> Summary:
        """Give a file's summary, from the cache unless the file has changed. Raises `OSError`.

        A `thorough` summary is never partial: the header is read past its vocabulary, which takes
        some hundredths of a second. `thorough_if_new` does that only if the file is read anyway.
        """
        key = ascii(os.path.abspath(path))
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):  # A pipe would keep us waiting.
            return Summary()
        entry = self._entries.get(key)
        if entry and entry.size == status.st_size and entry.changed == status.st_mtime_ns:
            lacks_detail = thorough and entry.summary.is_partial
            if not lacks_detail:
                return entry.summary
        header = gguf.read(path, past_vocabulary=thorough or thorough_if_new)
        self._entries.pop(key, None)  # The newest entries must come last, where `save` keeps them.
        summary = summarise(header)
        self._entries[key] = _Entry(status.st_size, status.st_mtime_ns, summary)
        self._has_unsaved = True
        return summary

    def save(self) -> None:
        """Write the newest entries to disk, if any have been added since the last time."""
        if self._has_unsaved:
            self._has_unsaved = False
            entries = list(self._entries.copy().items())  # Another thread may be adding one.
            write_cached(self._file, dict(entries[-_MOST_FILES:]))


def index() -> Index:
    """Give the index in swapyard's cache folder, which the whole process shares."""
    # The number must rise whenever `Summary` changes, or old entries would lack the new facts.
    return _index_at(cache_folder() / "model-files-3.json")


def summary_if_any(path: Path | None, *, thorough: bool = True) -> Summary:
    """Give a file's summary, or an empty one if it is no GGUF file or cannot be read."""
    if path:
        with suppress(OSError, ValueError):
            return index().summary_of(path, thorough=thorough)
    return Summary()


@cache
def _index_at(file: Path) -> Index:
    return Index(file)
