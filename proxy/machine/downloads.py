"""Fetching a file whose size and digest are known, in a way that resumes. Every call blocks."""

import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, ClassVar, Literal, NamedTuple, TypeVar

import httpx
import msgspec

from proxy.machine.system import system
from swappers.budget import amount_text

_T = TypeVar("_T")
_CHUNK_SIZE = 2**20
_KEPT_FREE = 64 * 2**20
_LONGEST_JSON = 16 * 2**20
_TIMEOUT = 30.0
_MOST_FAILURES = 4
"""A download gives up after this many requests in a row that bring it no further."""
PAUSE = 0.5


class DownloadError(Exception):
    """Something could not be fetched. The message says what went wrong, and what to do."""


class Interrupted(DownloadError):
    """A request failed, and may well work if it is made again."""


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


class Downloader:
    """A client for one service. Its calls raise `DownloadError`, or `OSError` for the disk."""

    service: ClassVar[str]
    """What messages call such a service, such as "a hub"."""

    def __init__(self, address: str, variable: str, headers: dict[str, str]) -> None:
        """The user can put another `address` into the environment's `variable`."""
        self.address = address.rstrip("/")
        self._variable = variable
        headers = {"Accept-Encoding": "identity", "User-Agent": "swapyard", **headers}
        # httpx drops any token when a redirect leads to another host.
        self._http = httpx.Client(headers=headers, timeout=_TIMEOUT, follow_redirects=True)

    def close(self) -> None:
        self._http.close()

    def error_for(self, response: httpx.Response) -> DownloadError:
        """Explain why the service refused a request. A subclass knows more of the causes."""
        status = response.status_code
        message = f"{response.url.host} answered {status} for {response.url.path[:200]}"
        if status >= 500 or status in (408, 429):
            return Interrupted(message)
        return DownloadError(message)

    def get_json(self, url: str, shape: type[_T]) -> tuple[_T, str]:
        """Get a page of JSON as that type, and the next page's address, which may be empty."""
        body = bytearray()
        with self.get(url) as response:
            for piece in response.iter_bytes():
                body += piece
                if len(body) > _LONGEST_JSON:
                    break
        try:
            page = msgspec.json.decode(body, type=shape)
            next_url = response.links.get("next", {}).get("url", "")
        except (ValueError, RecursionError):
            message = f"{self.address} does not answer as {self.service} does; see {self._variable}"
            raise DownloadError(message) from None
        return page, next_url

    @contextmanager
    def get(self, url: str, start: int = 0) -> Iterator[httpx.Response]:
        """Stream a successful response from the byte at `start`. A server may send all instead."""
        headers = {}
        if start:
            headers["Range"] = f"bytes={start}-"
        try:
            with self._http.stream("GET", url, headers=headers) as response:
                if not response.is_success:
                    raise self.error_for(response)
                yield response
        except (httpx.InvalidURL, httpx.UnsupportedProtocol) as error:
            raise DownloadError(f"{self._variable} is no address: {error}") from None
        except httpx.HTTPError as error:
            cause = str(error) or "it timed out"
            raise Interrupted(f"no answer from {self.address}: {cause}") from None

    def fetch(
        self, file: RemoteFile, partial: Path, target: Path, report: ProgressCallback
    ) -> None:
        """Complete the `partial` copy of a file, check it, and make it `target`."""
        is_resumed = partial.exists() and partial.stat().st_size > 0
        tries = 2 if is_resumed else 1  # A fault may lie in what an earlier download left.
        for _ in range(tries):
            with partial.open("a+b") as opened:
                digest = _Transfer(self, file, opened, report).fetch_rest()
            if digest == file.digest:
                system.replace(partial, target)
                return
            partial.unlink()
        raise DownloadError(f"{file.name} arrived corrupted: its checksum is wrong. It was removed")


def is_intact(copy: Path, file: RemoteFile, report: ProgressCallback) -> bool:
    """Whether `copy` exists and has the file's digest."""
    if not os.path.isfile(copy):
        return False
    with copy.open("rb") as opened:
        return _hash_of(opened, file, report).hexdigest() == file.digest


def check_free_space(folder: Path, needed: int, variable: str) -> None:
    """Raise `DownloadError` unless a folder's disk has room. `variable` can move the folder."""
    nearest_folder = next(filter(os.path.exists, [folder, *folder.parents]))
    free = shutil.disk_usage(nearest_folder).free
    if needed and needed + _KEPT_FREE > free:
        sizes = f"{amount_text(needed)}, and {nearest_folder} has {amount_text(free)} free"
        raise DownloadError(
            f"not enough space: it needs {sizes}. {variable} can name another place"
        )


class _Transfer:
    """Appends to a partial file what it lacks, and hashes the bytes as they come."""

    def __init__(
        self, downloader: Downloader, file: RemoteFile, partial: BinaryIO, report: ProgressCallback
    ) -> None:
        self._downloader = downloader
        self._file = file
        self._partial = partial
        self._report = report
        self._hash = _hash_of(partial, file, report)

    def fetch_rest(self) -> str:
        """Fetch the rest of the file, going on after interruptions, and give its digest.

        The digest is empty if the server sends more than the file should hold.
        """
        partial = self._partial
        failures = 0
        furthest = partial.tell()
        while partial.tell() < self._file.size:
            try:
                self._request_the_rest()
                if partial.tell() > self._file.size:
                    return ""
            except Interrupted as error:
                if partial.tell() > furthest:
                    furthest = partial.tell()
                    failures = 0
                else:
                    failures += 1
                if failures >= _MOST_FAILURES:
                    raise Interrupted(
                        f"{error}. Try again to go on from where it stopped"
                    ) from None
                time.sleep(PAUSE * failures)
        partial.flush()
        os.fsync(partial.fileno())
        return self._hash.hexdigest()

    def _request_the_rest(self) -> None:
        """Write what one request brings, and stop at any excess. Raises `Interrupted` if short."""
        partial = self._partial
        start = partial.tell()
        with self._downloader.get(self._file.url, start) as response:
            if start and response.status_code != 206:  # The server is sending the whole file.
                partial.truncate(0)
                self._hash = _hash_of(partial, self._file, self._report)
            for piece in response.iter_bytes():
                partial.write(piece)
                self._hash.update(piece)
                if partial.tell() > self._file.size:
                    return
                self._report(Progress(self._file, "fetching", partial.tell()))
        if partial.tell() < self._file.size:
            raise Interrupted("the server sent too little")


def _hash_of(opened: BinaryIO, file: RemoteFile, report: ProgressCallback) -> "hashlib._Hash":
    """Hash an open file from its start as `file` is hashed, and leave it at its end."""
    hashed = file.new_hash()
    opened.seek(0)
    while piece := opened.read(_CHUNK_SIZE):
        hashed.update(piece)
        report(Progress(file, "checking", opened.tell()))
    return hashed
