"""A `cmd` as typed, to the arguments of a process."""

import re
from collections.abc import Mapping, Sequence

from proxy.machine.system import command_lines, system

MACRO = re.compile(r"\$\{((?:env\.)?[a-zA-Z0-9_-]+)\}")


def without_comments(command: str) -> str:
    return "\n".join(line for line in command.split("\n") if not line.lstrip().startswith("#"))


def split(command: str, dialect: str = system.COMMAND_DIALECT) -> list[str]:
    """Raises `ValueError` for a quote that is never closed."""
    lines = without_comments(command).split("\n")
    text = "".join(
        f"{line.strip()[:-1]} " if line.rstrip().endswith("\\") else f"{line}\n" for line in lines
    )
    return command_lines.split(text, dialect)


def fill(text: str, values: Mapping[str, object]) -> str:
    """Put in macros that are known only when an engine starts. Others stay as they are."""
    return MACRO.sub(lambda macro: str(values.get(macro[1], macro[0])), text)


def option(argv: Sequence[str], *flags: str) -> str | None:
    """The last value given for one of `flags`, as `--flag value` or `--flag=value`."""
    value = None
    for index, argument in enumerate(argv):
        if argument[:1] != "-":
            continue
        flag, equals, attached = argument.partition("=")
        if plain_flag(flag) in flags:
            value = attached if equals else next(iter(argv[index + 1 : index + 2]), None)
    return value


def without(argv: Sequence[str], *flags: str, switches: Sequence[str] = ()) -> list[str]:
    """Less each of `flags` with its value, and each of `switches`."""
    kept, words = [], iter(argv)
    for word in words:
        flag, equals, _ = word.partition("=")
        if plain_flag(flag) in flags:
            _ = equals or next(words, None)
        elif plain_flag(word) not in switches:
            kept.append(word)
    return kept


def plain_flag(word: str) -> str:
    """llama.cpp and vLLM take `_` for `-` in a long flag."""
    return word.replace("_", "-") if word.startswith("--") else word
