"""Small files of what could be found out again. Every call blocks, and none fails."""

import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from platformdirs import user_cache_path, user_state_path


def cache_folder() -> Path:
    return user_cache_path("swapyard", appauthor=False)


def state_folder() -> Path:
    return user_state_path("swapyard", appauthor=False)


def recall(file: Path, kind: Any) -> Any:
    with suppress(OSError, ValueError, RecursionError):
        return msgspec.json.decode(file.read_bytes(), type=kind)
    return None


def remember(file: Path, value: object) -> None:
    """A reader finds the old file or the new one, and never half of it."""
    draft = file.with_suffix(f".{secrets.token_hex(4)}")
    with suppress(OSError, ValueError):
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            draft.write_bytes(msgspec.json.encode(value))
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
