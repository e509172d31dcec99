"""What a command really runs, once its wrappers and its container are taken off."""

import os
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from proxy.backends.commands.containers import ContainerCommand, container_command
from proxy.backends.commands.words import assignments, option
from proxy.backends.commands.wrappers import past_runner, past_wrappers, runs_elsewhere

_WORDS_BEFORE_A_MODULE = 4
"""In `python -P -u -m MODULE`, the `-m` comes within so many words."""
_SHELL_SYNTAX = re.compile(r"[$`*?]")


@dataclass(frozen=True)
class Command:
    """An engine's own words and variables."""

    words: tuple[str, ...]
    """From its program or its image on. `uv run` and `python -m` stay, since it needs them."""
    env: Mapping[str, str] = field(default_factory=dict)
    """All the variables that the engine sees."""
    own_env: Mapping[str, str] = field(default_factory=dict)
    """The part of `env` that the engine does not inherit from swapyard."""
    container: ContainerCommand | None = None
    is_elsewhere: bool = False
    """Whether its paths and processes are another machine's or a container's."""
    is_in_script: bool = False
    """Whether it is one statement of a shell script, whose other statements may do anything."""
    folder: str = ""
    """Where that script has gone with `cd`."""

    def mentions(self, flag: str) -> bool:
        """Whether `flag` stands anywhere, even inside a script's text or a variable's value."""
        texts = [*self.words, *self.own_env.values()]
        return any(flag in text.replace("_", "-") for text in texts)

    def program_indexes(self) -> Iterator[int]:
        """Go through the places in `words` where the engine's name may stand."""
        if self.is_elsewhere and not self.container:
            return
        start = 1 if self.container else 0
        start += past_runner(self.words[start:])
        yield start
        opening = self.words[start : start + _WORDS_BEFORE_A_MODULE]
        if "-m" in opening:
            yield start + opening.index("-m") + 1

    def host_path(self, path: str) -> str | None:
        """Find where a path that the engine is given lies on this machine, if we can know that."""
        if self.container:
            return self.container.host_path(path)
        if self.is_elsewhere:
            return None
        runner = self.words[: past_runner(self.words)]
        found = os.path.join(self.folder, option(runner, "--directory", "-C") or "", path)
        if self.is_in_script and _SHELL_SYNTAX.search(found):
            return None
        return found


def unwrap(argv: Sequence[str], env: Mapping[str, str]) -> Command:
    """Take `env`, `sudo` and their like off a command, and look inside its container."""
    start = past_wrappers(argv)
    own_env = {**env, **assignments(argv[:start])}
    whole_env = ChainMap(own_env, os.environ)
    container = container_command(argv)
    if container is None:
        return Command(tuple(argv[start:]), whole_env, own_env, None, runs_elsewhere(argv))
    passed = container.values("-e", "--env")
    inside = {name: whole_env[name] for name in passed if name in whole_env} | assignments(passed)
    return Command((container.image, *container.arguments), inside, inside, container, True)
