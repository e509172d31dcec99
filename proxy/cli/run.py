"""`swapyard run`: chatting with a model in the terminal, or asking it one question."""

import json
import locale
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from typing import Any

import click

from proxy.cli.client import server_options
from proxy.cli.options import config_options
from proxy.cli.reaching import Server, running_or_own_server
from proxy.config.encoding import encoding_of
from proxy.engines.relay.events import EventReader
from proxy.engines.relay.usage import error_message_in
from proxy.machine.system import system

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_HELP = (
    f"/clear starts anew, /bye or {system.END_OF_INPUT} ends, "
    'and """ begins and ends several lines.'
)

Message = dict[str, str]


@click.command()
@click.argument("model")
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
    opening = []
    if system:
        opening.append({"role": "system", "content": system})
    with running_or_own_server(url, api_key, source_options) as server:
        model = server.listed_name(model)
        if warning := server.state().get("warning"):
            click.echo(f"warning: {warning}", err=True)
        if question:
            _stream_reply(server, model, [*opening, {"role": "user", "content": question}])
        else:
            _chat(server, model, opening)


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


def _say_where_it_runs(server: Server, model: str) -> None:
    for listed in server.state().get("models", ()):
        if model in (listed["id"], *listed["aliases"]) and listed.get("runs_on"):
            click.secho(f"{model}: {listed['runs_on']}", dim=True, err=True)


def _chat(server: Server, model: str, opening: list[Message]) -> None:
    """Hold a conversation in the terminal. A turn that fails or is interrupted is forgotten."""
    with suppress(ImportError):
        import_module("readline")  # It gives input() its editing keys.
    click.secho(_HELP, dim=True, err=True)
    messages = [*opening]
    for text in _typed_messages():
        if text == "/clear":
            messages = [*opening]
            continue
        question = {"role": "user", "content": text}
        try:
            reply = _stream_reply(server, model, [*messages, question])
            messages += [question, {"role": "assistant", "content": reply}]
        except KeyboardInterrupt:
            click.echo()
        except click.ClickException as error:
            error.show()


def _typed_messages() -> Iterator[str]:
    """Yield each message that the user types, until they leave. Triple quotes span lines."""
    while True:
        try:
            text = input(">>> ").strip()
            while text.startswith('"""') and not text[3:].rstrip().endswith('"""'):
                text += "\n" + input("... ")
        except KeyboardInterrupt:
            click.echo(f"\n{_HELP}", err=True)
            continue
        except EOFError:
            click.echo()
            return
        if text in ("/bye", "/exit", "/quit"):
            return
        text = text.strip().removeprefix('"""').removesuffix('"""').strip()
        if text:
            yield text


def _stream_reply(server: Server, model: str, messages: list[Message]) -> str:
    """Print the model's reply as it arrives, and return all of it.

    Its reasoning goes to standard error, so that a pipe gets only the reply.
    """
    body = {"model": model, "messages": messages, "stream": True}
    is_the_first_turn = all(message["role"] != "assistant" for message in messages)
    pieces = []
    with server.client.stream("POST", "/v1/chat/completions", content=json.dumps(body)) as response:
        for index, delta in enumerate(_deltas(response.iter_bytes())):
            if index == 0 and is_the_first_turn:  # By now it is loaded, so this is no guess.
                _say_where_it_runs(server, model)
            if reasoning := delta.get("reasoning_content") or delta.get("reasoning"):
                click.secho(_CONTROL_CHARACTERS.sub("", reasoning), dim=True, nl=False, err=True)
            if text := delta.get("content"):
                pieces.append(text)
                if sys.stdout.isatty():
                    text = _CONTROL_CHARACTERS.sub("", text)
                click.echo(text, nl=False)
    click.echo()
    return "".join(pieces)


def _deltas(chunks: Iterator[bytes]) -> Iterator[dict[str, Any]]:
    """Yield each `delta` of a streamed chat completion, and raise any error in the stream."""
    reader = EventReader()
    for chunk in chunks:
        for data in reader.feed(chunk):
            event = json.loads(data)
            if "error" in event:
                raise click.ClickException(error_message_in(data))
            for choice in event.get("choices") or ():
                yield choice.get("delta") or {}
