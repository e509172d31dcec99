"""A request to /api/chat or /api/generate, from its bytes to those for the engine.

These functions may run in another process, so all but the bytes is small. Nothing here does I/O.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import msgspec

from proxy.gateway.dialects.chat import prefill_of
from proxy.gateway.dialects.ollama import requests
from proxy.gateway.dialects.ollama.requests import CommonFields, Generation, Message

CHAT = "/v1/chat/completions"
COMPLETION = "/v1/completions"
INFILL = "/infill"


class Summary(NamedTuple):
    """All that the server's process learns of a request."""

    named: CommonFields
    is_chat: bool
    is_empty: bool
    """It only loads or unloads its model."""
    is_raw: bool
    has_suffix: bool
    prefill: str
    """The client has begun the answer with this text, for the model to continue."""
    top_logprobs: int

    def path(self, *, has_infill: bool) -> str:
        """Choose the engine's route that can serve this request."""
        if self.is_chat or not (self.is_raw or self.has_suffix):
            return CHAT
        if self.has_suffix and has_infill:
            return INFILL
        return COMPLETION


def summary_of(body: bytes, *, is_chat: bool) -> Summary:
    """Parse a request, and keep only what is small. Raises `Failure`."""
    asked = requests.parse(body, Generation)
    messages = _messages_of(asked, is_chat=is_chat)
    return Summary(
        named=asked.common_fields(),
        is_chat=is_chat,
        is_empty=not messages,
        is_raw=bool(asked.raw or asked.template),
        has_suffix=bool(asked.suffix),
        prefill=prefill_of(messages[-1].role, messages[-1].content) if messages else "",
        top_logprobs=asked.top_logprobs or 0,
    )


def body_for_engine(
    body: bytes,
    *,
    is_chat: bool,
    path: str,
    model: str,
    defaults: Collection[str] = (),
    shares: Sequence[float] = (),
) -> bytes | None:
    """Translate a request into the body for `path` at the engine.

    The chat is shortened to each of `shares` in turn. Return None if it cannot get that short.
    `defaults` are the keys of the model's `setParams`. Raises `Failure`.
    """
    asked = requests.parse(body, Generation)
    if not is_chat:
        requests.check_template(asked)
    messages = _messages_of(asked, is_chat=is_chat)
    for share in shares:
        fewer = requests.without_the_oldest(messages, share)
        if not fewer:
            return None
        messages = fewer
    if path == CHAT:
        fields = requests.as_chat(asked, messages)
    elif path == INFILL:
        fields = requests.as_infill(asked)
    else:
        fields = requests.as_completion(asked)
    overrides = requests.no_limit_fields(asked, defaults)
    return msgspec.json.encode({"model": model, **overrides, **fields})


def _messages_of(asked: Generation, *, is_chat: bool) -> list[Message]:
    """Return a chat's messages, or build messages from the prompt of /api/generate."""
    if is_chat:
        return asked.messages or []
    if not (asked.prompt or asked.images):
        return []
    question = Message("user", asked.prompt, images=asked.images)
    if asked.system:
        return [Message("system", asked.system), question]
    return [question]
