"""Fields of a multipart body, found without copying the files around them."""

import re
from urllib.parse import unquote_to_bytes

from proxy.core.errors import bad_request

_MAX_PARTS = 1000
_MAX_PART_HEAD = 8192
_MAX_NAME = 1024
_BOUNDARY = re.compile(r'boundary\s*=\s*(?:"([^"]+)"|([^\s;]+))', re.IGNORECASE)
_DISPOSITION = re.compile(rb"^content-disposition:(.*(?:\n[ \t].*)*)", re.IGNORECASE | re.MULTILINE)
_PARAMETER = re.compile(rb';\s*+([^=;\s]++)\s*+=\s*+("(?:[^"\\]|\\.)*+"|[^;\r\n]*)')
_NAME = re.compile(rb"name[*0-9]*", re.IGNORECASE)


def boundary_in(content_type: str) -> bytes:
    if found := _BOUNDARY.search(content_type):
        return (found[1] or found[2]).encode(errors="surrogateescape")
    raise bad_request("the multipart Content-Type has no boundary")


def envelope_of(body: bytes, boundary: bytes) -> tuple[str, bool]:
    """Its model, and whether it asks for a stream."""

    def value(field: bytes) -> str:
        start, end = next(iter(_spans(body, boundary, field)[0]), (0, 0))
        return body[start : min(end, start + _MAX_NAME)].decode(errors="replace").strip()

    return value(b"model"), value(b"stream").lower() == "true"


def with_model(body: bytes, boundary: bytes, name: str) -> bytes:
    spans, first_part = _spans(body, boundary, b"model")
    view = memoryview(body)
    if not spans:
        field = b'--%b\r\nContent-Disposition: form-data; name="model"\r\n\r\n%b\r\n'
        return b"".join([view[:first_part], field % (boundary, name.encode()), view[first_part:]])
    starts, ends = [0, *(end for _, end in spans)], [*(start for start, _ in spans), len(body)]
    return name.encode().join(view[start:end] for start, end in zip(starts, ends, strict=True))


def _spans(body: bytes, boundary: bytes, field: bytes) -> tuple[list[tuple[int, int]], int]:
    """Where the values of a field lie, and where the first part begins."""
    delimiter = b"\r\n--" + boundary
    first_part = body.find(delimiter[2:])
    if first_part < 0:
        raise bad_request("the multipart body does not hold its boundary")
    spans: list[tuple[int, int]] = []
    at = first_part + len(delimiter) - 2
    for _ in range(_MAX_PARTS + 1):
        if body.startswith(b"--", at):
            return spans, first_part
        head_end = body.find(b"\r\n\r\n", at, at + _MAX_PART_HEAD)
        end = body.find(delimiter, head_end + 2) if head_end >= 0 else -1
        if end < 0:
            raise bad_request("the multipart body is malformed or cut short")
        if end >= head_end + 4 and _is_named(body[at:head_end], field):
            spans.append((head_end + 4, end))
        at = end + len(delimiter)
    raise bad_request(f"the multipart body has more than {_MAX_PARTS} parts")


def _is_named(head: bytes, field: bytes) -> bool:
    """By any spelling that a server's own parser might take."""
    line = b"".join(_DISPOSITION.findall(head))
    names = [
        value.strip(b'" \t') for key, value in _PARAMETER.findall(line) if _NAME.fullmatch(key)
    ]
    # An extended name may come in several parts, and begins with its charset.
    spellings = (unquote_to_bytes(name).rpartition(b"'")[2] for name in [*names, b"".join(names)])
    return any(name.replace(b"\\", b"").lower() == field for name in spellings)
