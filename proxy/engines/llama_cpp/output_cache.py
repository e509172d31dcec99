"""What engines have told us, kept on disk for as long as the question is the same. Blocks."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from proxy.backends.commands.command import Command
from proxy.machine.caches import cache_folder, recall, remember
from proxy.machine.files import script_of
from proxy.machine.system import system

_MOST_ANSWERS = 4096
_SERVERS_PATH = re.compile(r"(?<![\w./+])/[\w./+-]*llama[\w./+-]*server\b")
_HEARD_BY_THE_ENGINE = re.compile(r"(LLAMA|GGML|MTMD|CUDA|HIP|HSA|ROCR|ZES?|ONEAPI|VK|LD|DYLD)_")


class Question:
    def __init__(self, command: Command, files: Iterable[Path], *more: object) -> None:
        """Its answer may depend on `files` and `more`, besides the command and its engine."""
        env = sorted(
            (name, value)
            for name, value in command.env.items()
            if _HEARD_BY_THE_ENGINE.match(name) or value != os.environ.get(name)
        )
        marks = [_mark(file) for file in (*files, *_parts_of_the_engine(command))]
        facts = repr([command.words, env, marks, _embedded_version(), more])
        name = hashlib.sha256(facts.encode(errors="replace")).hexdigest()[:32]
        self._file = cache_folder() / "answers" / name

    def recall(self, kind: Any) -> Any:
        return recall(self._file, kind)

    def remember(self, answer: object) -> None:
        remember(self._file, answer)
        with suppress(OSError):
            if len(files := list(self._file.parent.iterdir())) > _MOST_ANSWERS:
                min(files, key=os.path.getmtime).unlink()


def program_of(command: Command) -> Path | None:
    found = system.find_program(command.words[0], path=command.env.get("PATH"))
    return Path(found).resolve() if found else None


def _parts_of_the_engine(command: Command) -> Iterator[Path]:
    """llama-server is a small program beside its libraries, and often behind a script."""
    if program := program_of(command):
        named = map(Path, _SERVERS_PATH.findall(script_of(program)))
        for part in program, *named:
            yield part
            for folder in part.parent, part.parent.parent / "lib":
                yield from sorted([*folder.glob("*llama*.[sd][oyl]*"), *folder.glob("*ggml*")])


def _embedded_version() -> str:
    with suppress(PackageNotFoundError):
        return version("xllamacpp")
    return ""


def _mark(file: Path) -> object:
    with suppress(OSError, ValueError):
        status = file.stat()
        return str(file.resolve()), status.st_size, status.st_mtime_ns
    return None
