"""Programs that stand in front of an engine in its command, such as `env`, `sh -c` and `uv run`."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from proxy.backends.commands.words import MACRO, program_name, split

CONTAINER_RUNTIMES = ("docker", "podman", "nerdctl")
_REMOTE_PROGRAMS = (
    *CONTAINER_RUNTIMES,
    *("ssh", "kubectl", "wsl", "distrobox", "toolbox", "apptainer", "flatpak", "systemctl"),
)
"""What these start does not see this machine's files, or is no child of ours."""
_CALLS_A_REMOTE_PROGRAM = re.compile(rf"\b({'|'.join(_REMOTE_PROGRAMS)})(\.exe)?\s")

_SHELLS = ("sh", "bash", "dash", "zsh")
_WRAPPERS = (
    *("env", "sudo", "doas", "nice", "ionice", "numactl", "taskset", "chrt", "stdbuf"),
    *("exec", "command", "nohup", "time", "timeout"),
)
"""These run the rest of their words on this machine."""
_WRAPPER_ARGUMENT = re.compile(r"-.*|\w+=.*|[\d,-]+[smhd]?|0x\w+|all")
_WRAPPER_FLAGS_WITH_A_NAME = ("-u", "-g", "--unset", "--user", "--group")

_RUNNERS = (("uv", "run"), ("uv", "tool", "run"), ("uvx",), ("poetry", "run"), ("pipx", "run"))
"""These run a program in a Python environment of their own."""
_RUNNER_SWITCH = re.compile(
    r"-[mnqsvU]+|--(no-(?!extra$|group$)[\w-]+|all-\w+|active|dev|exact|frozen|isolated|locked"
    r"|module|native-tls|offline|quiet|refresh|reinstall|script|upgrade|verbose)?"
)

_STATEMENT = re.compile(r"""(?:[^;&|\n'"\\]++|'[^']*'|"(?:[^"\\]|\\.)*+"|\\.)++""", re.DOTALL)
_STATEMENT_OPENING = re.compile(r"\s*(?:(?:then|else|do|if)\s+|[({]\s*)*")
_NEEDS_A_SHELL = re.compile(r"[;&|\n`~*?(){}<$]")


def past_wrappers(argv: Sequence[str]) -> int:
    """Find the index of the program that `env`, `sudo` and their like will run."""
    if not argv or program_name(argv[0]) not in _WRAPPERS:
        return 0
    for index, word in enumerate(argv):
        is_wrapper = program_name(word) in _WRAPPERS
        is_argument = _WRAPPER_ARGUMENT.fullmatch(word)
        if not (is_wrapper or is_argument or argv[index - 1] in _WRAPPER_FLAGS_WITH_A_NAME):
            return index
    return 0


def past_runner(words: Sequence[str]) -> int:
    """Find the index of the program that `uv run` or its like will run. It is 0 without one."""
    if not words:
        return 0
    for name, *subcommand in _RUNNERS:
        if program_name(words[0]) != name:
            continue
        start = _past_runner_flags(words, 1)
        end = start + len(subcommand)
        if list(words[start:end]) == subcommand:
            return _past_runner_flags(words, end)
    return 0


def _past_runner_flags(words: Sequence[str], index: int) -> int:
    """Find the first word from `index` on that is neither a runner's flag nor a flag's value."""
    while index < len(words) and words[index].startswith("-"):
        takes_the_next_word = "=" not in words[index] and not _RUNNER_SWITCH.fullmatch(words[index])
        index += 2 if takes_the_next_word else 1
    return index


def runs_elsewhere(argv: Sequence[str]) -> bool:
    """Whether a command hands its work to another machine, a container or a service manager."""
    start = past_wrappers(argv)
    programs = [*argv[:3], *argv[start : start + 1]]
    return any(program_name(program) in _REMOTE_PROGRAMS for program in programs)


def script_runs_elsewhere(script: str) -> bool:
    """Whether the text of a script calls any program of which `runs_elsewhere` is true."""
    return bool(_CALLS_A_REMOTE_PROGRAM.search(script))


def script_index(argv: Sequence[str]) -> int | None:
    """Find the index of TEXT in a command of the form `sh -c TEXT`."""
    start = past_wrappers(argv)
    if not argv or program_name(argv[start]) not in _SHELLS:
        return None
    for index in range(start + 1, len(argv) - 1):
        if re.fullmatch(r"-[a-z]*c[a-z]*", argv[index]):
            return index + 1
        is_value_of_an_option = argv[index - 1].endswith("o")  # As in "-o pipefail".
        if not argv[index].startswith("-") and not is_value_of_an_option:
            break
    return None


def statements_in(script: str) -> Iterator[tuple[re.Match[str], list[str]]]:
    """Go through a shell script's statements, each with its words as a command of its own."""
    for statement in _STATEMENT.finditer(script):
        with suppress(ValueError):
            if words := _words_of_statement(statement[0]):  # A comment has none.
                yield statement, words


def without_its_shell(argv: Sequence[str]) -> list[str] | None:
    """Give `sh -c 'exec program ...'` as `program ...`, unless the script needs its shell."""
    index = script_index(argv)
    if index is None:
        return None
    script = argv[index].strip().removesuffix("2>&1")
    if ">" in script or _NEEDS_A_SHELL.search(MACRO.sub("", script)):
        return None
    try:
        return [*argv[: past_wrappers(argv)], *_words_of_statement(script)]
    except ValueError:
        return None


def _words_of_statement(statement: str) -> list[str]:
    """Split one statement of a script into a command that needs no shell."""
    words = split(_STATEMENT_OPENING.sub("", statement, 1), "posix")
    words = [word for word in words if word not in ("exec", "command", "time")]
    if words and re.match(r"\w+=", words[0]):
        return ["env", *words]
    return words
