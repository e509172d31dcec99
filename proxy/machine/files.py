"""Small text files that may be missing or damaged. Every call blocks."""

from contextlib import suppress
from pathlib import Path

_LONGEST_TEXT = 2**20
_LONGEST_SCRIPT = 2**16


def text_of(file: Path) -> str:
    """Read the first mebibyte of a file as text. One that cannot be read counts as empty."""
    with suppress(OSError, ValueError), file.open("rb") as opened:
        return opened.read(_LONGEST_TEXT).decode("utf-8-sig", errors="replace").strip()
    return ""


def script_of(program: Path) -> str:
    """Read the beginning of a program that is a script. A binary gives an empty text."""
    with suppress(OSError), program.open("rb") as file:
        text = file.read(_LONGEST_SCRIPT)
        if text.startswith(b"#!") or program.suffix.lower() in (".cmd", ".bat"):
            return text.decode(errors="replace")
    return ""
