"""Unpacking an archive so that no entry can leave its folder."""

import gzip
import re
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from proxy.machine.downloads import check_free_space

_UNSAFE_NAME = re.compile(r"^/|:|[\x00-\x1f]|(^|/)\.[. ]+(/|$)")
_NAME_OF_A_NEIGHBOUR = re.compile(r"(\./)?\w[\w.+-]*")
_LONGEST_LINK = 1024
_CHUNK_SIZE = 2**20
_DAMAGE = (
    *(tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError),
    *(KeyError, RuntimeError),  # A hard link names no entry, or a zip file wants a password.
)


class BadArchive(Exception):
    """An archive cannot be used, for the reason in the message."""


class _Entry(NamedTuple):
    """A file or a symbolic link in an archive."""

    name: str
    size: int
    open: Callable[[], IO[bytes] | None]
    link: str | None


def unpack(archive: Path, folder: Path) -> None:
    """Unpack a zip or a tar file into a new folder. Raises `BadArchive` or `DownloadError`."""
    try:
        with ExitStack() as stack:
            if zipfile.is_zipfile(archive):
                entries = list(_entries_of_zip(stack.enter_context(zipfile.ZipFile(archive))))
            elif tarfile.is_tarfile(archive):
                entries = list(_entries_of_tar(stack.enter_context(tarfile.open(archive))))
            else:
                raise BadArchive("it is neither a zip nor a tar file")
            check_free_space(folder, sum(entry.size for entry in entries), "XDG_DATA_HOME")
            folder.mkdir()
            for entry in entries:
                _write(entry, folder)
    except (FileExistsError, NotADirectoryError):
        raise BadArchive("two of its entries have the same name") from None
    except _DAMAGE as error:
        raise BadArchive(f"it is damaged: {error}") from None


def _entries_of_zip(archive: zipfile.ZipFile) -> Iterator[_Entry]:
    for member in archive.infolist():
        link = None
        if stat.S_ISLNK(member.external_attr >> 16):
            with archive.open(member) as content:
                link = content.read(_LONGEST_LINK).decode(errors="replace")
        if not member.is_dir():
            yield _Entry(member.filename, member.file_size, partial(archive.open, member), link)


def _entries_of_tar(archive: tarfile.TarFile) -> Iterator[_Entry]:
    """A hard link counts as a copy of the entry that it names."""
    for member in archive:
        if not member.isdir():
            link = member.linkname if member.issym() else None
            yield _Entry(member.name, member.size, partial(archive.extractfile, member), link)
    while archive.fileobj and archive.fileobj.read(_CHUNK_SIZE):
        pass  # gzip checks its sum only at its very end.


def _write(entry: _Entry, folder: Path) -> None:
    """Write one entry below `folder`.

    A link may only name a neighbour, as libraries' links do. So no chain of links leads out.
    """
    name = entry.name.replace("\\", "/")
    leads_away = entry.link is not None and not _NAME_OF_A_NEIGHBOUR.fullmatch(entry.link)
    if _UNSAFE_NAME.search(name) or leads_away:
        raise BadArchive(f"its entry {name[:200]!a} could lead out of its folder")
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if entry.link is not None:
        path.symlink_to(entry.link)
        return
    content = entry.open()
    if content is None:
        raise BadArchive(f"its entry {name[:200]!a} is no ordinary file")
    with content, path.open("xb") as file:
        shutil.copyfileobj(content, file)
    path.chmod(0o755)  # A zip file may not say which of its entries are programs.
