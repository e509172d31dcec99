"""Token counts, read from the two ends of an answer without parsing the rest.

A quote inside a JSON string is escaped, so `"usage":` in the bytes is always a real key.
"""

import json
import re
from contextlib import suppress
from typing import Annotated, TypeVar

import msgspec
from msgspec.structs import astuple

_OBJECT = re.compile(rb"\s*:\s*(\{(?:[^{}]++|\{[^{}]*+\})*+\})")
_MESSAGE = re.compile(rb'"(?:message|error|detail)"\s*:\s*("(?:[^"\\]++|\\.)*+")')
_MOST_TRIES = 8


_Count = Annotated[int, msgspec.Meta(ge=0, le=2**48)]


class Tokens(msgspec.Struct, frozen=True, gc=False):
    """The tokens that one request has used."""

    prompt: int = 0
    """This counts all of the prompt, cached or not."""
    completion: int = 0
    cached: int = 0


class _Details(msgspec.Struct):
    cached_tokens: int | None = None


class _Usage(msgspec.Struct):
    """An answer's `usage`, with the fields of OpenAI's APIs and of Anthropic's."""

    prompt_tokens: int | None = None
    completion_tokens: int | None = None
    prompt_tokens_details: _Details | None = None
    input_tokens: int | None = None
    output_tokens: int | None = None
    input_tokens_details: _Details | None = None
    cache_read_input_tokens: int | None = None
    cache_creation_input_tokens: int | None = None

    def tokens(self) -> Tokens:
        """Bring the counts of any of those APIs into one form."""
        details = self.prompt_tokens_details or self.input_tokens_details
        # Anthropic's input_tokens leaves out what its cache held; OpenAI's includes it.
        read = self.cache_read_input_tokens or 0
        written = self.cache_creation_input_tokens or 0
        cached = read
        if details and details.cached_tokens:
            cached = details.cached_tokens
        return Tokens(
            (self.prompt_tokens or self.input_tokens or 0) + read + written,
            self.completion_tokens or self.output_tokens or 0,
            cached,
        )


class Timings(msgspec.Struct):
    """llama.cpp's own figures, which are all that a stream has without `include_usage`."""

    prompt_n: int = 0
    predicted_n: int = 0
    cache_n: int = 0
    prompt_ms: float | None = None
    predicted_ms: float | None = None
    prompt_per_second: float | None = None
    predicted_per_second: float | None = None
    draft_n: _Count | None = None
    draft_n_accepted: _Count | None = None


_T = TypeVar("_T")
_USAGE = msgspec.json.Decoder(_Usage)
_TIMINGS = msgspec.json.Decoder(Timings)


def tokens_in(start: bytes, end: bytes) -> Tokens:
    """Read the counts of tokens from an answer's two ends, which may overlap or be the same."""
    usage = _find(end, b'"usage"', _USAGE)
    tokens = usage.tokens() if usage else Tokens()
    if not tokens.prompt:
        # Anthropic's streams tell the prompt first, as llama.cpp's embeddings do.
        if early := _find(start, b'"usage"', _USAGE, first=True):
            known = early.tokens()
            tokens = Tokens(known.prompt, tokens.completion or known.completion, known.cached)
        elif timings := timings_in(end):
            prompt = timings.prompt_n + max(timings.cache_n, 0)
            tokens = Tokens(prompt, timings.predicted_n, timings.cache_n)
    if (tokens.prompt | tokens.completion | tokens.cached) >> 48:  # One is negative or absurd.
        return Tokens(*(count if 0 < count < 2**48 else 0 for count in astuple(tokens)))
    return tokens


def timings_in(end: bytes) -> Timings | None:
    return _find(end, b'"timings"', _TIMINGS)


def error_message_in(body: bytes) -> str:
    """Find an error's message in any of the shapes that engines give it, or give the whole body."""
    found = _MESSAGE.search(body)
    with suppress(ValueError):
        text: bytes = json.loads(found[1]).encode(errors="replace") if found else body
        return text.decode(errors="replace").strip()
    return ""


def _find(
    data: bytes, key: bytes, decoder: msgspec.json.Decoder[_T], *, first: bool = False
) -> _T | None:
    """Decode the last object under `key` that `decoder` accepts, or with `first` the first."""
    at = data.find(key) if first else data.rfind(key)
    tries = _MOST_TRIES
    while at >= 0 and tries:
        if found := _OBJECT.match(data, at + len(key)):
            try:
                return decoder.decode(found[1])
            except (ValueError, RecursionError):
                pass
        at = data.find(key, at + 1) if first else data.rfind(key, 0, at)
        tries -= 1
    return None
