"""The user's file as a batch input: plain prompts become requests, with their line numbers kept."""

import hashlib
import json
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import click
import msgspec
from msgspec import Raw

from proxy.batches.input_file import BadLine, LineSplitter, fields_of
from proxy.core import json_text

CHAT = "/v1/chat/completions"
_MOST_FAULTS = 20
_READ_SIZE = 2**20
_BODY_PARAMETERS = """
    max_tokens max_completion_tokens temperature top_p top_k min_p seed stop n response_format
    presence_penalty frequency_penalty repeat_penalty repetition_penalty logit_bias logprobs
    top_logprobs tools tool_choice reasoning_effort chat_template_kwargs grammar json_schema
""".split()  # noqa: SIM905
"""These fields of a plain line are copied into the body of its request."""


class _PlainLine(msgspec.Struct):
    """The fields of a plain line that make up its conversation."""

    system: str | None = None
    messages: list[Raw] | None = None
    prompt: str | None = None


_PLAIN_LINE = msgspec.json.Decoder(_PlainLine)


@dataclass
class Prepared:
    """What `prepare` learnt about the batch input that it wrote."""

    endpoint: str = ""
    digest: str = ""
    sources: list[int] = field(default_factory=list)
    """For each request, this has the number of the user's line that it came from."""
    overruled: list[int] = field(default_factory=list)
    """These lines name a model of their own, which --model has replaced."""


def prepare(
    path: Path, models: Sequence[str], into: IO[bytes], only: Container[str] | None = None
) -> Prepared:
    """Write the requests of the user's file as a batch input, one on each line.

    With `only`, it writes just the requests that have those custom ids.
    """
    prepared = Prepared()
    digest = hashlib.sha256()
    for number, request in requests_in(path, models, prepared.overruled):
        if only is not None and text_of(request, "custom_id") not in only:
            continue
        line = msgspec.json.encode(request) + b"\n"
        into.write(line)
        digest.update(line)
        prepared.sources.append(number)
        if not prepared.endpoint:
            prepared.endpoint = text_of(request, "url")
    if not prepared.sources:
        raise click.ClickException(f"{path} holds no request")
    prepared.digest = digest.hexdigest()
    return prepared


def requests_in(
    path: Path, models: Sequence[str], overruled: list[int] | None = None
) -> Iterator[tuple[int, dict[str, Raw]]]:
    """Yield each request of the user's file, with the number of the line that it came from.

    `models` are those that the user named with --model, and a line that names another is added to
    `overruled`. Bad lines are collected, up to `_MOST_FAULTS`, and raised as one `ClickException`.
    """
    splitter = LineSplitter()
    faults: list[BadLine] = []
    with path.open("rb") as file:
        while len(faults) < _MOST_FAULTS:
            data = file.read(_READ_SIZE)
            try:
                numbered_lines = splitter.feed(data)
            except BadLine as bad:
                faults.append(bad)
                break
            for number, text in numbered_lines:
                try:
                    fields = fields_of(number, text)
                    requests = _requests_for_line(number, fields, models)
                except BadLine as bad:
                    faults.append(bad)
                    continue
                if overruled is not None and _names_another_model(fields, models):
                    overruled.append(number)
                for request in requests:
                    yield number, request
            if not data:  # The splitter gives up the last line only once it is fed nothing.
                break
    if faults:
        lines = [f"{path}:{bad.fault.line}: {bad.fault.message}" for bad in faults[:_MOST_FAULTS]]
        raise click.ClickException("\n".join(["nothing was run", *lines]))


def text_of(fields: dict[str, Raw], name: str) -> str:
    """Read a field as text: a string's value, any other value's JSON, or "" if it is missing."""
    raw = bytes(fields.get(name, b'""'))
    text = json.loads(raw) if raw.startswith(b'"') else raw.decode()
    return text.encode(errors="replace").decode()


def _requests_for_line(
    number: int, fields: dict[str, Raw], models: Sequence[str]
) -> list[dict[str, Raw]]:
    """Turn a plain line into a chat request for each model, or pass on a line that has a body."""
    if "body" in fields:
        if models:
            raise BadLine(number, "invalid", "--model is for plain lines, and this one has a body")
        return [fields]
    if "prompt" not in fields and "messages" not in fields:
        raise BadLine(number, "invalid", 'expected "prompt", "messages", or a request with "body"')
    if not models and "model" not in fields:
        message = 'a plain line needs a model: give --model or a "model" field'
        raise BadLine(number, "invalid", message)

    body: dict[str, Any] = {name: fields[name] for name in _BODY_PARAMETERS if name in fields}
    body["messages"] = _messages(number, fields)
    line_id = text_of(fields, "custom_id") or str(number)
    requests = []
    for model in dict.fromkeys(models) or [text_of(fields, "model")]:
        custom_id = f"{line_id}:{model}" if len(models) > 1 else line_id
        added = {
            "custom_id": custom_id,
            "method": "POST",
            "url": CHAT,
            "model": model,
            "body": {"model": model, **body},
        }
        encoded = {name: Raw(msgspec.json.encode(value)) for name, value in added.items()}
        requests.append(fields | encoded)
    return requests


def _names_another_model(fields: dict[str, Raw], models: Sequence[str]) -> bool:
    return bool(models) and text_of(fields, "model") not in ("", "null", *models)


def _messages(number: int, fields: dict[str, Raw]) -> list[object]:
    """Build a conversation from a plain line's "system", "messages" and "prompt", in that order."""
    try:
        line = json_text.decode(msgspec.json.encode(fields), _PLAIN_LINE)
    except (ValueError, RecursionError) as error:
        raise BadLine(number, "invalid", str(error)) from None
    # The decoder lets NaN through, since its stand-in is a list.
    if line.messages and not bytes(fields["messages"]).startswith(b"["):
        raise BadLine(number, "invalid", '"messages" must be a list')
    if not (line.prompt or line.messages):
        raise BadLine(number, "invalid", 'the "prompt" is empty')

    messages: list[object] = []
    if line.system:
        messages.append({"role": "system", "content": fields["system"]})
    if line.messages:
        messages += map(Raw, json_text.items(bytes(fields["messages"])))
    if line.prompt:
        messages.append({"role": "user", "content": fields["prompt"]})
    return messages
