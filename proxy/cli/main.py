"""The entry point. A command is imported only when it is run, since most are slow to import."""

import io
import os
import sys
from pkgutil import resolve_name
from typing import Any

import click

from proxy.cli.terminal import say, show_error
from proxy.core.errors import BadFile, did_you_mean
from proxy.machine.caches import llama_cpp_folder

COMMANDS = {
    "serve": ("serve:serve", "Serve the models of a config, of folders, or on this machine."),
    "setup": ("setup:setup", "Fetch the llama.cpp that suits this machine's GPU."),
    "search": ("pull:search", "Look for GGUF models on Hugging Face."),
    "pull": ("pull:pull", "Fetch a GGUF model from Hugging Face."),
    "ls": ("ls:ls", "List the models, and the files that are not served."),
    "show": ("show:show", "Show a model's files, abilities, memory, settings and command."),
    "set": ("settings:set_settings", "Change a found model's context, sampling or other settings."),
    "rm": ("rm:rm", "Delete models from the Hugging Face cache."),
    "run": ("run:run", "Chat with a model, or ask it one question."),
    "launch": ("launch:launch", "Start a coding agent on a model."),
    "doctor": ("doctor:doctor", "Show the machine, and each problem with its cure."),
    "init": ("init:init", "Write a config for the models on this machine."),
    "check": ("inspect:check", "Report every error and warning in a config."),
    "explain": ("inspect:explain", "Say what a request would evict, and by which rule."),
    "plan": ("plan:plan", "Show what each model needs, and what fits together."),
    "replay": ("replay:replay", "Compare settings on recorded requests."),
    "schema": ("inspect:schema", "Print the config's JSON Schema, for editors."),
    "ps": ("remote:ps", "Show what is loaded, and who waits and why."),
    "load": ("remote:load", "Load a model, and wait until it is ready."),
    "unload": ("remote:unload", "Unload a model, or every model."),
    "stop": ("remote:stop", "Unload a model once its running requests have finished."),
    "logs": ("remote:logs", "Print the log."),
    "reload": ("remote:reload", "Have the server read its config again."),
    "batch": ("batch:batch", "Run, list and cancel offline jobs."),
    "service": ("service:service", "Run the server at each login, or stop doing so."),
    "demo": ("demo:demo", "Fetch a small model, and show swaps with real answers."),
    "engine": ("engine:engine", "Run llama.cpp's server from the llama extra."),
}
"""Each command's place under `proxy.cli`, and its line in the help, in the order of the help."""
_OTHER_NAMES = {"list": "ls"}
_HELP_FLAGS = ["-h", "-help", "--help"]
_VERSION_FLAGS = ["--version", "-version"]


class _LazyGroup(click.Group):
    """A group that imports each of its commands only when that command is wanted."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = _OTHER_NAMES.get(cmd_name, cmd_name)
        if name not in COMMANDS:
            return None
        place, _ = COMMANDS[name]
        command: click.Command = resolve_name(f"proxy.cli.{place}")
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        known = [*COMMANDS, *_OTHER_NAMES]
        if args[0] not in known and not ctx.resilient_parsing:
            ctx.fail(f'there is no command "{args[0]}"{did_you_mean(args[0], known)}')
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[Any]:
        from click.shell_completion import CompletionItem  # Only a shell needs it.

        return [
            CompletionItem(name, help=COMMANDS[_OTHER_NAMES.get(name, name)][1])
            for name in (*COMMANDS, *_OTHER_NAMES)
            if name.startswith(incomplete)
        ]

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command, and print its error with no traceback and no control character."""
        try:
            return super().invoke(ctx)
        except click.UsageError:
            raise
        except click.ClickException as error:
            show_error(error)
        except BadFile as error:
            say(error, err=True)
        raise SystemExit(1)


@click.group(
    cls=_LazyGroup, context_settings={"help_option_names": _HELP_FLAGS, "show_default": True}
)
@click.version_option(None, *_VERSION_FLAGS, package_name="swapyard")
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
    is_for_the_group = arguments and arguments[0] in (*_HELP_FLAGS, *_VERSION_FLAGS)
    if not arguments or (arguments[0].startswith("-") and not is_for_the_group):
        arguments = ["serve", *arguments]
    for stream in sys.stdout, sys.stderr:
        _allow_any_text(stream)
    _add_our_llama_cpp_to_the_path()
    if "_SWAPYARD_COMPLETE" in os.environ:
        resolve_name("proxy.cli.completion")  # It teaches click about Bash's colons.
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
