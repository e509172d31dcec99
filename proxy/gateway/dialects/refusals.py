"""What an engine's error means, and how to word it so that a client does the right thing.

An agent shortens its history only for its own vendor's words, and repeats any request that gets a
status of 500, which llama.cpp gives for much that can never work.
"""

import re
from typing import NamedTuple

import msgspec

from proxy.core.errors import Failure
from proxy.engines.relay.usage import error_message_in
from proxy.gateway.dialects.chat import Json, fields_in

TOO_LONG = "context_length_exceeded"
"""This is OpenAI's code for a prompt that does not fit."""

_LONGEST_CAUSE = 2000
_WORTH_SEARCHING = 500
"""An error may go on to quote the request, whose own words must not count."""
_TEMPLATE_RAISED = "Jinja Exception: "
_TOO_LONG = re.compile(
    r"exceeds the available context|is too large to process|larger than the max context"
    r"|maximum context length|maximum model length|longer than the model's context"
    r"|prompt is too long|exceeds the context window"
)
_LIMIT = re.compile(r"(?:context size|context length|model length|tokens >)\D{1,8}(\d{2,9})")
_NEVER_WORKS = re.compile(
    r"Jinja Exception|While executing \w+ at line|Unable to generate parser|requires --jinja"
    r"|input is not supported|schema conversion failed|Failed to parse (tool|messages|grammar)"
    r"|JSON schema error|Cannot (use|specify) |is required$|Unsupported param|try using --jinja"
    r"|Failed to (load image|tokenize)|Invalid base64|does not support multimodal"
)
_ABOUT_NO_ROUTE = re.compile(r"\bmodel\b.*(not found|not exist)|response with id", re.IGNORECASE)


class Overflow(NamedTuple):
    """By how much a prompt is too long. A count that the engine did not tell is 0."""

    tokens: int
    limit: int


class Refusal:
    """An engine's answer with the status of an error."""

    def __init__(self, status: int, body: bytes) -> None:
        self.status = status
        self._body = body
        message = error_message_in(body)[:_LONGEST_CAUSE] or f"the engine answered {status}"
        self._opening = message[:_WORTH_SEARCHING]
        self.cause = message
        if _TEMPLATE_RAISED in message:  # What comes before that is the template's source.
            complaint = message.rpartition(_TEMPLATE_RAISED)[2]
            self.cause = f"the model's chat template refuses this request: {complaint}"

    @property
    def lacks_the_route(self) -> bool:
        """Whether the engine has no such route. A 404 may be for a model or a response too."""
        return self.status in (404, 405, 501) and not _ABOUT_NO_ROUTE.search(self._opening)

    @property
    def complaint(self) -> str:
        """What the engine has against the request's content, if that is what it refuses."""
        return self.cause[:_WORTH_SEARCHING] if self.status in (400, 404, 422, 500) else ""

    @property
    def overflow(self) -> Overflow | None:
        """The counts of tokens, if the engine says that the prompt is too long."""
        if not _TOO_LONG.search(self._opening):
            return None
        counts = [int(count) for count in re.findall(r"\d{2,9}", self._opening)]
        named = _LIMIT.search(self._opening)
        limit = int(named[1]) if named else min(counts[:2], default=0)
        return Overflow(max(counts, default=0), limit)

    @property
    def can_never_work(self) -> bool:
        """Whether its status blames the server, though only another request could succeed."""
        if self.status == 500:
            return bool(_NEVER_WORKS.search(self._opening))
        return self.status == 501

    def failure(self, *, for_anthropic: bool) -> Failure:
        """Give the status, the code and the words that a client should get."""
        if overflow := self.overflow:
            words = _as_anthropic_says if for_anthropic else _as_openai_says
            return Failure(400, TOO_LONG, words(overflow, self.cause))
        if self.can_never_work:
            return Failure(400, "invalid_request", self.cause)
        return Failure(self.status if self.status >= 400 else 502, "engine_error", self.cause)

    def reworded(self, *, for_anthropic: bool) -> tuple[int, bytes]:
        """Give the status and the body for a client. The engine's own further fields stay."""
        failure = self.failure(for_anthropic=for_anthropic)
        body: Json = failure.anthropic_body() if for_anthropic else failure.openai_body()
        own_fields = self._own_fields()
        if failure.code == TOO_LONG and not for_anthropic and "type" in own_fields:
            body["error"]["type"] = own_fields["type"]  # llama.cpp's clients go by this.
        body["error"] = own_fields | body["error"]
        return failure.status, msgspec.json.encode(body)

    def _own_fields(self) -> Json:
        if len(self._body) > 2 * _LONGEST_CAUSE:
            return {}
        try:
            error = fields_in(self._body).get("error")
        except (ValueError, RecursionError):
            return {}
        return error if isinstance(error, dict) else {}


def _as_anthropic_says(overflow: Overflow, cause: str) -> str:
    if overflow.tokens > overflow.limit:
        return f"prompt is too long: {overflow.tokens} tokens > {overflow.limit} maximum"
    return f"prompt is too long: {cause.removeprefix('prompt is too long: ')}"


def _as_openai_says(overflow: Overflow, cause: str) -> str:
    if "maximum context length" in cause:
        return cause
    if overflow.limit:
        return f"This model's maximum context length is {overflow.limit} tokens: {cause}"
    return f"This model's maximum context length is exceeded: {cause}"
