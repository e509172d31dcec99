"""Why a request got no answer: what its client is told, and whose fault it is."""

import errno
import os
from collections.abc import Iterable
from difflib import get_close_matches
from enum import Enum, auto
from typing import TypeVar

_LONGEST_NAME = 200
_ERROR_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    503: "overloaded_error",
}
_E = TypeVar("_E", bound=BaseException)


class BadFile(Exception):
    """A file that the user wrote cannot be used. The message has each problem's file and line."""


class Blame(Enum):
    """Whose fault a failure is, which tells whether the request is worth sending again."""

    REQUEST = auto()
    """The request is wrong, and sending it again would not help."""
    UNCLEAR = auto()
    """Its target failed while working on it, which may be the fault of either."""
    UNAVAILABLE = auto()
    """Its target answered that it cannot serve. That may yet hold only for this request."""
    AWAY = auto()
    """Its target cannot take it for now. The same request can succeed later."""
    PERMANENT = auto()
    """It can never work, until someone changes the config or the machine."""


class Failure(Exception):
    """An error that ends a request, with the HTTP status, code and message that its client gets."""

    def __init__(
        self,
        status: int,
        code: str,
        message: str,
        blame: Blame = Blame.REQUEST,
        *,
        param: str | None = None,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        # The message may quote a client's undecodable bytes, which JSON could not carry.
        self.message = message.encode(errors="replace").decode()
        self.blame = blame
        self.param = param
        self.retry_after = retry_after

    def __reduce__(self) -> tuple[object, ...]:
        """Support copying and pickling, which would otherwise pass `__init__` only the message."""
        return Failure, (self.status, self.code, self.message), vars(self)

    def openai_body(self) -> dict[str, object]:
        """Build the body of an error response in OpenAI's format."""
        error_type = "server_error" if self.status >= 500 else self._error_type()
        return {
            "error": {
                "message": self.message,
                "type": error_type,
                "param": self.param,
                "code": self.code,
            }
        }

    def anthropic_body(self) -> dict[str, object]:
        """Build the body of an error response in Anthropic's format."""
        return {"type": "error", "error": {"type": self._error_type(), "message": self.message}}

    def _error_type(self) -> str:
        """Choose the `type` field of an error response, by its HTTP status."""
        if self.status in _ERROR_TYPES:
            return _ERROR_TYPES[self.status]
        if self.status < 500:
            return "invalid_request_error"
        return "api_error"


def bad_request(message: str, param: str | None = None) -> Failure:
    return Failure(400, "invalid_request", message, param=param)


def out_of_memory() -> Failure:
    return Failure(413, "body_too_large", "there is not enough memory for so big a body")


def unknown_model(name: str, known: Iterable[str]) -> Failure:
    """Make the 404 for a name that no model has, and suggest the nearest `known` names."""
    name = name[:_LONGEST_NAME]
    hint = did_you_mean(name, known, most=3) or "; GET /v1/models lists them"
    return ModelNotFound(f'there is no model "{name}"{hint}')


class ModelNotFound(Failure):
    """swapyard's own 404 for a model. By its first words, tools tell it from an engine's 404."""

    def __init__(self, cause: str, blame: Blame = Blame.PERMANENT) -> None:
        super().__init__(404, "model_not_found", f"model not found: {cause}", blame, param="model")
        self.cause = cause


def not_loaded(model: str) -> Failure:
    """Make the 409 for a request that needs a loaded model, but may not cause a load."""
    return Failure(409, "model_not_loaded", f'"{model}" is not loaded, and this does not load it')


def without_frames(error: _E) -> _E:
    """Strip the tracebacks from an error and from all its causes, and return that error.

    A frame that keeps an error in a variable forms a cycle with it. That would keep every frame of
    the traceback alive, with a request's body, until the collector of cycles next runs.
    """
    chain: list[BaseException] = [error]
    for link in chain:
        link.__traceback__ = None
        chain += [
            cause for cause in (link.__cause__, link.__context__) if cause and cause not in chain
        ]
    return error


def describe_os_error(error: OSError) -> str:
    """Describe an OS error in the system's own words, without what an event loop adds to them."""
    # The C library has no words for Windows's socket errors.
    if error.errno == errno.EADDRINUSE:
        return "Address already in use"
    if error.errno and error.errno > 0:
        description = os.strerror(error.errno)
        if not description.startswith("Unknown"):
            return description
    return error.strerror or str(error) or "timed out"


def did_you_mean(name: str, known: Iterable[str], most: int = 1) -> str:
    """Write a "; did you mean" clause with the `known` names nearest to `name`, or else ""."""
    spellings = {candidate.lower(): candidate for candidate in known}
    wanted = name[:_LONGEST_NAME].lower()
    matches = get_close_matches(wanted, spellings, most)
    if wanted and not matches:
        matches = [candidate for candidate in spellings if wanted in candidate][:most]
    if not matches:
        return ""
    listed = " or ".join(f'"{spellings[match]}"' for match in matches)
    return f"; did you mean {listed}?"
