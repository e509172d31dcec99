"""What routing needs to know about a prompt. Read only for models and selectors that ask."""

import math
import re
import string

import msgspec

from proxy.engines.balancer import Conversation
from proxy.gateway.big_bodies import BIG

_PREFIX = 1024
_IMAGE_TOKENS = 2048
_INLINE_MEDIA = re.compile(rb'"(?:data:[\w/.+-]+;base64,)?[A-Za-z0-9+/]{4096,}+=*"')


class _Prompt(msgspec.Struct):
    messages: list[msgspec.Raw] = []
    input: msgspec.Raw = msgspec.Raw()
    prompt: msgspec.Raw = msgspec.Raw()
    prompt_cache_key: str | None = None


class _Message(msgspec.Struct):
    role: str = ""


class _Limits(msgspec.Struct):
    max_tokens: float | None = None
    max_completion_tokens: float | None = None
    max_output_tokens: float | None = None
    n_predict: float | None = None


def conversation_of(body: bytes) -> Conversation | None:
    """A conversation is known by its beginning: all up to the user's first message."""
    if len(body) > BIG:
        return None
    try:
        request = msgspec.json.decode(body, type=_Prompt)
        if request.prompt_cache_key:
            return Conversation(hash(request.prompt_cache_key), continues=True)
        messages = request.messages
        if bytes(memoryview(request.input)[:1]) == b"[":
            messages = msgspec.json.decode(request.input, type=list[msgspec.Raw])
        for count, message in enumerate(messages[:8], 1):
            if msgspec.json.decode(message, type=_Message).role == "user":
                opening = tuple(bytes(memoryview(m)[:_PREFIX]) for m in messages[:count])
                return Conversation(hash(opening), continues=len(messages) > count)
    except (ValueError, RecursionError):
        return None
    start = bytes(memoryview(request.prompt)[:_PREFIX])
    return Conversation(hash(start), continues=len(start) == _PREFIX) if start else None


def estimate_tokens(body: bytes) -> int:
    """The prompt and the longest answer that it asks for, erring high.

    Only lower-case words are trusted to share tokens. JSON's own punctuation stands in for the
    chat template.
    """
    if len(body) > BIG:
        return len(body)
    try:
        limits = msgspec.json.decode(body, type=_Limits)
        body = msgspec.json.encode(msgspec.json.decode(body))  # Undoes \\u escapes.
    except (ValueError, RecursionError):
        limits = _Limits()
    answer = max([0, *filter(None, msgspec.structs.astuple(limits))])
    text, images = _INLINE_MEDIA.subn(b"", body)
    dense = text.translate(None, f"{string.ascii_lowercase} ".encode())
    return int(
        math.ceil((len(text) - len(dense)) / 3) + len(dense) + images * _IMAGE_TOKENS + answer
    )
