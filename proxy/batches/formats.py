"""A line's id, and its line of output."""

import hashlib
from collections.abc import Mapping
from sqlite3 import Row

import msgspec
from msgspec import Raw
from msgspec.structs import astuple

from proxy.core import json_text
from proxy.engines.relay.messages import Collector
from proxy.engines.relay.usage import Tokens
from proxy.store.lines import LineResult

ID_FORMAT = 1
_OUTPUT_FIELDS = ("id", "response", "error")


def line_id(job_id: str, number: int, content: bytes) -> str:
    """Derive a line's id, so that it is the same whenever and wherever the line is read."""
    digest = hashlib.sha256(b"%d\n%b\n%d\n%b" % (ID_FORMAT, job_id.encode(), number, content))
    return f"batch_req_{digest.hexdigest()[:32]}"


def answered(line: Row, answer: Collector, tokens: Tokens, *, is_success: bool) -> LineResult:
    """Make the result of a line that an engine answered. A body that is not JSON becomes text."""
    body: object
    try:
        body = Raw(json_text.on_one_line(answer.body.decode().encode()))
    except (ValueError, RecursionError):
        body = answer.body.decode(errors="replace")
    response = {"status_code": answer.head.status, "request_id": line["id"], "body": body}
    text = _output_line(line, {"response": response, "error": None})
    state = "done" if is_success else "failed"
    return LineResult(line["job"], line["number"], state, text, astuple(tokens))


def failed(line: Row, code: str, message: str) -> LineResult:
    """Make the result of a line that got no answer from an engine."""
    text = _output_line(line, {"response": None, "error": {"code": code, "message": message}})
    return LineResult(line["job"], line["number"], "failed", text)


def extra_fields(fields: Mapping[str, Raw]) -> bytes:
    """Encode an input line's own fields for its output, renaming those that would clash there."""
    renamed = {}
    for name, value in fields.items():
        output_name = f"input_{name}" if name in _OUTPUT_FIELDS else name
        renamed[output_name] = value
    return msgspec.json.encode(renamed)


def _output_line(line: Row, outcome: Mapping[str, object]) -> bytes:
    """Encode a line of the output file: its ids, its outcome and the input's extra fields.

    The extra fields are spliced in unread, so that nothing in them can fail here.
    """
    encoded = msgspec.json.encode({"id": line["id"], "custom_id": line["custom_id"], **outcome})
    if line["extra"] == b"{}":
        return encoded + b"\n"
    return b"%b,%b\n" % (encoded[:-1], line["extra"][1:])
