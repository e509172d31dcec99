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
    folder = ""
    for _, written in statements_in(argv[index]):
        if not written:
            continue
        words = [_expand(word, {**os.environ, **variables}) for word in written]
        only_assigns = words[0] == "env" and all(assignments([word]) for word in words[1:])
        if words[0] == "export" or only_assigns:
            variables |= assignments(words)
        elif words[0] == "cd":
            folder = os.path.join(folder, words[-1])
        else:
            yield replace(unwrap(words, variables), folder=folder, is_in_script=True)


def _expand(word: str, variables: Mapping[str, str]) -> str:
    """Put in the home folder for `~`, and the value of each `$NAME` that is known."""
    name, equals, value = word.rpartition("=")
    word = name + equals + os.path.expanduser(value)
    return _VARIABLE.sub(lambda found: variables.get(found[1], found[0]), word)
