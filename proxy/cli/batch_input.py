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
_PARAMETERS = """
    max_tokens max_completion_tokens temperature top_p top_k min_p seed stop n response_format
    presence_penalty frequency_penalty repeat_penalty repetition_penalty logit_bias logprobs
    top_logprobs tools tool_choice reasoning_effort chat_template_kwargs grammar json_schema
""".split()  # noqa: SIM905


class _Plain(msgspec.Struct):
    system: str | None = None
    messages: list[Raw] | None = None
    prompt: str | None = None


_PLAIN = msgspec.json.Decoder(_Plain)


@dataclass
class Prepared:
    endpoint: str = ""
    digest: str = ""
    sources: list[int] = field(default_factory=list)
    """For each request, the user's line that it came from."""


def prepare(
    path: Path, models: Sequence[str], into: IO[bytes], only: Container[str] | None = None
) -> Prepared:
    """With `only`, just the requests that have those custom ids."""
    prepared, digest = Prepared(), hashlib.sha256()
    for number, request in requests_in(path, models):
        if only is None or text_of(request, "custom_id") in only:
            line = msgspec.json.encode(request) + b"\n"
            into.write(line)
            digest.update(line)
            prepared.sources.append(number)
            prepared.endpoint = prepared.endpoint or text_of(request, "url")
    if not prepared.sources:
        raise click.ClickException(f"{path} holds no request")
    prepared.digest = digest.hexdigest()
    return prepared


def requests_in(path: Path, models: Sequence[str]) -> Iterator[tuple[int, dict[str, Raw]]]:
    splitter, faults = LineSplitter(), list[BadLine]()
    with path.open("rb") as file:
        data = b"."
        while data and len(faults) < _MOST_FAULTS:
            data = file.read(2**20)
            try:
                numbered = splitter.feed(data)
            except BadLine as bad:
                faults.append(bad)
                break
            for number, text in numbered:
                try:
                    requests = _requests(number, fields_of(number, text), models)
                except BadLine as bad:
                    faults.append(bad)
                else:
                    yield from ((number, request) for request in requests)
    if faults:
        lines = [f"{path}:{bad.fault.line}: {bad.fault.message}" for bad in faults[:_MOST_FAULTS]]
        raise click.ClickException("\n".join(["nothing was run", *lines]))


def text_of(fields: dict[str, Raw], name: str) -> str:
    """A string's value, or any other value's JSON."""
    raw = bytes(fields.get(name, b'""'))
    text = json.loads(raw) if raw.startswith(b'"') else raw.decode()
    return text.encode(errors="replace").decode()


def _requests(number: int, fields: dict[str, Raw], models: Sequence[str]) -> list[dict[str, Raw]]:
    if "body" in fields:
        if models:
            raise BadLine(number, "invalid", "--model is for plain lines, and this one has a body")
        return [fields]
    if "prompt" not in fields and "messages" not in fields:
        raise BadLine(number, "invalid", 'expected "prompt", "messages", or a request with "body"')
    if not models and "model" not in fields:
        raise BadLine(
            number, "invalid", 'a plain line needs a model: give --model or a "model" field'
        )
    if models and (own := text_of(fields, "model")) not in ("", "null", *models):
        message = f'this line is for "{own[:100]}"; leave out --model, or the line\'s "model"'
        raise BadLine(number, "invalid", message)
    body: dict[str, Any] = {name: fields[name] for name in _PARAMETERS if name in fields}
    body["messages"] = _messages(number, fields)
    stem = text_of(fields, "custom_id") or str(number)
    requests = []
    for model in dict.fromkeys(models) or [text_of(fields, "model")]:
        custom_id = f"{stem}:{model}" if len(models) > 1 else stem
        ours = {"custom_id": custom_id, "method": "POST", "url": CHAT, "model": model}
        ours_raw = {**ours, "body": {"model": model, **body}}
        requests.append(fields | {k: Raw(msgspec.json.encode(v)) for k, v in ours_raw.items()})
    return requests


def _messages(number: int, fields: dict[str, Raw]) -> list[object]:
    """All that the line has, in the order of a conversation."""
    try:
        line = json_text.decode(msgspec.json.encode(fields), _PLAIN)
    except (ValueError, RecursionError) as error:
        raise BadLine(number, "invalid", str(error)) from None
    if line.messages and not bytes(fields["messages"]).startswith(b"["):  # NaN reads as a list.
        raise BadLine(number, "invalid", '"messages" must be a list')
    if not (line.prompt or line.messages):
        raise BadLine(number, "invalid", 'the "prompt" is empty')
    system = [{"role": "system", "content": fields["system"]}] if line.system else []
    messages = map(Raw, json_text.items(bytes(fields["messages"]))) if line.messages else []
    prompt = [{"role": "user", "content": fields["prompt"]}] if line.prompt else []
    return [*system, *messages, *prompt]
