"""`docker run` and `docker start`, with any runtime, also inside `sh -c`."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from proxy.backends.commands.words import program_name
from proxy.backends.commands.wrappers import (
    CONTAINER_RUNTIMES,
    past_wrappers,
    script_index,
    statements_in,
)

_VOLUME_SEPARATOR = re.compile(r"(?<!^[A-Za-z]):|:(?![/\\][^:]*:/)")
"""A colon, but not that of a drive, as in C:\\models:/models."""
_FOLDER = re.compile(r"[/.\\]|[A-Za-z]:")
"""A source that begins otherwise is a named volume."""
_FLAG_JOINED_TO_ITS_VALUE = re.compile(r"-[ehlmpuvw][^=]")
"""As in -p8080:8080."""
_SWITCH = re.compile(
    r"-[aditqP]+|--(attach|detach|env-host|http-proxy|init|interactive|no-\w+|oom-kill-disable|passwd"
    r"|privileged|publish-all|quiet|read-only(-tmpfs)?|replace|rmi?|rootfs|sig-proxy|tls-verify|tty"
    r"|disable-content-trust|unsetenv-all|use-api-socket)"
)


@dataclass(frozen=True)
class ContainerCommand:
    """A command that runs or starts a container, taken apart."""

    runtime: tuple[str, ...]
    """The words before `run`, which any other command for this container needs too."""
    options: tuple[tuple[str, str], ...]
    image: str
    """For `start`, this is the container's name."""
    arguments: tuple[str, ...]
    creates: bool
    """True for `run`, and False for `start`."""
    in_script: bool = False

    def values(self, *flags: str) -> list[str]:
        """List what was given for any of the runtime's `flags`. A switch has the value "true"."""
        return [value for flag, value in self.options if flag in flags and value != "false"]

    @property
    def is_detached(self) -> bool:
        if self.creates:
            return bool(self.values("-d", "--detach"))
        return not self.values("-a", "--attach")

    def host_path(self, path: str) -> str | None:
        """Find where a file of the container lies on this machine, if a mount says so."""
        inside = PurePosixPath(path)
        mounts = [mount for mount in self._mounts() if inside.is_relative_to(mount[1])]
        source, target = max(mounts, key=lambda mount: len(mount[1]), default=("", ""))
        if target and _FOLDER.match(source) and "$" not in source:
            return str(source / inside.relative_to(target))
        return None

    def _mounts(self) -> Iterator[tuple[str, str]]:
        """Go through the mounts, each as its source and its target in the container."""
        for volume in self.values("-v", "--volume"):
            source, *rest = _VOLUME_SEPARATOR.split(volume)
            if rest:
                yield source, rest[0]
        for mount in self.values("--mount"):
            fields = dict(field.partition("=")[::2] for field in mount.split(","))
            source = fields.get("source") or fields.get("src") or ""
            target = fields.get("target") or fields.get("dst") or fields.get("destination") or ""
            yield source, target


def container_command(argv: Sequence[str]) -> ContainerCommand | None:
    """Take a command apart if it runs or starts a container. Of a script, take the first such."""
    index = script_index(argv)
    if index is None:
        return _parse(argv, in_script=False)
    for _, words in statements_in(argv[index]):
        if command := _parse(words, in_script=True):
            return command
    return None


def with_label(argv: Sequence[str], label: str) -> list[str]:
    """Label the container that a command creates, so that it can be told from every other."""
    flag = f"--label={label}"
    index = script_index(argv)
    if index is None:
        return with_run_flag(argv, flag) or list(argv)
    script = argv[index]
    # Going backward leaves the positions of the earlier statements as they are.
    for statement, words in reversed(list(statements_in(script))):
        command = _parse(words, in_script=True)
        verb = re.search(r"\srun(?=\s)", statement[0])
        if command and command.creates and verb:
            end = statement.start() + verb.end()
            script = f"{script[:end]} {flag}{script[end:]}"
    return [*argv[:index], script, *argv[index + 1 :]]


def with_run_flag(argv: Sequence[str], flag: str) -> list[str] | None:
    """Put `flag` after the `run` of a plain `docker run`. Gives None for any other command."""
    command = _parse(argv, in_script=False)
    if not (command and command.creates):
        return None
    end = argv.index("run", len(command.runtime)) + 1
    return [*argv[:end], flag, *argv[end:]]


def _parse(argv: Sequence[str], *, in_script: bool) -> ContainerCommand | None:
    """Take apart one command that has no shell around it, if it is `run` or `start`."""
    start = past_wrappers(argv)
    if not argv or program_name(argv[start]) not in CONTAINER_RUNTIMES:
        return None
    verbs = ("run", "start", "compose", "exec")
    verb_index = next((index for index in range(start, len(argv)) if argv[index] in verbs), None)
    if verb_index is None or argv[verb_index] not in ("run", "start"):
        return None
    runtime = argv[:verb_index]
    if runtime[-1] == "container":
        runtime = runtime[:-1]
    creates = argv[verb_index] == "run"
    options, rest = _split_off_options(argv[verb_index + 1 :], creates=creates)
    image, *arguments = rest or [""]
    return ContainerCommand(
        tuple(runtime), tuple(options), image, tuple(arguments), creates, in_script
    )


def _split_off_options(
    words: Sequence[str], *, creates: bool
) -> tuple[list[tuple[str, str]], list[str]]:
    """Divide the words after `run` into the runtime's options, and the image with its arguments."""
    options: list[tuple[str, str]] = []
    rest = list(words)
    while rest and rest[0].startswith("-"):
        word = rest.pop(0)
        flag, equals, value = word.partition("=")
        names_a_stream = creates and flag in ("-a", "--attach")
        if _FLAG_JOINED_TO_ITS_VALUE.match(word):
            options.append((word[:2], word[2:]))
        elif names_a_stream or not _SWITCH.fullmatch(flag):
            if rest and not equals:
                value = rest.pop(0)
            options.append((flag, value))
        elif flag.startswith("--"):
            options.append((flag, value or "true"))
        else:
            options += [(f"-{letter}", value or "true") for letter in flag[1:]]
    return options, rest
