"""The prompt cache on disk. Every call blocks.

    <root>/<model's hash>/<fingerprint>/<instance>/<name>.bin    llama.cpp's own file
                                                   <name>.json   which conversation it holds

A file whose name is a slot's number, with no note beside it, is from the old layout.
"""

import hashlib
import os
import secrets
import shutil
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from proxy.backends.commands.words import without
from proxy.backends.llama_cpp import CONTEXT_FLAG
from proxy.config import ModelSpec
from proxy.engines.prefix import Prefix
from proxy.machine.caches import make_private_folder, read_cached
from proxy.machine.system import system
from proxy.models.fingerprint import fingerprint, fingerprinted_files, old_fingerprint

_STILL_FRESH = 3600.0
_OLD_LAYOUT_KEPT = 30 * 86400
_MOST_FILES = 1024
_MOST_CONTEXT_IN_A_FINGERPRINT = 8192


class Saved(NamedTuple):
    """One conversation's file, with the prompt and the number of tokens that it holds."""

    file: Path
    prefix: Prefix
    tokens: int


class _Note(msgspec.Struct):
    """The content of the JSON file that lies beside each of llama.cpp's."""

    prefix: Prefix
    tokens: int


def prepare(root: Path, spec: ModelSpec, index: int) -> Path:
    """Make an instance's folder, and drop what was saved under another command or other weights."""
    name, marked_spec = cache_identity(spec)
    home = root / hashlib.sha256(name.encode()).hexdigest()[:16]
    current = home / fingerprint(marked_spec)
    if not current.exists():
        _take_over(home / old_fingerprint(marked_spec), current, fingerprinted_files(spec))
    for folder in (root, home, current, current / str(index)):
        make_private_folder(folder)
    for stale in set(home.iterdir()) - {current}:
        shutil.rmtree(stale, ignore_errors=True)
    for unfinished in (current / str(index)).glob("*.part"):
        unfinished.unlink()
    return current / str(index)


def touch_disk(root: Path) -> None:
    """Return once the disk has answered. A network share never answers its usage from a cache."""
    with suppress(OSError):
        root.stat()
        shutil.disk_usage(root)


def cache_identity(spec: ModelSpec) -> tuple[str, ModelSpec]:
    """Give the name that a model's conversations go by, and the spec to take its fingerprint of.

    A found model's conversations stay valid whatever it is called and however its context grows.
    """
    if not spec.found:
        return spec.id, spec
    argv = without(spec.argv, "--alias")
    index = len(argv) - argv[::-1].index(CONTEXT_FLAG)
    with suppress(IndexError, ValueError):  # The user's own flags may have put anything there.
        argv[index] = str(min(int(argv[index]), _MOST_CONTEXT_IN_A_FINGERPRINT))
    return spec.found.cache_name, replace(spec, argv=tuple(argv))


def _take_over(old: Path, current: Path, weights: list[Path]) -> None:
    """Keep the folder of a version before 0.3.0, unless the weights are newer than all in it."""
    last_saved = max(map(os.path.getmtime, old.glob("*/*.bin")), default=None)
    last_changed = max(map(os.path.getmtime, filter(os.path.exists, weights)), default=0)
    if last_saved is not None and last_changed <= last_saved:
        with suppress(FileNotFoundError):  # Another instance of the model was quicker.
            old.rename(current)


def saved_by_any_instance(folder: Path) -> list[Saved]:
    """List the conversations in one instance's folder, and in those of the model's others."""
    saved = []
    for file in folder.parent.glob("*/*.bin"):
        if note := _note_on(file):
            saved.append(Saved(file, note.prefix, note.tokens))
    return saved


def old_layout_files(folder: Path) -> list[Path]:
    """List the files that are named for a slot, and delete the stale: each slows every load."""
    files = sorted(file for file in folder.glob("*.bin") if file.stem.isdecimal())
    for file in files:
        if file.stat().st_mtime < time.time() - _OLD_LAYOUT_KEPT:
            file.unlink()
    return [file for file in files if file.exists()]


def keep(draft: Path, folder: Path, prefix: Prefix, tokens: int) -> Saved:
    """Move a draft into `folder` and write its note. It gets its name only when it is whole."""
    file = folder / f"c{secrets.token_hex(8)}.bin"
    with suppress(PermissionError):  # A container may have written it as root.
        system.make_private(draft)
    whole = shutil.move(draft, file.with_suffix(".part"))
    file.with_suffix(".json").write_bytes(msgspec.json.encode(_Note(prefix, tokens)))
    system.replace(Path(whole), file)
    return Saved(file, prefix, tokens)


def remove(*files: Path) -> None:
    """Delete conversations' files, with their notes."""
    for file in files:
        file.with_suffix(".json").unlink(missing_ok=True)
        with suppress(PermissionError):  # An engine on Windows is reading it. A trim will take it.
            file.unlink(missing_ok=True)


def trim(root: Path, room: int) -> set[Path]:
    """Delete conversations until the rest fit into `room` bytes, and give those that went.

    The long and the recent are kept, so that many small requests displace no chat.
    """
    ranked = []
    for file in root.glob("*/*/*/*.bin"):
        with suppress(FileNotFoundError):
            status = file.stat()
            age = max(time.time() - status.st_mtime, 0)
            worth = status.st_size / (1 + age / _STILL_FRESH) ** 2
            ranked.append((worth, status.st_size, file))
    gone = set()
    for count, (_, size, file) in enumerate(sorted(ranked, reverse=True)):
        if size > room or count >= _MOST_FILES:
            gone.add(file)
        else:
            room -= size
    remove(*gone)
    return gone


def _note_on(file: Path) -> _Note | None:
    note: _Note | None = read_cached(file.with_suffix(".json"), _Note)
    return note
