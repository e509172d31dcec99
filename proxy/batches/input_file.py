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
    """One thing that is wrong with an input file, as a job's `errors` list it."""

    line: int | None
    code: str
    message: str
    param: str | None = None


class BadLine(Exception):
    def __init__(self, line: int, code: str, message: str, param: str | None = None) -> None:
        super().__init__(f"line {line}: {message}")
        self.fault = Fault(line, code, message, param)


class LineSplitter:
    """Makes numbered lines from bytes in any Unicode encoding and with any line ending."""

    def __init__(self) -> None:
        self._decoder: io.IncrementalNewlineDecoder | None = None
        self._unfinished: list[str] = []
        self._lines_read = 0

    def feed(self, data: bytes) -> list[tuple[int, str]]:
        """Take the file's next chunk, and give the lines that it completes, except blank ones.

        An empty chunk marks the end. Raises `BadLine` where reading cannot go on.
        """
        first, *others = self._decode(data).split("\n")
        self._unfinished.append(first)
        if sum(map(len, self._unfinished)) > MAX_LINE_CHARACTERS:
            raise BadLine(self._lines_read + 1, "line_too_long", "the line is longer than 32 MiB")
        if not others:
            return []
        whole_lines = ["".join(self._unfinished), *others[:-1]]
        self._unfinished = [others[-1]]
        first_number = self._lines_read + 1
        self._lines_read += len(whole_lines)
        if self._lines_read > MAX_LINES + 1:
            message = f"a file holds at most {MAX_LINES:,} lines"
            raise BadLine(MAX_LINES + 1, "too_many_lines", message)
        numbered = []
        for number, line in enumerate(whole_lines, first_number):
            # Files that were joined with `cat` have byte-order marks inside.
            if text := line.strip(" \t\ufeff\x1a"):
                numbered.append((number, text))
        return numbered

    def _decode(self, data: bytes) -> str:
        """Decode a chunk, in the encoding that the first one shows. The end becomes a newline."""
        if self._decoder is None:
            # Undecodable bytes come through as surrogates, so that their line can be named.
            decoder = codecs.getincrementaldecoder(encoding_of(data[:4]))("surrogateescape")
            self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        is_the_end = not data
        try:
            text = self._decoder.decode(data, is_the_end)
        except UnicodeError:
            message = "the text is cut short or damaged"
            raise BadLine(self._lines_read + 1, "invalid_encoding", message) from None
        if is_the_end:
            text += "\n"
        return text


def fields_of(number: int, text: str) -> dict[str, Raw]:
    """Split the line with this number into its JSON fields. Raises `BadLine`."""
    try:
        return json_text.fields(text.encode())
    except UnicodeEncodeError:
        message = "this is not UTF-8; save the file as that"
        raise BadLine(number, "invalid_encoding", message) from None
    except (ValueError, RecursionError) as error:
        message = f"expected one JSON object, {{...}}, on each line ({error})"
        raise BadLine(number, "invalid_json_line", message) from None


def parse_line(job_id: str, endpoint: str, number: int, text: str) -> NewLine:
    """Check a line and make its record, with `model` still to be filled in. Raises `BadLine`."""
    fields = fields_of(number, text)

    def pop_string(name: str, default: str = "") -> str:
        if name not in fields:
            return default
        try:
            return msgspec.json.decode(fields.pop(name), type=str)
        except ValueError:
            raise BadLine(number, "invalid_type", f'"{name}" must be a string', name) from None

    custom_id = pop_string("custom_id")
    method = pop_string("method", "POST")
    url = pop_string("url")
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
        name, streams = envelope_of(body)
    except Failure as error:
        raise BadLine(number, "invalid_body", error.message, "body") from None
    if streams:
        raise BadLine(number, "invalid_body", "a batch cannot stream", "body.stream")
    return NewLine(
        number=number,
        id=line_id(job_id, number, text.encode()),
        custom_id=custom_id,
        name=name,
        model="",
        body=body,
        extra=extra_fields(fields),
    )
