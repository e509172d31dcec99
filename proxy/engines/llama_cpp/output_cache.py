"""What was read from an engine's output, kept on disk until its inputs change. All calls block."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from proxy.backends.commands.command import Command
from proxy.machine.caches import cache_folder, read_cached, write_cached
from proxy.machine.files import script_of
from proxy.machine.system import system

_MOST_ENTRIES = 4096
_SERVERS_PATH = re.compile(r"(?<![\w./+])/[\w./+-]*llama[\w./+-]*server\b")
_ENGINE_VARIABLE = re.compile(r"(LLAMA|GGML|MTMD|CUDA|HIP|HSA|ROCR|ZES?|ONEAPI|VK|LD|DYLD)_")


class CacheEntry:
    """The place on disk for the result of one command, named for all that the result depends on."""

    def __init__(self, command: Command, files: Iterable[Path], *more: object) -> None:
        """The result may depend on `files` and `more`, besides the command and its engine."""
        env = sorted(
            (name, value)
            for name, value in command.env.items()
            if _ENGINE_VARIABLE.match(name) or value != os.environ.get(name)
        )
        identities = [_file_identity(file) for file in (*files, *_engine_files(command))]
        facts = repr([command.words, env, identities, _embedded_version(), more])
        name = hashlib.sha256(facts.encode(errors="replace")).hexdigest()[:32]
        self._file = cache_folder() / "answers" / name

    def recall(self, result_type: Any) -> Any:
        """Read the result, or give None if there is none of that type."""
        return read_cached(self._file, result_type)

    def remember(self, result: object) -> None:
        """Write the result, and drop the oldest entry if there are too many."""
        write_cached(self._file, result)
        with suppress(OSError):
            files = list(self._file.parent.iterdir())
            if len(files) > _MOST_ENTRIES:
                min(files, key=os.path.getmtime).unlink()


def program_of(command: Command) -> Path | None:
    """Find the file that a command runs, with links followed."""
    found = system.find_program(command.words[0], path=command.env.get("PATH"))
    return Path(found).resolve() if found else None


def _engine_files(command: Command) -> Iterator[Path]:
    """List the files that make up a command's engine.

    llama-server is a small program beside its libraries, and often behind a script.
    """
    program = program_of(command)
    if not program:
        return
    servers_in_script = map(Path, _SERVERS_PATH.findall(script_of(program)))
    for file in program, *servers_in_script:
        yield file
        for folder in file.parent, file.parent.parent / "lib":
            yield from sorted([*folder.glob("*llama*.[sd][oyl]*"), *folder.glob("*ggml*")])


def _embedded_version() -> str:
    """Give the version of the embedded engine, or "" if it is not installed."""
    with suppress(PackageNotFoundError):
        return version("xllamacpp")
    return ""


def _file_identity(file: Path) -> object:
    """Give a value that changes when the file does, or None if the file cannot be read."""
    with suppress(OSError, ValueError):
        status = file.stat()
        return str(file.resolve()), status.st_size, status.st_mtime_ns
    return None
