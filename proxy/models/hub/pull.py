"""A model's files, fetched to where llama.cpp's -hf and huggingface_hub look for them.

<cache>/models--org--repository/blobs/<digest>
                                snapshots/<commit>/<path>    a link to its blob
                                refs/main                    the commit
"""

import os
import secrets
from collections.abc import Sequence
from contextlib import AbstractContextManager, closing, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from proxy.machine.downloads import (
    PAUSE,
    DownloadError,
    Progress,
    ProgressCallback,
    RemoteFile,
    check_free_space,
    is_intact,
)
from proxy.machine.system import system
from proxy.models import filenames
from proxy.models.hub.choosing import files_for
from proxy.models.hub.client import Hub, HubFile, Reference
from proxy.models.stores.folders import UNFINISHED_PULL
from proxy.models.stores.found import size_of
from proxy.models.stores.places import hub_cache, path_from_environment


def pull(reference: Reference, report: ProgressCallback) -> Path:
    """Fetch a model into the cache, and give the path of its first file. Raises `DownloadError`.

    A wait that comes before the files are known is reported for a file of no size and no digest.
    """
    name = reference.repository
    try:
        with closing(Hub()) as hub:
            no_file_yet = RemoteFile(name, url="", size=0, digest="")
            hub.while_waiting = lambda: report(Progress(no_file_yet, "waiting", 0))
            commit = hub.main_commit(name)
            offered = hub.files(name, commit)
            repository = _CachedRepository(hub, name, commit, report)
            return repository.add(files_to_pull(reference, offered), offered)
    except OSError as error:
        raise DownloadError(f"cannot write to {hub_cache()}: {error.strerror or error}") from None


def files_to_pull(reference: Reference, offered: Sequence[HubFile]) -> list[HubFile]:
    """Choose a model's files, keeping to the folder or the very file that a reference names."""
    repository, tag = reference
    if tag.endswith("/"):
        inside = [file for file in offered if file.path.startswith(tag)]
        if not any(filenames.is_gguf(file.path) for file in inside):
            raise DownloadError(f"{repository} has no GGUF model in {tag}")
        tag = files_for(Reference(repository, ""), inside)[0].path
    if any(file.path == tag for file in offered):
        # A file of the same name in another folder must not be taken for it.
        offered = [file for file in offered if file.path == tag or file.name.name != tag]
    return files_for(Reference(repository, tag), offered)


def lock_for(repository_folder: Path, digest: str) -> BaseFileLock:
    """Give the lock that huggingface_hub takes while it fetches a file."""
    locks = repository_folder.parent / ".locks" / repository_folder.name
    return FileLock(locks / f"{digest}.lock")


class _CachedRepository:
    """One repository's folder in the cache, to which the files of one commit are added."""

    def __init__(self, hub: Hub, name: str, commit: str, report: ProgressCallback) -> None:
        self._hub = hub
        self._name = name
        self._commit = commit
        self._report = report
        self._folder = hub_cache() / f"models--{name.replace('/', '--')}"
        self._snapshot = self._folder / "snapshots" / commit

    def add(self, wanted: Sequence[HubFile], offered: Sequence[HubFile]) -> Path:
        """Fetch the `wanted` files into the commit's snapshot, and give the path of the first."""
        for file in wanted:
            if not file.digest:  # Asking for the file itself tells whether a gate is why.
                self._hub.check_access(self._remote(file).url)
                raise DownloadError(f"the hub gives no checksum for {file.path}")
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

    def _remote(self, file: HubFile) -> RemoteFile:
        return self._hub.remote_file(self._name, self._commit, file)

    def _blob_path(self, file: HubFile) -> Path:
        return self._folder / "blobs" / file.digest

    def _partial_path(self, file: HubFile) -> Path:
        return self._blob_path(file).with_suffix(UNFINISHED_PULL)

    def _complete_paths(self, file: HubFile) -> list[Path]:
        """List where a fetched file may lie. On a disk without links, that is in its snapshot."""
        return [self._blob_path(file), self._snapshot / file.path]

    def _check_free_space(self, wanted: Sequence[HubFile]) -> None:
        """Raise `DownloadError` unless the disk has room for all that is still to be fetched."""
        needed = 0
        for file in wanted:
            paths = [*self._complete_paths(file), self._partial_path(file)]
            fetched = max(size_of(path) for path in paths)
            needed += max(file.size - fetched, 0)
        check_free_space(self._folder, needed, "HF_HUB_CACHE")

    def _lock(self, file: HubFile) -> AbstractContextManager[object]:
        """Take a file's lock, and report while waiting for it."""
        lock = lock_for(self._folder, file.digest)
        remote = self._remote(file)
        while True:
            with suppress(Timeout):
                return lock.acquire(timeout=PAUSE)
            self._report(Progress(remote, "waiting", size_of(self._partial_path(file))))

    def _fetch(self, file: HubFile) -> None:
        """Download a file, unless a copy with the right checksum is here already."""
        remote = self._remote(file)
        for copy in filter(os.path.isfile, self._complete_paths(file)):
            if is_intact(copy, remote, self._report):
                return
            copy.unlink()
        self._hub.fetch(remote, self._partial_path(file), self._blob_path(file), self._report)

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
