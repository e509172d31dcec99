"""From a `cmd` as it was typed to the words of a process, and the flags among those words."""

import re
from collections.abc import Mapping, Sequence

from proxy.machine.system import command_lines, system

MACRO = re.compile(r"\$\{((?:env\.)?[a-zA-Z0-9_-]+)\}")
_MACRO_MARK = "\U0010fffb"
"""While a command is split, this private-use character stands for the `{` of each macro."""


class Verbatim(str):
    """Text in which nothing is a macro, such as a file's name or a Modelfile's system prompt."""


def has_macro(word: str) -> bool:
    return "${" in word and not isinstance(word, Verbatim)


def without_comments(command: str) -> str:
    lines = [line for line in command.split("\n") if not line.lstrip().startswith("#")]
    return "\n".join(lines)


def split(command: str, dialect: str = system.COMMAND_DIALECT) -> list[str]:
    """Split a command into its words. Raises `ValueError` for a quote that is never closed."""
    text = ""
    for line in without_comments(command).split("\n"):
        if line.rstrip().endswith("\\"):
            text += line.strip().removesuffix("\\") + " "
        else:
            text += line + "\n"
    marked = MACRO.sub(rf"${_MACRO_MARK}\1}}", text)
    return [_unmarked(word) for word in command_lines.split(marked, dialect)]


def _unmarked(word: str) -> str:
    """Put a word's macros back. A `${` that has come about only as quotes were removed is text."""
    if _MACRO_MARK in word:
        return word.replace(_MACRO_MARK, "{")
    if MACRO.search(word):
        return Verbatim(word)
    return word


def fill(text: str, values: Mapping[str, object]) -> str:
    """Put in macros that are known only when an engine starts. Others stay as they are."""
    if isinstance(text, Verbatim):
        return text
    return MACRO.sub(lambda macro: str(values.get(macro[1], macro[0])), text)


def option(words: Sequence[str], *flags: str) -> str | None:
    """Find the last value given for one of `flags`, as `--flag value` or `--flag=value`."""
    value = None
    for index, word in enumerate(words):
        if not word.startswith("-"):
            continue
        flag, equals, attached = word.partition("=")
        if plain_flag(flag) not in flags:
            continue
        if equals:
            value = attached
        elif index + 1 < len(words):
            value = words[index + 1]
        else:
            value = None
    return value


def without(words: Sequence[str], *flags: str, switches: Sequence[str] = ()) -> list[str]:
    """Leave out each of `flags` with its value, and each of `switches`, which have no value."""
    kept = []
    remaining = iter(words)
    for word in remaining:
        flag, equals, _ = word.partition("=")
        if plain_flag(flag) in flags:
            if not equals:
                next(remaining, None)  # The next word is its value.
        elif plain_flag(word) not in switches:
            kept.append(word)
    return kept


def plain_flag(word: str) -> str:
    """Spell a long flag with `-`, since engines take `_` in its place too."""
    if word.startswith("--"):
        return word.replace("_", "-")
    return word


def assignments(words: Sequence[str]) -> dict[str, str]:
    """Collect the words of the form NAME=value."""
    return dict(word.split("=", 1) for word in words if re.match(r"\w+=", word))


def program_name(program: str) -> str:
    """Give a program's name in lower case, without its folder and without an ending like .exe."""
    return re.sub(r"(?s).*[/\\]|\.(exe|cmd|bat)$", "", program.lower())
