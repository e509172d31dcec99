"""A conversation with a model in the terminal, and the commands that can be typed into it."""

import json
import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from difflib import get_close_matches
from importlib import import_module
from typing import Any

import click

from proxy.cli.assignments import sampling_field, sampling_value
from proxy.cli.reaching import Server
from proxy.cli.terminal import say, say_unchanged, show_error, waiting
from proxy.config.writing import quoted
from proxy.engines.relay.events import EventReader
from proxy.engines.relay.usage import error_message_in
from proxy.machine.system import system

_GREETING = f"/? lists the commands, and /bye or {system.END_OF_INPUT} ends."
_HELP = f'''\
/set system TEXT       Sets the system prompt.
/set temperature 0.6   Sets a parameter. With no value, it is the default again.
/set think, nothink    Turns the model's thinking on or off.
/set                   Shows what is set. To keep it, use "swapyard set".
/clear                 Starts anew.
/bye, or {system.END_OF_INPUT}        Ends the chat. Ctrl-C stops an answer.
"""                    Begins and ends several lines.'''
_COMMANDS = ("/bye", "/clear", "/exit", "/help", "/set", "/show", "/load", "/save")
"""A word like one of these, ours or Ollama's, is not meant for the model."""
_QUOTED = re.compile(r'\A("""|")(.*)\1\Z', re.DOTALL)
_SETTING = re.compile(r"(?:parameter\s+)?(?P<name>[^\s=]*)\s*=?\s*(?P<value>.*)", re.DOTALL)


class Chat:
    """Holds the turns so far, and what has been set for the next ones."""

    def __init__(self, server: Server, model: str, system_prompt: str) -> None:
        self._server = server
        self._model = model
        self._system_prompt = system_prompt
        self._turns: list[dict[str, str]] = []
        self._parameters: dict[str, Any] = {}

    def converse(self) -> None:
        """Answer what is typed, until the user leaves. A turn that fails or is cut is forgotten."""
        with suppress(ImportError):
            import_module("readline")  # It gives input() its editing keys.
        say(_GREETING, dim=True, err=True)
        for text in _typed_messages():
            try:
                self._take(text)
            except KeyboardInterrupt:
                say()
            except click.ClickException as error:
                show_error(error)

    def ask(self, text: str) -> None:
        """Print the model's reply as it arrives, and add both to the conversation.

        Its reasoning goes to standard error, so that a pipe gets only the reply.
        """
        question = {"role": "user", "content": text}
        pieces = []
        for delta in self._deltas([*self._turns, question]):
            if reasoning := delta.get("reasoning_content") or delta.get("reasoning"):
                say(reasoning, dim=True, nl=False, err=True)
            if piece := delta.get("content"):
                pieces.append(piece)
                say_unchanged(piece, nl=False)
        say()
        self._turns += [question, {"role": "assistant", "content": "".join(pieces)}]

    def _take(self, text: str) -> None:
        """Carry out a command, or else send the text. Some models know words such as /no_think."""
        command, _, rest = text.partition(" ")
        if text in ("/?", "/help"):
            say(_HELP, err=True)
        elif text == "/clear":
            self._turns = []
            say("The conversation starts anew.", dim=True, err=True)
        elif command == "/set":
            self._set(rest.strip())
        elif command.startswith("/") and get_close_matches(command, _COMMANDS, cutoff=0.8):
            raise click.ClickException(f'"{text}" is no command here; /? lists them')
        else:
            self.ask(text)

    def _set(self, text: str) -> None:
        """Change one setting, written as we or as Ollama would, and show them all."""
        found = _SETTING.fullmatch(text)
        assert found
        name = found["name"]
        value = _QUOTED.sub(r"\2", found["value"].strip())
        if name == "system":
            self._system_prompt = value
        elif name in ("think", "nothink"):
            self._parameters["chat_template_kwargs"] = {"enable_thinking": name == "think"}
        elif field := sampling_field(name):
            self._parameters[field] = sampling_value(field, value)
        elif name in ("context", "num_ctx"):
            command = f"swapyard set {quoted(self._model)} context={value or 'TOKENS'}"
            raise click.ClickException(f"the context belongs to the engine, so type: {command}")
        elif name:
            raise click.ClickException(f'"{name}" cannot be set here; /? says what can')
        self._parameters = {key: kept for key, kept in self._parameters.items() if kept is not None}
        settings = dict(self._parameters)
        if self._system_prompt:
            settings["system"] = self._system_prompt
        lines = [f"{key}={json.dumps(settings[key], ensure_ascii=False)}" for key in settings]
        say("\n".join(lines) or "Nothing is set.", dim=True, err=True)

    def _deltas(self, messages: list[dict[str, str]]) -> Iterator[dict[str, Any]]:
        """Send a chat and yield each `delta` of its answer. Until the first, show any load."""
        if self._system_prompt:
            messages = [{"role": "system", "content": self._system_prompt}, *messages]
        body = {"model": self._model, "messages": messages, "stream": True, **self._parameters}
        client = self._server.client
        with ExitStack() as loading:
            if self._server.must_load(self._model):
                loading.enter_context(waiting(f"Loading {self._model}"))
            with client.stream("POST", "/v1/chat/completions", content=json.dumps(body)) as answer:
                for index, delta in enumerate(_deltas_in(answer.iter_bytes())):
                    loading.close()
                    if index == 0 and not self._turns:  # By now it is loaded, so this is no guess.
                        self._say_where_it_runs()
                    yield delta

    def _say_where_it_runs(self) -> None:
        for listed in self._server.state().get("models", ()):
            if self._model in (listed["id"], *listed["aliases"]) and listed.get("runs_on"):
                say(f"{self._model}: {listed['runs_on']}", dim=True, err=True)


def _typed_messages() -> Iterator[str]:
    """Yield each message that the user types, until they leave. Triple quotes span lines."""
    while True:
        try:
            text = input(">>> ").strip()
            while _is_unfinished(text):
                text += "\n" + input("... ")
        except KeyboardInterrupt:
            say(f"\n{_GREETING}", err=True)
            continue
        except EOFError:
            say()
            return
        if text in ("/bye", "/exit", "/quit"):
            return
        if text.startswith('"""'):
            text = text.strip().removeprefix('"""').removesuffix('"""').strip()
        if text:
            yield text


def _is_unfinished(text: str) -> bool:
    """Whether a message or a system prompt has begun with triple quotes, and not yet ended."""
    text = text.removeprefix("/set system ")
    return text.startswith('"""') and not text[3:].rstrip().endswith('"""')


def _deltas_in(chunks: Iterator[bytes]) -> Iterator[dict[str, Any]]:
    """Yield each `delta` of a streamed chat completion, and raise any error in the stream."""
    reader = EventReader()
    for chunk in chunks:
        for data in reader.feed(chunk):
            event = json.loads(data)
            if "error" in event:
                raise click.ClickException(error_message_in(data))
            for choice in event.get("choices") or ():
                yield choice.get("delta") or {}
