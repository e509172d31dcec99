"""What a command runs, as far as its words tell: which engine, and whether in a container."""

import os
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import PurePosixPath

from proxy.backends.commands.words import MACRO, option, plain_flag, split

_RUNTIMES = ("docker", "podman", "nerdctl")
_SHELLS = ("sh", "bash", "dash", "zsh")
# These run the rest of their words on this machine.
_WRAPPERS = (
    *("env", "sudo", "doas", "nice", "ionice", "numactl", "taskset", "chrt", "stdbuf"),
    *("exec", "command", "nohup", "time", "timeout"),
)
_WRAPPERS_WORD = re.compile(r"-.*|\w+=.*|[\d,-]+[smhd]?|0x\w+|all")
_TAKES_A_NAME = ("-u", "-g", "--unset", "--user", "--group")
_ELSEWHERE = (*_RUNTIMES, "ssh", "kubectl", "wsl", "distrobox", "toolbox", "apptainer", "flatpak")
_STATEMENT = re.compile(r"""(?:[^;&|\n'"\\]++|'[^']*'|"(?:[^"\\]|\\.)*+"|\\.)++""", re.DOTALL)
_OPENING = re.compile(r"\s*(?:(?:then|else|do|if)\s+|[({]\s*)*")
_NEEDS_A_SHELL = re.compile(r"[;&|\n`~*?(){}<]|\$")
_IDLING = (
    r"(?:exec\s+)?(?:\S*/)?"
    r"(?:sleep\s+(?:inf|infinity|[\d.]+(?:e\d+)?[smhd]?)|tail\s+(?:-\S+\s+)*/dev/null(?:\s+-\S+)*)"
)
_IDLES = re.compile(rf"{_IDLING}|while\s+(?:true|:)\s*[;\n]\s*do\s+{_IDLING}\s*[;\n]\s*done")
_ENDS_BY_IDLING = re.compile(rf"""(?<![^\s'";&])(?:{_IDLES.pattern})[\s;'"]*$""")
_VOLUMES_COLON = re.compile(r"(?<!^[A-Za-z]):|:(?![/\\][^:]*:/)")
"""Not that of a drive, as in C:\\models:/models."""
_A_FOLDER = re.compile(r"[/.\\]|[A-Za-z]:")
_WITH_ITS_VALUE = re.compile(r"-[ehlmpuvw][^=]")
"""As in -p8080:8080."""
_SWITCH = re.compile(
    r"-[aditqP]+|--(attach|detach|env-host|http-proxy|init|interactive|no-\w+|oom-kill-disable|passwd"
    r"|privileged|publish-all|quiet|read-only(-tmpfs)?|replace|rmi?|rootfs|sig-proxy|tls-verify|tty"
    r"|disable-content-trust|unsetenv-all|use-api-socket)"
)


class Kind(Enum):
    LLAMA_CPP = auto()
    VLLM = auto()
    OTHER = auto()


@dataclass(frozen=True)
class ContainerCommand:
    runtime: tuple[str, ...]
    """The words before `run`, which any other command for this container needs too."""
    options: tuple[tuple[str, str], ...]
    image: str
    """Or for `start`, the container's name."""
    arguments: tuple[str, ...]
    creates: bool
    in_script: bool = False

    def values(self, *flags: str) -> list[str]:
        return [value for flag, value in self.options if flag in flags and value != "false"]

    @property
    def is_detached(self) -> bool:
        return bool(
            self.values("-d", "--detach") if self.creates else not self.values("-a", "--attach")
        )

    def host_path(self, path: str) -> str | None:
        """Where a file of the container lies on this machine, if a mount says so."""
        mounts = [
            tuple(_VOLUMES_COLON.split(volume)[:2]) for volume in self.values("-v", "--volume")
        ]
        for mount in self.values("--mount"):
            parts = dict(part.partition("=")[::2] for part in mount.split(","))
            target = parts.get("target") or parts.get("dst") or parts.get("destination") or ""
            mounts.append((parts.get("source") or parts.get("src") or "", target))
        holding = [m for m in mounts if len(m) == 2 and PurePosixPath(path).is_relative_to(m[1])]
        source, target = max(holding, key=lambda mount: len(mount[1]), default=("", ""))
        is_folder = _A_FOLDER.match(source) and target and "$" not in source
        return str(source / PurePosixPath(path).relative_to(target)) if is_folder else None


@dataclass(frozen=True)
class EngineCommand:
    kind: Kind
    words: tuple[str, ...]
    """The engine's own, from its program or its image on."""
    env: Mapping[str, str] = field(default_factory=dict)
    """All that the engine sees."""
    container: ContainerCommand | None = None
    is_elsewhere: bool = False
    """Its paths and processes are not this machine's."""
    own_env: Mapping[str, str] = field(default_factory=dict)
    """The part of `env` that is not swapyard's own."""

    def option(self, *flags: str, env: str = "") -> str | None:
        """llama.cpp takes most flags from a variable too."""
        value = option(self.words, *flags)
        return self.env.get(env) if value is None else value

    def has(self, *flags: str) -> bool:
        return any(plain_flag(word.partition("=")[0]) in flags for word in self.words)

    def is_on(self, *flags: str, env: str) -> bool:
        """For a switch of llama.cpp's, whose variable is `LLAMA_ARG_` and then `env`."""
        told = self.env.get(f"LLAMA_ARG_{env}", "").lower()
        return self.has(*flags) or told in ("1", "true", "on", "enabled")

    @property
    def gpu_layers(self) -> str:
        flags = "-ngl", "--gpu-layers", "--n-gpu-layers"
        return self.option(*flags, env="LLAMA_ARG_N_GPU_LAYERS") or "auto"

    def host_path(self, path: str) -> str | None:
        if self.container:
            return self.container.host_path(path)
        return None if self.is_elsewhere else path


def engine_command(argv: Sequence[str], env: Mapping[str, str]) -> EngineCommand:
    argv = _without_its_shell(argv)
    start = _past_wrappers(argv)
    own = {**env, **_assignments(argv[:start])}
    env = ChainMap(own, os.environ)
    if container := container_command(argv):
        passed = container.values("-e", "--env")
        inside = {name: env[name] for name in passed if name in env} | _assignments(passed)
        words = (container.image, *container.arguments)
        return EngineCommand(_kind_in_container(words), words, inside, container, True)
    words = tuple(argv[start:])
    elsewhere = any(program_name(word) in _ELSEWHERE for word in (*argv[:3], *words[:1]))
    kind = Kind.OTHER if elsewhere else _kind(words)
    return EngineCommand(kind, words, env, None, elsewhere, own)


def container_command(argv: Sequence[str]) -> ContainerCommand | None:
    """`docker run` or `docker start`, with any runtime, also inside `sh -c`."""
    if at := _script_at(argv):
        return next((command for _, command in _in_script(argv[at])), None)
    return _parse(argv, in_script=False)


def only_idles(command: str) -> bool:
    """`sleep infinity` and its like, which stand in for a server that runs by itself."""
    if "sleep" not in command and "tail" not in command:
        return False
    with suppress(ValueError):
        argv = split(command)
        text = argv[at] if (at := _script_at(argv)) else " ".join(argv[_past_wrappers(argv) :])
        return bool(_IDLES.fullmatch(text.strip().removesuffix(";")))
    return False


def ends_by_idling(command: str) -> bool:
    return bool(_ENDS_BY_IDLING.search(command[-200:]))


def with_label(argv: Sequence[str], label: str) -> list[str]:
    """By this, the container that the command creates can be told from every other."""
    words, container = list(argv), container_command(argv)
    if at := _script_at(argv):
        for statement, command in reversed(list(_in_script(argv[at]))):
            if command.creates and (verb := re.search(r"\srun(?=\s)", statement[0])):
                end = statement.start() + verb.end()
                words[at] = f"{words[at][:end]} --label={label}{words[at][end:]}"
    elif container and container.creates:
        words.insert(words.index("run", len(container.runtime)) + 1, f"--label={label}")
    return words


def with_cache_folder(argv: Sequence[str]) -> tuple[str, ...] | None:
    """llama.cpp's command, made to save its slots in `${CACHE_DIR}`, if that can be done."""
    words, container = list(argv), container_command(argv)
    if container and (container.in_script or not container.creates):
        return None
    if container:
        mount = "--volume=${CACHE_DIR}:/swapyard-cache:z"
        words.insert(words.index("run", len(container.runtime)) + 1, mount)
        return *words, "--slot-save-path", "/swapyard-cache/"
    if at := _script_at(argv):
        words[at] = f'{words[at].rstrip()} --slot-save-path "${{CACHE_DIR}}"'
        return tuple(words)
    return *words, "--slot-save-path", "${CACHE_DIR}"


def _in_script(script: str) -> Iterator[tuple[re.Match[str], ContainerCommand]]:
    for statement in _STATEMENT.finditer(script):
        with suppress(ValueError):
            if command := _parse(_words_of(statement[0]), in_script=True):
                yield statement, command


def _words_of(statement: str) -> list[str]:
    """As a command that needs no shell."""
    words = split(_OPENING.sub("", statement, 1), "posix")
    words = [word for word in words if word not in ("exec", "command", "time")]
    return ["env", *words] if words and re.match(r"\w+=", words[0]) else words


def _without_its_shell(argv: Sequence[str]) -> Sequence[str]:
    """`sh -c 'exec llama-server ...'` is llama-server."""
    if at := _script_at(argv):
        script = argv[at].strip().removesuffix("2>&1")
        with suppress(ValueError):
            if not _NEEDS_A_SHELL.search(MACRO.sub("", script)) and ">" not in script:
                words = _words_of(script)
                if _kind(words[_past_wrappers(words) :]) is not Kind.OTHER:
                    return [*argv[: _past_wrappers(argv)], *words]
    return argv


def _parse(argv: Sequence[str], *, in_script: bool) -> ContainerCommand | None:
    start = _past_wrappers(argv)
    verbs = (n for n in range(start, len(argv)) if argv[n] in ("run", "start", "compose", "exec"))
    verb = next(verbs, 0)
    if not verb or program_name(argv[start]) not in _RUNTIMES or argv[verb] not in ("run", "start"):
        return None
    runtime = argv[: verb - (argv[verb - 1] == "container")]
    creates = argv[verb] == "run"
    options, rest = list[tuple[str, str]](), list(argv[verb + 1 :])
    while rest and rest[0].startswith("-"):
        flag, equals, value = (word := rest.pop(0)).partition("=")
        if _WITH_ITS_VALUE.match(word):
            options.append((word[:2], word[2:]))
        elif not _SWITCH.fullmatch(flag) or (creates and flag in ("-a", "--attach")):
            options.append((flag, value if equals or not rest else rest.pop(0)))
        elif flag.startswith("--"):
            options.append((flag, value or "true"))
        else:
            options += [(f"-{letter}", value or "true") for letter in flag[1:]]
    image, *arguments = rest or [""]
    return ContainerCommand(
        tuple(runtime), tuple(options), image, tuple(arguments), creates, in_script
    )


def _past_wrappers(argv: Sequence[str]) -> int:
    if not argv or program_name(argv[0]) not in _WRAPPERS:
        return 0
    programs = (
        index
        for index, word in enumerate(argv)
        if program_name(word) not in _WRAPPERS
        and not _WRAPPERS_WORD.fullmatch(word)
        and argv[index - 1] not in _TAKES_A_NAME
    )
    return next(programs, 0)


def _script_at(argv: Sequence[str]) -> int:
    """Where the text of `sh -c TEXT` is, or 0."""
    start = _past_wrappers(argv)
    for index in (
        range(start + 1, len(argv) - 1) if argv and program_name(argv[start]) in _SHELLS else ()
    ):
        if re.fullmatch(r"-[a-z]*c[a-z]*", argv[index]):
            return index + 1
        if not argv[index].startswith("-") and not argv[index - 1].endswith("o"):
            break
    return 0


def _kind(words: Sequence[str]) -> Kind:
    program, line = program_name("".join(words[:1])), " ".join(words[1:5])
    is_embedded = (program == "swapyard" and line.startswith("engine")) or "-m proxy engine" in line
    if is_embedded or re.fullmatch(r"llama-server([-_][\w-]+)?", program):
        return Kind.LLAMA_CPP
    return Kind.VLLM if program == "vllm" or "-m vllm." in line else Kind.OTHER


def _kind_in_container(words: Sequence[str]) -> Kind:
    if (kind := _kind(words[1:])) is not Kind.OTHER or not "".join(words[1:2]).startswith("-"):
        return kind
    return Kind.LLAMA_CPP if "llama.cpp" in words[0] else Kind.VLLM if "vllm" in words[0] else kind


def _assignments(words: Sequence[str]) -> dict[str, str]:
    return dict(word.split("=", 1) for word in words if re.match(r"\w+=", word))


def program_name(program: str) -> str:
    return re.sub(r"(?s).*[/\\]|\.(exe|cmd|bat)$", "", program.lower())
