"""Why a request got no answer: what its client is told, and whose fault it is."""

import errno
import os
from collections.abc import Iterable
from difflib import get_close_matches
from enum import Enum, auto
from typing import TypeVar

_LONGEST_NAME = 200
_E = TypeVar("_E", bound=BaseException)


class Blame(Enum):
    REQUEST = auto()
    """The request is wrong, or its target failed while working on it."""
    AWAY = auto()
    """Its target cannot take it for now. Later the same request will do."""
    PERMANENT = auto()
    """It can never work, until someone changes the config or the machine."""


class Failure(Exception):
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
        # It may quote a client's undecodable bytes, which JSON could not carry.
        self.message = message.encode(errors="replace").decode()
        self.blame = blame
        self.param = param
        self.retry_after = retry_after

    def __reduce__(self) -> tuple[object, ...]:
        return Failure, (self.status, self.code, self.message), vars(self)

    def for_openai(self) -> dict[str, object]:
        kind = "server_error" if self.status >= 500 else self._kind()
        fields = {"message": self.message, "type": kind, "param": self.param, "code": self.code}
        return {"error": fields}

    def for_anthropic(self) -> dict[str, object]:
        return {"type": "error", "error": {"type": self._kind(), "message": self.message}}

    def _kind(self) -> str:
        return _KINDS.get(
            self.status, "invalid_request_error" if self.status < 500 else "api_error"
        )


_KINDS = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    503: "overloaded_error",
}


def bad_request(message: str, param: str | None = None) -> Failure:
    return Failure(400, "invalid_request", message, param=param)


def out_of_memory() -> Failure:
    return Failure(413, "body_too_large", "there is not enough memory for so big a body")


def unknown_model(name: str, known: Iterable[str]) -> Failure:
    name = name[:_LONGEST_NAME]
    hint = suggestion(name, known, most=3) or "; GET /v1/models lists them"
    return ModelNotFound(f'there is no model "{name}"{hint}')


class ModelNotFound(Failure):
    """By its first words, tools tell this 404 from one that an engine gave."""

    def __init__(self, cause: str, blame: Blame = Blame.PERMANENT) -> None:
        super().__init__(404, "model_not_found", f"model not found: {cause}", blame, param="model")
        self.cause = cause


def not_loaded(model: str) -> Failure:
    return Failure(409, "model_not_loaded", f'"{model}" is not loaded, and this does not load it')


def without_frames(error: _E) -> _E:
    """The same error, for one who has no use for its traceback.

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


def cause_of(error: OSError) -> str:
    """Without what an event loop adds. The C library has no words for Windows's socket errors."""
    if error.errno == errno.EADDRINUSE:
        return "Address already in use"
    words = os.strerror(error.errno) if error.errno and error.errno > 0 else "Unknown"
    return error.strerror or str(error) or "timed out" if words.startswith("Unknown") else words


def suggestion(name: str, known: Iterable[str], most: int = 1) -> str:
    """A clause that offers the nearest names, or nothing if none is near."""
    spellings = {candidate.lower(): candidate for candidate in known}
    wanted = name[:_LONGEST_NAME].lower()
    near = get_close_matches(wanted, spellings, most)
    near = near or [candidate for candidate in spellings if wanted and wanted in candidate][:most]
    listed = " or ".join(f'"{spellings[match]}"' for match in near)
    return f"; did you mean {listed}?" if near else ""
