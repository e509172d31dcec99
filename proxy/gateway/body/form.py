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
_NAME_PARAMETER = re.compile(rb"name[*0-9]*", re.IGNORECASE)


def boundary_in(content_type: str) -> bytes:
    if found := _BOUNDARY.search(content_type):
        return (found[1] or found[2]).encode(errors="surrogateescape")
    raise bad_request("the multipart Content-Type has no boundary")


def envelope_of(body: bytes, boundary: bytes) -> tuple[str, bool]:
    """Read a form's model, and whether it asks for a stream."""
    model = _first_value(body, boundary, b"model")
    streams = _first_value(body, boundary, b"stream").lower() == "true"
    return model, streams


def with_model(body: bytes, boundary: bytes, name: str) -> bytes:
    """Put `name` into each of a form's model fields, or add such a field if it has none."""
    spans = _value_spans(body, boundary, b"model")
    view = memoryview(body)
    if not spans:
        template = b'--%b\r\nContent-Disposition: form-data; name="model"\r\n\r\n%b\r\n'
        new_part = template % (boundary, name.encode())
        first_part = _start_of_first_part(body, boundary)
        return b"".join([view[:first_part], new_part, view[first_part:]])
    around_values = []
    position = 0
    for start, end in spans:
        around_values.append(view[position:start])
        position = end
    around_values.append(view[position:])
    return name.encode().join(around_values)


def _first_value(body: bytes, boundary: bytes, field: bytes) -> str:
    """Read the beginning of a field's first value, which is empty if there is no such field."""
    spans = _value_spans(body, boundary, field)
    if not spans:
        return ""
    start, end = spans[0]
    end = min(end, start + _MAX_NAME)
    return body[start:end].decode(errors="replace").strip()


def _start_of_first_part(body: bytes, boundary: bytes) -> int:
    start = body.find(b"--" + boundary)
    if start < 0:
        raise bad_request("the multipart body does not hold its boundary")
    return start


def _value_spans(body: bytes, boundary: bytes, field: bytes) -> list[tuple[int, int]]:
    """Find where each value of a field starts and ends. Raises `Failure` for a malformed form."""
    delimiter = b"\r\n--" + boundary
    spans: list[tuple[int, int]] = []
    position = _start_of_first_part(body, boundary) + len(b"--" + boundary)
    for _ in range(_MAX_PARTS + 1):
        if body.startswith(b"--", position):
            return spans
        head_end = body.find(b"\r\n\r\n", position, position + _MAX_PART_HEAD)
        # A part with no value may share its blank line's ending with the next delimiter.
        value_end = body.find(delimiter, head_end + 2) if head_end >= 0 else -1
        if value_end < 0:
            raise bad_request("the multipart body is malformed or cut short")
        value_start = head_end + 4
        if value_end >= value_start and _is_named(body[position:head_end], field):
            spans.append((value_start, value_end))
        position = value_end + len(delimiter)
    raise bad_request(f"the multipart body has more than {_MAX_PARTS} parts")


def _is_named(part_head: bytes, field: bytes) -> bool:
    """Whether a part's headers name it `field`, in any spelling that a server might accept."""
    disposition = b"".join(_DISPOSITION.findall(part_head))
    names = []
    for parameter, value in _PARAMETER.findall(disposition):
        if _NAME_PARAMETER.fullmatch(parameter):
            names.append(value.strip(b'" \t'))
    # An extended name may come in several parts, and begins with its charset.
    for name in [*names, b"".join(names)]:
        without_charset = unquote_to_bytes(name).rpartition(b"'")[2]
        if without_charset.replace(b"\\", b"").lower() == field:
            return True
    return False
