"""The installed builds of llama.cpp: the one in use, and the one before it.

<data>/llama.cpp/current/     This is on swapyard's PATH, after all other folders.
                 previous/    An undo swaps the two.
                 downloads/   Archives stay here until they are unpacked, so that a fetch resumes.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from proxy.backends.llama_cpp import SERVER
from proxy.engines.llama_cpp.programs import server_in
from proxy.engines.llama_cpp.setup.archives import BadArchive, unpack
from proxy.machine.caches import llama_cpp_folder
from proxy.machine.downloads import (
    Downloader,
    DownloadError,
    ProgressCallback,
    RemoteFile,
    check_free_space,
    is_intact,
)
from proxy.machine.files import text_of

_NAME_FILE = "swapyard-build.txt"


class Builds:
    """Installs builds. Its calls raise `DownloadError`, `BadArchive` or `OSError`."""

    def __init__(self) -> None:
        self.current = llama_cpp_folder()
        self._previous = self.current.with_name("previous")
        self._downloads = self.current.with_name("downloads")
        self._refusals_file = self.current.with_name("refusals.txt")
        self._scratch = self.current.with_name("scratch")

    @property
    def name(self) -> str:
        """The name of the build in use, such as "b11434 (cuda 12.8)", or else an empty one."""
        return text_of(self.current / _NAME_FILE)

    @property
    def refusals(self) -> list[str]:
        """Why the last setup passed over each better build, which `swapyard doctor` repeats."""
        return text_of(self._refusals_file).splitlines()

    @refusals.setter
    def refusals(self, lines: Sequence[str]) -> None:
        self._refusals_file.write_text("\n".join(lines), "utf-8")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep any other setup out, and clear away what is half unpacked before and after."""
        self.current.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.current.with_name("lock")).acquire(timeout=0)
        except Timeout:
            raise DownloadError("another swapyard setup is running") from None
        with lock:
            self._clear_scratch()
            try:
                yield
            finally:
                shutil.rmtree(self._scratch, ignore_errors=True)

    def download(
        self, downloader: Downloader, files: Sequence[RemoteFile], report: ProgressCallback
    ) -> list[Path]:
        """Fetch a build's archives, or what an earlier try left of them, and give their paths."""
        self._downloads.mkdir(exist_ok=True)
        archives = []
        for file in files:
            archive = self._downloads / file.name
            if not is_intact(archive, file, report):
                partial = self._downloads / f"{file.digest}.incomplete"
                fetched = partial.stat().st_size if partial.exists() else 0
                check_free_space(self._downloads, max(file.size - fetched, 0), "XDG_DATA_HOME")
                downloader.fetch(file, partial, archive, report)
            archives.append(archive)
        return archives

    def unpack(self, archives: Sequence[Path]) -> str:
        """Unpack a build's archives, and give its server's path. It is not yet in use."""
        self._clear_scratch()
        folders = [self._scratch / str(index) for index in range(len(archives))]
        for archive, folder in zip(archives, folders, strict=True):
            try:
                unpack(archive, folder)
            except BadArchive as error:
                raise BadArchive(f"{archive.name} cannot be used, as {error}") from None
        candidates = sorted(self._scratch.rglob(f"{SERVER}*"))
        server = next(filter(None, (server_in(file.parent) for file in candidates)), None)
        if not server:
            raise BadArchive(f"{archives[0].name} holds no {SERVER} for this system")
        # CUDA's libraries come in an archive of their own, and must lie beside the server.
        for folder in folders:
            if not Path(server).is_relative_to(folder):
                for file in [file for file in folder.rglob("*") if not file.is_dir()]:
                    file.replace(Path(server).with_name(file.name))
        return server

    def install(self, server: str, name: str) -> None:
        """Put an unpacked build into use, and keep the last one for an undo."""
        folder = Path(server).parent
        (folder / _NAME_FILE).unlink(missing_ok=True)
        (folder / _NAME_FILE).write_text(name, "utf-8")
        self._make_current(folder)
        shutil.rmtree(self._downloads, ignore_errors=True)

    def undo(self) -> None:
        """Swap the build in use with the one before it."""
        if not self._previous.is_dir():
            raise DownloadError("there is no earlier build to go back to")
        self._make_current(self._previous)

    def _make_current(self, folder: Path) -> None:
        """Rename `folder` to be the current build, and the current one to be the previous."""
        outgoing = self.current.with_name("outgoing")
        if self.current.exists():
            shutil.rmtree(outgoing, ignore_errors=True)
            try:
                self.current.rename(outgoing)
            except PermissionError:  # Windows holds the folder of a program that runs.
                raise DownloadError(f"{self.current} is in use; stop swapyard first") from None
        folder.rename(self.current)
        if outgoing.exists():
            shutil.rmtree(self._previous, ignore_errors=True)
            outgoing.rename(self._previous)

    def _clear_scratch(self) -> None:
        shutil.rmtree(self._scratch, ignore_errors=True)
        self._scratch.mkdir(exist_ok=True)
