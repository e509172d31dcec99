"""Every kind of engine that swapyard knows, and which of them a command runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pkgutil import resolve_name

from proxy.backends.base import Backend
from proxy.backends.commands.command import Command, unwrap
from proxy.backends.commands.script import commands_in_script
from proxy.backends.commands.wrappers import script_index, without_its_shell
from proxy.backends.other import Other
from proxy.backends.sleep import SleepPlan
from proxy.backends.vllm import Vllm

_CLASSES = (
    "proxy.backends.llama_cpp:LlamaCpp",
    "proxy.backends.vllm:Vllm",
    "proxy.backends.sglang:Sglang",
    "proxy.backends.mlx:Mlx",
    "proxy.backends.whisper_cpp:WhisperCpp",
    "proxy.backends.sd_cpp:SdCpp",
    "proxy.backends.other:Other",
)
"""A new engine needs one line here. If two recognise a command, the earlier one has it."""

BACKENDS: dict[str, type[Backend]] = {kind.name: kind for kind in map(resolve_name, _CLASSES)}
"""By the name that a model's `engine` key gives."""


def backend_for(argv: Sequence[str], env: Mapping[str, str], engine: str | None = None) -> Backend:
    """Read a command as the engine that it runs, or as `engine` if the user has named one."""
    command = unwrap(argv, env)
    if not command.container and (plain_argv := without_its_shell(argv)):
        plain_command = unwrap(plain_argv, env)
        if engine or _recognise(plain_command):
            command = plain_command
    if engine is None:
        return _recognise(command) or Other(command)
    kind = BACKENDS[engine]
    if kind is not Other and script_index(command.words) is not None:
        return _find_in_script(kind, argv, env) or kind(command)
    return kind(command)


def backends_in_script(argv: Sequence[str], env: Mapping[str, str]) -> Iterator[Backend]:
    """Read each statement of `sh -c TEXT` as the engine that it runs. Other commands have none."""
    for command in commands_in_script(argv, env):
        yield _recognise(command) or Other(command)


def sleep_plan_for(backend: Backend, level: int) -> SleepPlan:
    """A level means vLLM's calls unless the engine has its own, since a script may hide vLLM."""
    return backend.sleep_plan(level) or Vllm(backend.command).sleep_plan(level)


def _find_in_script(
    kind: type[Backend], argv: Sequence[str], env: Mapping[str, str]
) -> Backend | None:
    """Read the statement of a script that shows the engine, or else the likeliest one."""
    # A container that a script starts is not ours to change or to stop.
    commands = [replace(command, container=None) for command in commands_in_script(argv, env)]
    backends = [kind(command) for command in commands]
    return max(backends, key=_likeness_to_an_engine, default=None)


def _likeness_to_an_engine(backend: Backend) -> tuple[bool, bool, int]:
    """Rank a statement: the engine's name counts most, then its port, and then its length."""
    return bool(backend.program), backend.command.mentions("${PORT}"), len(backend.arguments)


def _recognise(command: Command) -> Backend | None:
    """Find the first engine whose program the command shows."""
    for kind in BACKENDS.values():
        backend = kind(command)
        if backend.program:
            return backend
    return None
