"""A model's files, fetched to where llama.cpp's -hf and huggingface_hub look for them.

<cache>/models--org--repository/blobs/<digest>
                                snapshots/<commit>/<path>    a link to its blob
                                refs/main                    the commit
"""

import hashlib
import os
import secrets
import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, suppress
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

from filelock import FileLock, Timeout

from proxy.machine.system import system
from proxy.models.hub.choosing import files_for
from proxy.models.hub.client import Hub, HubFile, Interrupted, PullError, Reference
from proxy.models.stores.found import size_of
from proxy.models.stores.places import hub_cache, path_from_environment
from swappers.budget import amount_text

_CHUNK_SIZE = 2**20
_KEPT_FREE = 64 * 2**20
_MOST_FAILURES = 4
"""A download gives up after this many requests in a row that bring it no further."""
_PAUSE = 0.5


class Progress(NamedTuple):
    """How many bytes of one file are done, and what is being done with it."""

    file: HubFile
    doing: Literal["waiting", "checking", "fetching"]
    done: int


ProgressCallback = Callable[[Progress], None]
"""It is called often, and may raise to end the pull."""


def pull(reference: Reference, report: ProgressCallback) -> Path:
    """Fetch a model into the cache, and give the path of its first file. Raises `PullError`."""
    try:
        with closing(Hub(reference.repository)) as hub:
            commit = hub.main_commit()
            offered = hub.files(commit)
            repository = _CachedRepository(hub, commit, report)
            return repository.add(files_for(reference, offered), offered)
    except OSError as error:
        raise PullError(f"cannot write to {hub_cache()}: {error.strerror or error}") from None


class _CachedRepository:
    """One repository's folder in the cache, to which the files of one commit are added."""

    def __init__(self, hub: Hub, commit: str, report: ProgressCallback) -> None:
        self._hub = hub
        self._commit = commit
        self._report = report
        self._folder = hub_cache() / f"models--{hub.repository.replace('/', '--')}"
        self._snapshot = self._folder / "snapshots" / commit

    def add(self, wanted: Sequence[HubFile], offered: Sequence[HubFile]) -> Path:
        """Fetch the `wanted` files into the commit's snapshot, and give the path of the first."""
        for file in wanted:
            if not file.digest:  # Asking for the file itself tells whether a gate is why.
                with self._hub.content(self._commit, file, 0):
                    raise PullError(f"the hub gives no checksum for {file.path}")
        self._check_free_space(wanted)
        (self._folder / "blobs").mkdir(parents=True, exist_ok=True)
        for file in wanted:
            with self._lock(file):
                self._fetch(file)
        # Files from earlier pulls go along to the new snapshot. The model itself appears last.
        others = [file for file in offered if file not in wanted]
        for file in [*others, *reversed(wanted)]:
            if file.is_safe and file.digest:
                self._link_into_snapshot(file)
        self._point_main_at_commit()
        self._link_into_llama_cache()
        return self._snapshot / wanted[0].path

    def _blob_path(self, file: HubFile) -> Path:
        return self._folder / "blobs" / file.digest

    def _partial_path(self, file: HubFile) -> Path:
        return self._blob_path(file).with_suffix(".swapyard.incomplete")

    def _complete_paths(self, file: HubFile) -> list[Path]:
        """List where a fetched file may lie. On a disk without links, that is in its snapshot."""
        return [self._blob_path(file), self._snapshot / file.path]

    def _check_free_space(self, wanted: Sequence[HubFile]) -> None:
        """Raise `PullError` unless the disk has room for all that is still to be fetched."""
        needed = 0
        for file in wanted:
            paths = [*self._complete_paths(file), self._partial_path(file)]
            fetched = max(size_of(path) for path in paths)
            needed += max(file.size - fetched, 0)
        if not needed:
            return
        nearest_folder = next(filter(os.path.exists, [self._folder, *self._folder.parents]))
        free = shutil.disk_usage(nearest_folder).free
        if needed + _KEPT_FREE > free:
            sizes = f"{amount_text(needed)}, and {nearest_folder} has {amount_text(free)} free"
            raise PullError(
                f"not enough space: it needs {sizes}. HF_HUB_CACHE can name another place"
            )

    def _lock(self, file: HubFile) -> AbstractContextManager[object]:
        """Take the lock that huggingface_hub takes for a file, and report while waiting for it."""
        lock = FileLock(self._folder.parent / ".locks" / self._folder.name / f"{file.digest}.lock")
        while True:
            with suppress(Timeout):
                return lock.acquire(timeout=_PAUSE)
            self._report(Progress(file, "waiting", size_of(self._partial_path(file))))

    def _fetch(self, file: HubFile) -> None:
        """Download a file, unless a copy with the right checksum is here already."""
        for copy in filter(os.path.isfile, self._complete_paths(file)):
            with copy.open("rb") as opened:
                if _hash_of(opened, file, self._report).hexdigest() == file.digest:
                    return
            copy.unlink()
        is_resumed = size_of(self._partial_path(file)) > 0
        is_intact = self._download(file)
        if not is_intact and is_resumed:  # The fault may lie in what an earlier pull left.
            is_intact = self._download(file)
        if not is_intact:
            raise PullError(f"{file.path} arrived corrupted: its checksum is wrong. It was removed")

    def _download(self, file: HubFile) -> bool:
        """Complete a partial file and make it a blob. A corrupt one is removed, and gives False."""
        partial = self._partial_path(file)
        with partial.open("a+b") as opened:
            digest = _Download(self._hub, self._commit, file, opened, self._report).fetch_rest()
        if digest != file.digest:
            partial.unlink()
            return False
        system.replace(partial, self._blob_path(file))
        return True

    def _link_into_snapshot(self, file: HubFile) -> None:
        """Make a blob appear in the snapshot, by a symbolic link, a hard link or else a move."""
        blob = self._blob_path(file)
        link = self._snapshot / file.path
        if not os.path.isfile(blob) or os.path.isfile(link):
            return
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        with suppress(OSError):  # Windows allows symbolic links only in its developer mode.
            link.symlink_to(os.path.relpath(blob, link.parent))
        if not os.path.isfile(link):
            try:
                link.hardlink_to(blob)
            except OSError:
                system.replace(blob, link)

    def _point_main_at_commit(self) -> None:
        """Replace refs/main in one step, so that no reader finds half of it."""
        (self._folder / "refs").mkdir(exist_ok=True)
        draft = self._folder / f".main-{secrets.token_hex(4)}"
        draft.write_text(self._commit)
        system.replace(draft, self._folder / "refs" / "main")

    def _link_into_llama_cache(self) -> None:
        """Let llama.cpp find the repository, if the user has given it a cache of its own."""
        if cache := path_from_environment("LLAMA_CACHE"):
            with suppress(OSError):
                cache.mkdir(parents=True, exist_ok=True)
                (cache / self._folder.name).symlink_to(self._folder, target_is_directory=True)


class _Download:
    """Appends to a partial file what it lacks, and hashes the bytes as they come."""

    def __init__(
        self, hub: Hub, commit: str, file: HubFile, partial: BinaryIO, report: ProgressCallback
    ) -> None:
        self._hub = hub
        self._commit = commit
        self._file = file
        self._partial = partial
        self._report = report
        self._hash = _hash_of(partial, file, report)

    def fetch_rest(self) -> str:
        """Fetch the rest of the file, going on after interruptions, and give its digest.

        The digest is empty if the hub sends more than the file should hold.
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
                        f"{error}. Pull again to go on from where it stopped"
                    ) from None
                time.sleep(_PAUSE * failures)
        partial.flush()
        os.fsync(partial.fileno())
        return self._hash.hexdigest()

    def _request_the_rest(self) -> None:
        """Write what one request brings, and stop at any excess. Raises `Interrupted` if short."""
        partial = self._partial
        start = partial.tell()
        with self._hub.content(self._commit, self._file, start) as response:
            if start and response.status_code != 206:  # The hub is sending the whole file.
                partial.truncate(0)
                self._hash = _hash_of(partial, self._file, self._report)
            for piece in response.iter_bytes():
                partial.write(piece)
                self._hash.update(piece)
                if partial.tell() > self._file.size:
                    return
                self._report(Progress(self._file, "fetching", partial.tell()))
        if partial.tell() < self._file.size:
            raise Interrupted("the hub sent too little")


def _hash_of(opened: BinaryIO, file: HubFile, report: ProgressCallback) -> "hashlib._Hash":
    """Hash an open file from its start as the hub hashes `file`, and leave it at its end."""
    git_header = b"blob %d\0" % file.size
    hashed = hashlib.sha256() if file.lfs else hashlib.sha1(git_header)
    opened.seek(0)
    while piece := opened.read(_CHUNK_SIZE):
        hashed.update(piece)
        report(Progress(file, "checking", opened.tell()))
    return hashed
