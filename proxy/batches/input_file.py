"""An input file, read a chunk at a time and checked line by line."""

import codecs
import io
from typing import NamedTuple

import msgspec
from msgspec import Raw

from proxy.batches.formats import extra_fields, line_id
from proxy.config.encoding import encoding_of
from proxy.core import json_text
from proxy.core.errors import Failure
from proxy.gateway.body.body import envelope_of
from proxy.store.lines import NewLine

MAX_FILE_BYTES = 512 * 2**20
MAX_LINES = 1_000_000
MAX_LINE_CHARACTERS = 32 * 2**20
_LONGEST_CUSTOM_ID = 1024


class Fault(NamedTuple):
    line: int | None
    code: str
    message: str
    param: str | None = None


class BadLine(Exception):
    def __init__(self, line: int, code: str, message: str, param: str | None = None) -> None:
        super().__init__(f"line {line}: {message}")
        self.fault = Fault(line, code, message, param)


class LineSplitter:
    """Numbered lines from bytes in any Unicode encoding and with any line ending."""

    def __init__(self) -> None:
        self._decoder: io.IncrementalNewlineDecoder | None = None
        self._unfinished: list[str] = []
        self._number = 0

    def feed(self, data: bytes) -> list[tuple[int, str]]:
        """Feed nothing at the end. Raises `BadLine` where reading cannot go on."""
        if self._decoder is None:
            # Undecodable bytes come through as surrogates, so that their line can be named.
            decoder = codecs.getincrementaldecoder(encoding_of(data[:4]))("surrogateescape")
            self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        try:
            first, *others = (self._decoder.decode(data, not data) + "\n" * (not data)).split("\n")
        except UnicodeError:
            raise BadLine(
                self._number + 1, "invalid_encoding", "the text is cut short or damaged"
            ) from None
        self._unfinished.append(first)
        if sum(map(len, self._unfinished)) > MAX_LINE_CHARACTERS:
            raise BadLine(self._number + 1, "line_too_long", "the line is longer than 32 MiB")
        if not others:
            return []
        whole, self._unfinished = ["".join(self._unfinished), *others[:-1]], others[-1:]
        numbered = list(enumerate(whole, self._number + 1))
        self._number += len(whole)
        if self._number > MAX_LINES + 1:
            raise BadLine(
                MAX_LINES + 1, "too_many_lines", f"a file holds at most {MAX_LINES:,} lines"
            )
        # Files that were joined with `cat` have byte-order marks inside.
        return [(n, text) for n, line in numbered if (text := line.strip(" \t\ufeff\x1a"))]


def fields_of(number: int, text: str) -> dict[str, Raw]:
    try:
        return json_text.fields(text.encode())
    except UnicodeEncodeError:
        raise BadLine(
            number, "invalid_encoding", "this is not UTF-8; save the file as that"
        ) from None
    except (ValueError, RecursionError) as error:
        raise BadLine(
            number,
            "invalid_json_line",
            f"expected one JSON object, {{...}}, on each line ({error})",
        ) from None


def parse_line(job_id: str, endpoint: str, number: int, text: str) -> NewLine:
    """Its `model` is still to be filled in. Raises `BadLine`."""
    fields = fields_of(number, text)

    def take(name: str, default: str = "") -> str:
        try:
            return msgspec.json.decode(fields.pop(name), type=str) if name in fields else default
        except ValueError:
            raise BadLine(number, "invalid_type", f'"{name}" must be a string', name) from None

    custom_id, method, url = take("custom_id"), take("method", "POST"), take("url")
    if not 0 < len(custom_id) <= _LONGEST_CUSTOM_ID:
        message = f'"custom_id" is required, and may have up to {_LONGEST_CUSTOM_ID} characters'
        raise BadLine(number, "invalid_custom_id", message, "custom_id")
    if method.upper() != "POST":
        raise BadLine(number, "invalid_method", '"method" must be POST', "method")
    if url != endpoint:
        message = f'"url" must be the batch\'s endpoint, {endpoint}, not "{url[:100]}"'
        raise BadLine(number, "mismatched_url", message, "url")
    body = bytes(fields.pop("body", b"null"))
    try:
        model, streams = envelope_of(body)
    except Failure as error:
        raise BadLine(number, "invalid_body", error.message, "body") from None
    if streams:
        raise BadLine(number, "invalid_body", "a batch cannot stream", "body.stream")
    its_id, extra = line_id(job_id, number, text.encode()), extra_fields(fields)
    return NewLine(number, its_id, custom_id, model, "", body, extra)
