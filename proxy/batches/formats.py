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
from proxy.store.lines import Result

ID_FORMAT = 1
_OURS = ("id", "response", "error")


def line_id(job_id: str, number: int, content: bytes) -> str:
    digest = hashlib.sha256(b"%d\n%b\n%d\n%b" % (ID_FORMAT, job_id.encode(), number, content))
    return f"batch_req_{digest.hexdigest()[:32]}"


def answered(line: Row, answer: Collector, tokens: Tokens) -> Result:
    status = answer.head.status
    body: object
    try:
        body = Raw(json_text.on_one_line(answer.body.decode().encode()))
    except (ValueError, RecursionError):
        body = answer.body.decode(errors="replace")
    response = {"status_code": status, "request_id": line["id"], "body": body}
    text = _output(line, {"response": response, "error": None})
    return Result(
        line["job"], line["number"], "done" if status < 300 else "failed", text, astuple(tokens)
    )


def failed(line: Row, code: str, message: str) -> Result:
    """For a line that got no answer from an engine."""
    text = _output(line, {"response": None, "error": {"code": code, "message": message}})
    return Result(line["job"], line["number"], "failed", text)


def extra_fields(fields: Mapping[str, Raw]) -> bytes:
    """An input line's own fields, as they will stand in its output."""
    return msgspec.json.encode(
        {f"input_{name}" if name in _OURS else name: v for name, v in fields.items()}
    )


def _output(line: Row, outcome: Mapping[str, object]) -> bytes:
    """The extra fields are spliced in unread, so that nothing in them can fail here."""
    ours = msgspec.json.encode({"id": line["id"], "custom_id": line["custom_id"], **outcome})
    return ours + b"\n" if line["extra"] == b"{}" else b"%b,%b\n" % (ours[:-1], line["extra"][1:])
