"""The routes under /v1/files, which hold the input and the results of batch jobs."""

import itertools
from collections.abc import AsyncIterator
from contextlib import suppress
from sqlite3 import Row
from typing import Any

from aiohttp import BodyPartReader, web
from aiohttp.http_exceptions import HttpProcessingError

from proxy.batches import input_file
from proxy.core.errors import Failure, bad_request
from proxy.server.api.openai import stored
from proxy.server.api.services import batch_service
from proxy.server.http.bodies import Upload
from proxy.server.http.client_sink import stream_to_client
from proxy.server.http.context import Context, json_response
from proxy.store import files, lines
from proxy.store.database import Database, StoreError

_CHUNK = 128 * 1024
_MOST_FIELDS = 16
_LONGEST_FIELD = 8192
_DOWNLOAD_HEADERS = {
    "Content-Type": "application/octet-stream",
    "X-Content-Type-Options": "nosniff",
}


def _file_object(file: Row) -> dict[str, Any]:
    """Describe a stored file as OpenAI's File object."""
    names = ("id", "bytes", "created_at", "expires_at", "filename", "purpose")
    return {"object": "file", "status": "processed"} | {name: file[name] for name in names}


async def create(context: Context) -> web.Response:
    """Store an uploaded file piece by piece, and publish it once all of it has come."""
    request = context.request
    service = batch_service(context)
    if (request.content_length or 0) > input_file.MAX_FILE_BYTES + _MOST_FIELDS * _LONGEST_FIELD:
        raise _too_large()
    if request.content_type != "multipart/form-data":
        raise bad_request('expected a multipart form with "file" and "purpose"')
    upload = await Upload.begin(context)
    owner = await service.owner_of(context.key)
    file_id = await service.store.write(files.begin, owner)
    try:
        columns = await _receive_form(context, upload, file_id)
        file = await service.store.write(files.publish, file_id, columns)
        return json_response(_file_object(file))
    except BaseException:
        with suppress(StoreError):  # A file that cannot be deleted now expires by itself.
            await service.store.write(files.delete, file_id)
        raise


async def _receive_form(context: Context, upload: Upload, file_id: str) -> dict[str, object]:
    """Store the form's file under `file_id`, and return the columns to publish it with."""
    fields: dict[str, str] = {}
    columns: dict[str, object] = {}
    try:
        form = await context.request.multipart()
        for _ in range(_MOST_FIELDS):
            part = await upload.wait_for(form.next())
            if not isinstance(part, BodyPartReader):
                break
            if part.name == "file" and not columns:
                filename = part.filename or "upload.jsonl"
                columns["filename"] = filename.encode(errors="replace").decode()
                columns["bytes"] = await _receive_file(context, upload, part, file_id)
            else:
                value = await _read_at_least(upload, part, _LONGEST_FIELD)
                fields[part.name or ""] = value.decode(errors="replace")
    except (ValueError, AssertionError, HttpProcessingError, web.RequestPayloadError):
        raise bad_request("the multipart body is malformed or cut short") from None
    if not columns:
        raise bad_request('the form has no "file"', "file")
    if fields.get("purpose") != "batch":
        raise bad_request('"purpose" must be batch: files serve nothing else here', "purpose")
    lifetime = stored.parse_lifetime(fields.get("expires_after[seconds]"), "expires_after")
    return columns | {"purpose": "batch", "lifetime": lifetime}


async def _receive_file(
    context: Context, upload: Upload, part: BodyPartReader, file_id: str
) -> int:
    """Store a part of a form in chunks, and return its size."""
    size = 0
    newlines = 0
    for number in itertools.count():
        data = await _read_at_least(upload, part, _CHUNK)
        if not data:
            break
        size += len(data)
        newlines += data.count(b"\n")
        if size > input_file.MAX_FILE_BYTES or newlines > input_file.MAX_LINES:
            raise _too_large()
        await batch_service(context).store.grow(files.add_chunk, file_id, number, bytes(data))
    return size


async def _read_at_least(upload: Upload, part: BodyPartReader, size: int) -> bytearray:
    """Read `size` bytes or more, unless the part ends. aiohttp's `read_chunk` may give fewer."""
    data = bytearray()
    while len(data) < size and not part.at_eof():
        data += await upload.wait_for(part.read_chunk(size))
    return data


def _too_large() -> Failure:
    limits = f"{input_file.MAX_FILE_BYTES >> 20} MiB and {input_file.MAX_LINES:,} lines"
    return Failure(413, "file_too_large", f"a file may have at most {limits}", param="file")


async def list_files(context: Context) -> web.Response:
    page = stored.requested_page(context, default_limit=10_000, max_limit=10_000)
    purpose = context.request.query.get("purpose")
    owner = await stored.visible_owner(context)
    rows = await batch_service(context).store.read(files.listed, owner, purpose, page)
    return stored.page_response(rows, page, _file_object)


async def get_file(context: Context) -> web.Response:
    file = await find_file(context, context.params["id"])
    return json_response(_file_object(file))


async def delete_file(context: Context) -> web.Response:
    file = await find_file(context, context.params["id"])
    service = batch_service(context)
    await service.store.write(files.delete, file["id"])
    service.wake_manager.set()
    return json_response({"id": file["id"], "object": "file", "deleted": True})


async def get_content(context: Context) -> web.StreamResponse:
    file = await find_file(context, context.params["id"])
    pieces = _read_content(batch_service(context).store, file)
    return await stream_to_client(context, _DOWNLOAD_HEADERS, pieces, file["bytes"])


async def find_file(context: Context, file_id: str, param: str = "id") -> Row:
    """Return a file, or raise a 404 that blames `param` if this key can see no such file."""
    owner = await stored.visible_owner(context)
    if file := await batch_service(context).store.read(files.get, file_id, owner):
        return file
    raise stored.not_found("file", file_id, param)


async def _read_content(store: Database, file: Row) -> AsyncIterator[bytes]:
    """Yield a file's bytes: a job's results from its lines, and an upload from its chunks."""
    left = file["bytes"]
    position = 0
    while left > 0:
        if file["job"]:
            piece, position = await store.read(
                lines.results_after, file["job"], file["outcome"], position
            )
        else:
            piece = await store.read(files.chunk, file["id"], position)
            position += 1
        if not piece:
            raise ConnectionAbortedError("the file was deleted while it was being read")
        left -= len(piece)
        yield piece
