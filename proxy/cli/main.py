"""The entry point. Commands are imported on use, so that `swapyard engine` starts quickly."""

import io
import os
import sys
from pkgutil import resolve_name

import click

from proxy.machine.caches import llama_cpp_folder

_COMMANDS = {
    "serve": "serve:serve",
    "setup": "setup:setup",
    "pull": "pull:pull",
    "ls": "ls:ls",
    "run": "run:run",
    "launch": "launch:launch",
    "doctor": "doctor:doctor",
    "init": "init:init",
    "check": "inspect:check",
    "explain": "inspect:explain",
    "plan": "plan:plan",
    "replay": "replay:replay",
    "schema": "inspect:schema",
    "ps": "remote:ps",
    "load": "remote:load",
    "unload": "remote:unload",
    "logs": "remote:logs",
    "reload": "remote:reload",
    "batch": "batch:batch",
    "demo": "demo:demo",
    "engine": "engine:engine",
}
"""Each command's module under `proxy.cli` and its name there, in the order of the help."""
_HELP_FLAGS = ["-h", "-help", "--help"]


class _LazyGroup(click.Group):
    """A group that imports each of its commands only when that command is wanted."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = resolve_name(f"proxy.cli.{_COMMANDS[cmd_name]}")
        return command


@click.group(
    cls=_LazyGroup, context_settings={"help_option_names": _HELP_FLAGS, "show_default": True}
)
def swapyard() -> None:
    """One OpenAI-compatible endpoint in front of more models than fit in memory.

    Without a command it serves:

    \b
        swapyard
        swapyard --ollama
        swapyard --config config.yaml --listen 127.0.0.1:8080
        swapyard --models ~/models
    """


def main() -> None:
    """Run the command that the arguments name, or `serve` if they name none."""
    arguments = sys.argv[1:]
    if not arguments or (arguments[0].startswith("-") and arguments[0] not in _HELP_FLAGS):
        arguments = ["serve", *arguments]
    for stream in sys.stdout, sys.stderr:
        _allow_any_text(stream)
    _add_our_llama_cpp_to_the_path()
    swapyard(arguments, prog_name="swapyard")


def _add_our_llama_cpp_to_the_path() -> None:
    """Let `llama-server` mean the build from `swapyard setup`, wherever PATH has no other."""
    path = os.environ.get("PATH") or os.defpath
    os.environ["PATH"] = f"{path}{os.pathsep}{llama_cpp_folder()}"


def _allow_any_text(stream: object) -> None:
    """Set up an output stream so that no character can make a write fail.

    A pipe or a file gets UTF-8, where Windows would choose a code page that lacks most text.
    """
    if not isinstance(stream, io.TextIOWrapper):
        return
    if stream.isatty() or "PYTHONIOENCODING" in os.environ:
        stream.reconfigure(errors="replace")
    else:
        stream.reconfigure(encoding="utf-8", errors="replace")
