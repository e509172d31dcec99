"""The entry point. Commands are imported on use, so that `swapyard engine` starts quickly."""

import io
import os
import sys
from pkgutil import resolve_name

import click

_COMMANDS = {
    "serve": "serve:serve",
    "pull": "pull:pull",
    "ls": "ls:ls",
    "run": "run:run",
    "init": "init:init",
    "check": "inspect:check",
    "explain": "inspect:explain",
    "plan": "plan:plan",
    "replay": "replay:replay",
    "schema": "inspect:schema",
    **{name: f"remote:{name}" for name in ("ps", "load", "unload", "logs", "reload")},
    "batch": "batch:batch",
    "demo": "demo:demo",
    "engine": "engine:engine",
}
_HELP = ["-h", "-help", "--help"]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return resolve_name(f"proxy.cli.{_COMMANDS[cmd_name]}") if cmd_name in _COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": _HELP, "show_default": True})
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
    arguments = sys.argv[1:]
    if not arguments or (arguments[0].startswith("-") and arguments[0] not in _HELP):
        arguments = ["serve", *arguments]
    for stream in sys.stdout, sys.stderr:
        _write_any_text(stream)
    swapyard(arguments, prog_name="swapyard")


def _write_any_text(stream: object) -> None:
    """A pipe or a file gets UTF-8, where Windows would choose a code page that lacks most text."""
    if isinstance(stream, io.TextIOWrapper):
        is_chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
        stream.reconfigure(encoding=None if is_chosen else "utf-8", errors="replace")
