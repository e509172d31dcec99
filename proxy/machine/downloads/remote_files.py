"""A file on a server, the progress and the errors of its download, and checks of its copy."""

import hashlib
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

from swappers.budget import amount_text

_CHUNK_SIZE = 2**20
_KEPT_FREE = 64 * 2**20
PAUSE = 0.5
REPORT_INTERVAL = 0.1


class DownloadError(Exception):
    """Something could not be fetched. The message says what went wrong, and what to do."""


class Interrupted(DownloadError):
    """A request failed, and may well work if it is made again."""


class RateLimited(DownloadError):
    """The service takes no requests for longer than is worth waiting."""


@dataclass(frozen=True)
class RemoteFile:
    """A file on a server, and what a good copy of it is like."""

    name: str
    url: str
    size: int
    digest: str
    new_hash: Callable[[], "hashlib._Hash"] = hashlib.sha256


class Progress(NamedTuple):
    """How many bytes of one file are done, and what is being done with it."""

    file: RemoteFile
    doing: Literal["waiting", "checking", "fetching"]
    done: int


ProgressCallback = Callable[[Progress], None]
"""It is called often, and may raise to end the download."""


def is_intact(copy: Path, file: RemoteFile, report: ProgressCallback) -> bool:
    """Whether `copy` exists and has the file's digest."""
    if not os.path.isfile(copy):
        return False
    with copy.open("rb") as opened:
        return hash_of(opened, file, report).hexdigest() == file.digest


def check_free_space(folder: Path, needed: int, variable: str) -> None:
    """Raise `DownloadError` unless a folder's disk has room. `variable` can move the folder."""
    nearest_folder = next(filter(os.path.exists, [folder, *folder.parents]))
    free = shutil.disk_usage(nearest_folder).free
    if needed and needed + _KEPT_FREE > free:
        sizes = f"{amount_text(needed)}, and {nearest_folder} has {amount_text(free)} free"
        raise DownloadError(
            f"not enough space: it needs {sizes}. {variable} can name another place"
        )


def hash_of(opened: BinaryIO, file: RemoteFile, report: ProgressCallback) -> "hashlib._Hash":
    """Hash an open file from its start as `file` is hashed, and leave it at its end."""
    hashed = file.new_hash()
    opened.seek(0)
    while piece := opened.read(_CHUNK_SIZE):
        hashed.update(piece)
        report(Progress(file, "checking", opened.tell()))
    return hashed
