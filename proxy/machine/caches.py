"""swapyard's own folders, and small files there of what could be found out again. Blocks."""

import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from platformdirs import user_cache_path, user_state_path

from proxy.machine.system import system


def cache_folder() -> Path:
    return _named_by("XDG_CACHE_HOME") or user_cache_path("swapyard", appauthor=False)


def state_folder() -> Path:
    return _named_by("XDG_STATE_HOME") or user_state_path("swapyard", appauthor=False)


def make_private_folder(folder: Path) -> None:
    """Raises `OSError`. One that exists already stays as it is."""
    if not folder.is_dir():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        system.make_private(folder)


def recall(file: Path, kind: Any) -> Any:
    with suppress(OSError, ValueError, RecursionError):
        return msgspec.json.decode(file.read_bytes(), type=kind)
    return None


def remember(file: Path, value: object) -> None:
    """A reader finds the old file or the new one, and never half of it."""
    draft = file.with_suffix(f".{secrets.token_hex(4)}")
    with suppress(OSError, ValueError):
        make_private_folder(file.parent)
        try:
            draft.write_bytes(msgspec.json.encode(value))
            system.replace(draft, file)
        finally:
            draft.unlink(missing_ok=True)


def _named_by(variable: str) -> Path | None:
    """On every system, so that a service can be given folders of its own."""
    return Path(folder, "swapyard") if (folder := os.environ.get(variable, "").strip()) else None
