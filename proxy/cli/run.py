"""swapyard run"""

import json
import locale
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from importlib import import_module
from time import sleep
from typing import Any
from urllib.parse import quote

import click
from click.core import ParameterSource

from proxy.cli.client import Client, Refused, Unreachable, server_options
from proxy.cli.options import config_options, source_of
from proxy.config.encoding import encoding_of
from proxy.core.clock import monotonic
from proxy.engines.relay.events import EventReader
from proxy.engines.relay.usage import complaint_in
from proxy.machine.system import system

_TIME_TO_NOTICE_A_NEW_FILE = 3.0
_HUBS_HOST = re.compile(r"^(https?://)?(hf|huggingface)\.co/")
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
    **where: Any,
) -> None:
    """Chat with MODEL, or answer PROMPT and what is piped in.

    It uses the server that is running, or else starts one of its own.
    """
    piped = "" if sys.stdin.isatty() else _as_text(sys.stdin.buffer.read())
    question = "\n\n".join(filter(None, [" ".join(prompt), piped.strip()]))
    if not (question or sys.stdin.isatty()):
        raise click.UsageError("give a PROMPT, or pipe one in")
    opening = [{"role": "system", "content": system}] if system else []
    with ExitStack() as stack:
        client = Client(url, api_key)
        is_named = (
            click.get_current_context().get_parameter_source("url") is not ParameterSource.DEFAULT
        )
        if not is_named and (any(where.values()) or not _is_a_swapyard(client)):
            own_server = import_module("proxy.cli.running").own_server  # It is slow to import.
            client = Client(*stack.enter_context(own_server(source_of(**where), api_key)))
            model = _as_listed(client, model, patience=0)
        else:
            model = _as_listed(client, model, _TIME_TO_NOTICE_A_NEW_FILE)
        if question:
            _answer(client, model, [*opening, {"role": "user", "content": question}])
        else:
            _chat(client, model, opening)


def _as_text(data: bytes) -> str:
    with suppress(UnicodeError):
        return data.decode(encoding_of(data[:4]))
    return data.decode(locale.getencoding(), "replace")


def _is_a_swapyard(client: Client) -> bool:
    try:
        return "build_date" in client.call("GET", "/api/version", timeout=5)
    except Refused as refusal:
        return refusal.code == "invalid_api_key"
    except (Unreachable, ValueError, TypeError):
        return False


def _as_listed(client: Client, model: str, patience: float) -> str:
    """It may have been pulled a moment ago, and by a name with the hub's host before it."""
    deadline = monotonic() + patience
    while True:
        for name in dict.fromkeys([model, _HUBS_HOST.sub("", model)]):
            try:
                client.call("GET", f"/v1/models/{quote(name, safe='')}")
                return name
            except Refused as error:
                refusal = error
        if refusal.code != "model_not_found" or monotonic() >= deadline:
            raise refusal
        sleep(0.2)


def _chat(client: Client, model: str, opening: list[Message]) -> None:
    with suppress(ImportError):
        import_module("readline")  # It gives input() its editing keys.
    click.secho(_HELP, dim=True, err=True)
    messages = [*opening]
    for text in _typed():
        if text == "/clear":
            messages = [*opening]
            continue
        asked = [*messages, {"role": "user", "content": text}]
        try:
            messages = [*asked, {"role": "assistant", "content": _answer(client, model, asked)}]
        except KeyboardInterrupt:
            click.echo()
        except click.ClickException as error:
            error.show()


def _typed() -> Iterator[str]:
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
        if text := text.strip().removeprefix('"""').removesuffix('"""').strip():
            yield text


def _answer(client: Client, model: str, messages: list[Message]) -> str:
    """Its thoughts go to standard error, so that a pipe gets only the answer."""
    body, pieces = {"model": model, "messages": messages, "stream": True}, []
    with client.stream("POST", "/v1/chat/completions", content=json.dumps(body)) as response:
        for delta in _deltas(response.iter_bytes()):
            if thought := delta.get("reasoning_content") or delta.get("reasoning"):
                click.secho(_CONTROL_CHARACTERS.sub("", thought), dim=True, nl=False, err=True)
            if text := delta.get("content"):
                pieces.append(text)
                click.echo(
                    _CONTROL_CHARACTERS.sub("", text) if sys.stdout.isatty() else text, nl=False
                )
    click.echo()
    return "".join(pieces)


def _deltas(pieces: Iterator[bytes]) -> Iterator[dict[str, Any]]:
    reader = EventReader()
    for data in (data for piece in pieces for data in reader.feed(piece)):
        event = json.loads(data)
        if "error" in event:
            raise click.ClickException(complaint_in(data))
        yield from (choice.get("delta") or {} for choice in event.get("choices") or ())
