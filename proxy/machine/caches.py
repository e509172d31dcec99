"""swapyard's own folders, and small cache files in them. Calls that touch the disk block."""

import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from platformdirs import user_cache_path, user_data_path, user_state_path

from proxy.machine.system import system


def cache_folder() -> Path:
    return _folder_from_env("XDG_CACHE_HOME") or user_cache_path("swapyard", appauthor=False)


def state_folder() -> Path:
    return _folder_from_env("XDG_STATE_HOME") or user_state_path("swapyard", appauthor=False)


def data_folder() -> Path:
    data = _folder_from_env("XDG_DATA_HOME") or user_data_path("swapyard", appauthor=False)
    return data.absolute()


def llama_cpp_folder() -> Path:
    """Give the folder of the llama.cpp that `swapyard setup` has installed, or would."""
    return data_folder() / "llama.cpp" / "current"


def make_private_folder(folder: Path) -> None:
    """Make a folder that only this user can open, unless it exists. Raises `OSError`."""
    if not folder.is_dir():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        system.make_private(folder)


def read_cached(file: Path, kind: Any) -> Any:
    """Read a JSON file as the type `kind`. Gives None if it is missing or damaged."""
    with suppress(OSError, ValueError, RecursionError):
        return msgspec.json.decode(file.read_bytes(), type=kind)
    return None


def write_cached(file: Path, value: object) -> None:
    """Write a value to a JSON file, and ignore a failure to."""
    with suppress(OSError, ValueError):
        write_whole(file, msgspec.json.encode(value))


def write_whole(file: Path, data: bytes) -> None:
    """Write a file so that a reader finds the old one or the new one. Raises `OSError`."""
    draft = file.with_suffix(f".{secrets.token_hex(4)}")
    make_private_folder(file.parent)
    try:
        draft.write_bytes(data)
        system.replace(draft, file)
    finally:
        draft.unlink(missing_ok=True)


def _folder_from_env(variable: str) -> Path | None:
    """Give swapyard's folder within the one that a variable names, if that is set.

    It is heeded on every system, so that a service can be given folders of its own.
    """
    parent = os.environ.get(variable, "").strip()
    if not parent:
        return None
    return Path(parent, "swapyard")
