"""Completing a model's name in a shell."""

import os
import re
from collections.abc import Iterable
from contextlib import redirect_stderr
from io import StringIO

import click
from click.shell_completion import BashComplete, CompletionItem, add_completion_class

from proxy.cli.client import DEFAULT_URL, Client, is_a_swapyard
from proxy.cli.naming import names_at
from proxy.core.errors import BadFile

_SOURCE_OPTIONS = ("config", "config_dir", "models")
_SPECIAL_IN_BASH = re.compile(r"[^\w@%+=:,./-]")


def complete_model(ctx: click.Context, _: click.Parameter, incomplete: str) -> list[str]:
    """List the names that begin with what is typed, or else the one model's that holds it."""
    # An engine that is asked for its devices may be swapyard too, and would complete in turn.
    os.environ.pop("_SWAPYARD_COMPLETE", None)
    try:
        with redirect_stderr(StringIO()):
            names = {name: model for name, model in _names(ctx) if name.isprintable()}
    except (click.ClickException, BadFile, KeyboardInterrupt):
        return []
    wanted = incomplete.casefold()
    if beginning := [name for name in names if name.casefold().startswith(wanted)]:
        return sorted(beginning)
    models = {names[name] for name in names if wanted in name.casefold()}
    return list(models) if len(models) == 1 else []


def _names(ctx: click.Context) -> Iterable[tuple[str, str]]:
    """Give each name with its model's id: the running server's, or else those of the config."""
    source_options = {name: ctx.params[name] for name in _SOURCE_OPTIONS if ctx.params.get(name)}
    url = ctx.params.get("url") or os.environ.get("SWAPYARD_URL", DEFAULT_URL)
    client = Client(url, ctx.params.get("api_key") or os.environ.get("SWAPYARD_API_KEY"))
    if not source_options and is_a_swapyard(client):
        return names_at(client).items()
    from proxy.cli.options import config_with_found_models, source_of  # It is slow to import.

    return config_with_found_models(source_of(**source_options)).ids.items()


@add_completion_class
class _BashComplete(BashComplete):
    """Bash ends a word at each colon, and most models' names have one."""

    _before_the_last_word = ""

    def get_completion_args(self) -> tuple[list[str], str]:
        words, last_word = super().get_completion_args()
        incomplete = last_word
        while words and (incomplete.startswith(":") or words[-1] == ":"):
            incomplete = words.pop() + incomplete
        self._before_the_last_word = incomplete[: incomplete.rfind(":") + 1]
        return words, incomplete

    def format_completion(self, item: CompletionItem[str]) -> str:
        if item.type != "plain":
            return super().format_completion(item)
        if not item.value.casefold().startswith(self._before_the_last_word.casefold()):
            return ""
        rest = item.value[len(self._before_the_last_word) :]
        return "plain," + _SPECIAL_IN_BASH.sub(r"\\\g<0>", rest)
