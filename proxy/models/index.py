"""Each GGUF file's summary, kept on disk for as long as the file stays the same."""

import os
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path

import msgspec

from proxy.machine.caches import cache_folder, recall, remember
from proxy.models import gguf
from proxy.models.summary import Summary, summarise

_MOST_FILES = 20_000


class _Known(msgspec.Struct, array_like=True):
    size: int
    changed: int
    summary: Summary


class Index:
    """Several threads may use it. At worst a file is then read twice."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._known: dict[str, _Known] = recall(file, dict[str, _Known]) or {}
        self._has_news = False

    def summary_of(
        self, path: Path, *, thorough: bool = True, thorough_if_new: bool = False
    ) -> Summary:
        """Only a thorough one is never partial, and that takes some hundredths of a second.

        Raises `OSError`.
        """
        key, status = ascii(os.path.abspath(path)), os.stat(path)
        if not stat.S_ISREG(status.st_mode):  # A pipe would keep us waiting.
            return Summary()
        known, mark = self._known.get(key), (status.st_size, status.st_mtime_ns)
        if (
            not known
            or (known.size, known.changed) != mark
            or (thorough and known.summary.is_partial)
        ):
            head = gguf.read(path, past_vocabulary=thorough or thorough_if_new)
            self._known.pop(key, None)
            self._known[key] = known = _Known(*mark, summarise(head))
            self._has_news = True
        return known.summary

    def save(self) -> None:
        if self._has_news:
            self._has_news = False
            remember(self._file, dict(list(self._known.copy().items())[-_MOST_FILES:]))


def index() -> Index:
    return _index_at(cache_folder() / "model-files-1.json")


def summary_if_any(path: Path | None, *, thorough: bool = True) -> Summary:
    """Empty for what is no GGUF file, or cannot be read."""
    with suppress(OSError, ValueError):
        return index().summary_of(path, thorough=thorough) if path else Summary()
    return Summary()


@cache
def _index_at(file: Path) -> Index:
    return Index(file)
