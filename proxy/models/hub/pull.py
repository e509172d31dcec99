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
from proxy.models.stores.places import from_environment, hub_cache
from swappers.budget import amount_text

_STEP = 2**20
_KEPT_FREE = 64 * 2**20
_TRIES, _PAUSE = 4, 0.5


class Progress(NamedTuple):
    file: HubFile
    doing: Literal["waiting", "checking", "fetching"]
    done: int


Report = Callable[[Progress], None]
"""It is called often, and may raise to end the pull."""


def pull(reference: Reference, report: Report) -> Path:
    """Returns the model's first file. Raises `PullError`."""
    try:
        with closing(Hub(reference.repository)) as hub:
            commit = hub.commit()
            offered = hub.files(commit)
            return _Repository(hub, commit, report).take(files_for(reference, offered), offered)
    except OSError as error:
        raise PullError(f"cannot write to {hub_cache()}: {error.strerror or error}") from None


class _Repository:
    def __init__(self, hub: Hub, commit: str, report: Report) -> None:
        self._hub, self._commit, self._report = hub, commit, report
        self._home = hub_cache() / f"models--{hub.repository.replace('/', '--')}"
        self._snapshot = self._home / "snapshots" / commit

    def take(self, wanted: Sequence[HubFile], offered: Sequence[HubFile]) -> Path:
        for file in wanted:
            if not file.digest:  # Asking for the file itself tells whether a gate is why.
                with self._hub.content(self._commit, file, 0):
                    raise PullError(f"the hub gives no checksum for {file.path}")
        self._check_the_room(wanted)
        (self._home / "blobs").mkdir(parents=True, exist_ok=True)
        for file in wanted:
            with self._locked(file):
                self._fetch(file)
        # Files from earlier pulls go along to the new snapshot. The model itself appears last.
        for file in [*(file for file in offered if file not in wanted), *reversed(wanted)]:
            if file.is_safe and file.digest:
                self._link(file)
        (self._home / "refs").mkdir(exist_ok=True)
        (draft := self._home / f".main-{secrets.token_hex(4)}").write_text(self._commit)
        system.replace(draft, self._home / "refs" / "main")
        self._show_to_llama_cpp()
        return self._snapshot / wanted[0].path

    def _blob(self, file: HubFile) -> Path:
        return self._home / "blobs" / file.digest

    def _partial(self, file: HubFile) -> Path:
        return self._blob(file).with_suffix(".swapyard.incomplete")

    def _copies(self, file: HubFile) -> list[Path]:
        """Where there are no links, a file lies in its snapshot."""
        return [self._blob(file), self._snapshot / file.path]

    def _check_the_room(self, wanted: Sequence[HubFile]) -> None:
        needed = sum(
            max(file.size - max(map(size_of, [*self._copies(file), self._partial(file)])), 0)
            for file in wanted
        )
        folder = next(filter(os.path.exists, [self._home, *self._home.parents]))
        if needed and needed + _KEPT_FREE > (free := shutil.disk_usage(folder).free):
            sizes = f"{amount_text(needed)}, and {folder} has {amount_text(free)} free"
            raise PullError(
                f"not enough space: it needs {sizes}. HF_HUB_CACHE can name another place"
            )

    def _locked(self, file: HubFile) -> AbstractContextManager[object]:
        """The lock is the one that huggingface_hub takes."""
        lock = FileLock(self._home.parent / ".locks" / self._home.name / f"{file.digest}.lock")
        while True:
            with suppress(Timeout):
                return lock.acquire(timeout=_PAUSE)
            self._report(Progress(file, "waiting", size_of(self._partial(file))))

    def _fetch(self, file: HubFile) -> None:
        for copy in filter(os.path.isfile, self._copies(file)):
            with copy.open("rb") as opened:
                if self._hash_of(opened, file).hexdigest() == file.digest:
                    return
            copy.unlink()
        partial = self._partial(file)
        for is_resumed in (size_of(partial) > 0, False):
            with partial.open("a+b") as opened:
                is_right = self._complete(opened, file) == file.digest
            if is_right:
                system.replace(partial, self._blob(file))
                return
            partial.unlink()
            if not is_resumed:  # Or the fault may lie in what an earlier pull left.
                raise PullError(
                    f"{file.path} arrived corrupted: its checksum is wrong. It was removed"
                )

    def _complete(self, partial: BinaryIO, file: HubFile) -> str:
        """Returns its digest."""
        digest, failures, furthest = self._hash_of(partial, file), 0, partial.tell()
        while (start := partial.tell()) < file.size:
            try:
                with self._hub.content(self._commit, file, start) as response:
                    if start and response.status_code != 206:  # It sends the whole file.
                        partial.truncate(0)
                        digest = self._hash_of(partial, file)
                    for piece in response.iter_bytes():
                        partial.write(piece)
                        digest.update(piece)
                        if partial.tell() > file.size:
                            return ""
                        self._report(Progress(file, "fetching", partial.tell()))
                if partial.tell() < file.size:
                    raise Interrupted("the hub sent too little")
            except Interrupted as error:
                failures = 0 if partial.tell() > furthest else failures + 1
                furthest = max(furthest, partial.tell())
                if failures >= _TRIES:
                    raise Interrupted(
                        f"{error}. Pull again to go on from where it stopped"
                    ) from None
                time.sleep(_PAUSE * failures)
        partial.flush()
        os.fsync(partial.fileno())
        return digest.hexdigest()

    def _hash_of(self, opened: BinaryIO, file: HubFile) -> "hashlib._Hash":
        digest = hashlib.sha256() if file.lfs else hashlib.sha1(b"blob %d\0" % file.size)
        opened.seek(0)
        while piece := opened.read(_STEP):
            digest.update(piece)
            self._report(Progress(file, "checking", opened.tell()))
        return digest

    def _link(self, file: HubFile) -> None:
        blob, link = self._copies(file)
        if os.path.isfile(blob) and not os.path.isfile(link):
            link.parent.mkdir(parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            with suppress(OSError):
                link.symlink_to(os.path.relpath(blob, link.parent))
            if not os.path.isfile(link):  # Windows allows those only in its developer mode.
                try:
                    link.hardlink_to(blob)
                except OSError:
                    system.replace(blob, link)

    def _show_to_llama_cpp(self) -> None:
        if folder := from_environment("LLAMA_CACHE"):
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                (folder / self._home.name).symlink_to(self._home, target_is_directory=True)
