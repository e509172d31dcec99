"""What routing needs to know about a prompt. Read only for models and selectors that ask."""

import math
import re
import string
from contextlib import suppress
from typing import Any

import msgspec

from proxy.core import json_text
from schedulers.contract import Size

_IMAGE_TOKENS = 2048
_BYTES_PER_TOKEN = 3.5
_ENDLESS = 2**31
_SAMPLES = 16
_SAMPLE_BYTES = 1024
_NO_WORDS = re.compile(rb"[a-z]{16,}|[acgtu]{8,}|(?: [a-z]{1,2}\b){3,}")
_INLINE_MEDIA = re.compile(rb'"(?:data:[\w/.+-]+;base64,)?[A-Za-z0-9+/]{4096,}+=*"')


_ANYTHING = msgspec.json.Decoder[Any]()
ANSWER_LIMITS = ("max_tokens", "max_completion_tokens", "max_output_tokens", "n_predict")


def size_of(body: bytes, *, cautious: bool = False) -> Size:
    """Estimate a request's tokens: its prompt, erring high, and the longest answer it asks for.

    Only lower-case words are trusted to share tokens. JSON's own punctuation stands in for the
    chat template. With `cautious`, letters that spell no words count double, as in a gene's
    sequence, and a tenth is added for languages that a vocabulary serves badly.
    """
    answer = None
    with suppress(ValueError, RecursionError):
        fields = json_text.decode(body, _ANYTHING)
        if isinstance(fields, dict):
            answer = _longest_answer(fields)
        body = msgspec.json.encode(fields)  # Undoes \\u escapes.
    text, images = _INLINE_MEDIA.subn(b"", body)
    dense = text.translate(None, f"{string.ascii_lowercase} ".encode())
    prompt = math.ceil((len(text) - len(dense)) / 3) + len(dense) + images * _IMAGE_TOKENS
    if cautious:
        odd_letters = len(text) * _share_of_no_words(text)
        prompt = math.ceil((prompt + odd_letters / 3) * 1.1)
    return Size(prompt, answer)


def likely_tokens(body: bytes) -> int:
    """Estimate the tokens of a prompt in English and code. Unlike `size_of`, it may err low."""
    text, images = _INLINE_MEDIA.subn(b"", body)
    return math.ceil(len(text) / _BYTES_PER_TOKEN) + images * _IMAGE_TOKENS


def _share_of_no_words(text: bytes) -> float:
    """Estimate the share of a text that is letters which spell no words.

    It goes by samples, since a search of all of a long text would stall the event loop.
    """
    step = max(len(text) // _SAMPLES, _SAMPLE_BYTES)
    sample = b"".join(text[start : start + _SAMPLE_BYTES] for start in range(0, len(text), step))
    return sum(map(len, _NO_WORDS.findall(sample))) / (len(sample) or 1)


def _longest_answer(fields: dict[str, Any]) -> float | None:
    """Give the most tokens that a request allows its answer, or None if it does not say."""
    limits = (fields.get(name) for name in ANSWER_LIMITS)
    given = [limit for limit in limits if isinstance(limit, int | float) and limit >= 0]
    if given:
        return min(max(given), _ENDLESS)
    return _ENDLESS if fields.get("ignore_eos") is True else None


def with_system_prompt(body: bytes, prompt: str) -> bytes:
    """Put a system message before a request's others, unless it has one or they are malformed."""
    messages = bytes(json_text.fields(body).get("messages", b""))
    if not messages.startswith(b"["):
        return body
    first = next(json_text.spans(messages), None)
    if not first or messages[first.start] != ord("{"):
        return body
    role = json_text.fields(messages[first.start : first.end]).get("role", b"")
    if bytes(role) in (b'"system"', b'"developer"'):
        return body
    opening = msgspec.json.encode({"role": "system", "content": prompt})
    edit = json_text.Edit(["messages"], b"[%b,%b" % (opening, messages[1:]))
    return json_text.edited(body, [edit])
