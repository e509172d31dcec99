"""The commands inside `sh -c TEXT`, as far as they can be told without running a shell."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from proxy.backends.commands.command import Command, unwrap
from proxy.backends.commands.words import assignments
from proxy.backends.commands.wrappers import script_index, statements_in

_VARIABLE = re.compile(r"\$(\w+)")


def commands_in_script(argv: Sequence[str], env: Mapping[str, str]) -> Iterator[Command]:
    """Go through the script's commands, each with the folder and the variables that it has.

    A command that is not of the form `sh -c TEXT` has none.
    """
    index = script_index(argv)
    if index is None:
        return
    variables = dict(unwrap(argv, env).own_env)
    folder = outer_folder = ""
    for statement, written in statements_in(argv[index]):
        text = statement[0].strip()
        if text.startswith("("):
            outer_folder = folder
        ends_a_subshell = text.endswith(")") and text.count(")") > text.count("(")
        if ends_a_subshell:
            written[-1] = written[-1].removesuffix(")")
        words = _expand(written, {**os.environ, **variables}, argv[index + 2 :])
        if words[:1] == ["cd"]:
            folder = os.path.join(folder, _target_of_cd(words))
        elif _sets_variables(words):
            variables |= assignments(_without_substitutions(words))
        elif words:
            command = unwrap(_without_substitutions(words), variables)
            yield replace(command, folder=folder, is_in_script=True)
        if ends_a_subshell:
            folder = outer_folder


def _expand(
    written: Sequence[str], variables: Mapping[str, str], arguments: Sequence[str]
) -> list[str]:
    """Put in the home folder for `~`, the script's arguments for `$@`, and each known `$NAME`."""
    words: list[str] = []
    for word in written:
        name, equals, value = word.rpartition("=")
        expanded = name + equals + os.path.expanduser(value)
        expanded = _VARIABLE.sub(lambda found: variables.get(found[1], found[0]), expanded)
        if word == "$@":
            words += arguments
        elif word.startswith("$") and expanded.startswith("-"):  # The variable holds flags.
            words += expanded.split()
        else:
            words.append(expanded)
    return words


def _target_of_cd(words: Sequence[str]) -> str:
    folders = [word for word in words[1:] if not word.startswith("-")]
    return folders[0] if folders else os.path.expanduser("~")


def _sets_variables(words: Sequence[str]) -> bool:
    """Whether a statement is `export NAME=value`, or `NAME=value` with no command after it."""
    if words[:1] == ["env"]:
        return all(assignments([word]) for word in words[1:])
    return words[:1] == ["export"]


def _without_substitutions(words: Sequence[str]) -> list[str]:
    """Blank the words that stand for another command's output, which only a shell can know."""
    return ["" if "$(" in word or "`" in word else word for word in words]
