"""`swapyard run`: chatting with a model in the terminal, or asking it one question."""

import locale
import sys
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import click

from proxy.cli.chat import Chat
from proxy.cli.client import Refused, server_options
from proxy.cli.completion import complete_model
from proxy.cli.options import config_options
from proxy.cli.pull import fetch, pulled_name
from proxy.cli.reaching import Server, running_or_own_server
from proxy.cli.terminal import can_ask, confirm, say, warn
from proxy.config.encoding import encoding_of
from proxy.config.writing import quoted


@click.command()
@click.argument("model", shell_complete=complete_model)
@click.argument("prompt", nargs=-1)
@click.option("--system", help="A system prompt.")
@server_options
@config_options
def run(
    model: str,
    prompt: tuple[str, ...],
    system: str | None,
    url: str,
    api_key: str | None,
    **source_options: Any,
) -> None:
    """Chat with MODEL, or answer PROMPT and what is piped in.

    It uses the server that is running, or else starts one of its own.
    """
    question = _question_from(prompt)
    with running_or_own_server(url, api_key, source_options, may_be_empty=can_ask()) as server:
        model = _listed_or_pulled(server, model)
        if warning := server.state().get("warning"):
            warn(warning)
        _say_if_it_does_not_fit(server, model)
        chat = Chat(server, model, system or "")
        if question:
            chat.ask(question)
        else:
            chat.converse()


def _listed_or_pulled(server: Server, typed: str) -> str:
    """Give the whole name of a model. If there is none, offer to fetch one."""
    try:
        return server.listed_name(typed)
    except Refused as refusal:
        if refusal.code != "model_not_found" or not server.serves_what_is_pulled_here():
            raise
        if not can_ask():
            advice = f"To get it:  swapyard pull {quoted(typed)}"
            raise click.ClickException(f"{refusal.message}\n{advice}") from None
        say(refusal.message, err=True)
    if not confirm(f"Get {typed} from Hugging Face?", default=True):
        raise click.Abort
    return server.listed_name(pulled_name(fetch(typed)) or typed)


def _say_if_it_does_not_fit(server: Server, model: str) -> None:
    """Say what a model lacks before its load, which takes long to fail.

    It may still be tried, since llama.cpp can read weights from the disk as it runs.
    """
    if not server.must_load(model):
        return
    lacks = None
    with suppress(Refused):
        lacks = server.client.call("GET", f"/api/catalog/{quote(model, safe='')}")["lacks"]
    if lacks:
        warn(f"{model} does not fit: {lacks}. A smaller quantisation or context needs less")
        if can_ask() and not confirm("Try it all the same?", default=False):
            raise click.Abort


def _question_from(prompt: tuple[str, ...]) -> str:
    """Join the prompt's words and what is piped in. Only at a terminal may both be missing."""
    typed = " ".join(prompt)
    if sys.stdin.isatty():
        return typed
    piped = _decode(sys.stdin.buffer.read()).strip()
    if not typed and not piped:
        raise click.UsageError("give a PROMPT, or pipe one in")
    return "\n\n".join(part for part in (typed, piped) if part)


def _decode(data: bytes) -> str:
    """Decode piped bytes in the Unicode encoding that they seem to have, or else the locale's."""
    with suppress(UnicodeError):
        return data.decode(encoding_of(data[:4]))
    return data.decode(locale.getencoding(), "replace")
