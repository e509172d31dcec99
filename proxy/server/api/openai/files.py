"""/v1/files"""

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
from proxy.server.http.bodies import Reading
from proxy.server.http.client_sink import stream_to_client
from proxy.server.http.context import Context, json_response
from proxy.store import files, lines
from proxy.store.database import Database, StoreError

_CHUNK = 128 * 1024
_MOST_FIELDS, _LONGEST_FIELD = 16, 8192
_DOWNLOAD = {"Content-Type": "application/octet-stream", "X-Content-Type-Options": "nosniff"}


def _shown(file: Row) -> dict[str, Any]:
    names = ("id", "bytes", "created_at", "expires_at", "filename", "purpose")
    return {"object": "file", "status": "processed"} | {name: file[name] for name in names}


async def upload(context: Context) -> web.Response:
    request, store = context.request, batch_service(context).store
    if (request.content_length or 0) > input_file.MAX_FILE_BYTES + _MOST_FIELDS * _LONGEST_FIELD:
        raise _too_large()
    if request.content_type != "multipart/form-data":
        raise bad_request('expected a multipart form with "file" and "purpose"')
    reading = await Reading.begin(context)
    file_id = await store.write(files.begin, await batch_service(context).owner_of(context.key))
    try:
        facts = await _receive_form(context, reading, file_id)
        return json_response(_shown(await store.write(files.publish, file_id, facts)))
    except BaseException:
        with suppress(StoreError):  # Then it expires by itself.
            await store.write(files.delete, file_id)
        raise


async def _receive_form(context: Context, reading: Reading, file_id: str) -> dict[str, object]:
    fields: dict[str, str] = {}
    facts: dict[str, object] = {}
    try:
        form = await context.request.multipart()
        for _ in range(_MOST_FIELDS):
            if not isinstance(part := await reading.patiently(form.next()), BodyPartReader):
                break
            if part.name == "file" and not facts:
                name = (part.filename or "upload.jsonl").encode(errors="replace").decode()
                facts = {
                    "filename": name,
                    "bytes": await _receive_file(context, reading, part, file_id),
                }
            else:
                value = await _read_some(reading, part, _LONGEST_FIELD)
                fields[part.name or ""] = value.decode(errors="replace")
    except (ValueError, AssertionError, HttpProcessingError, web.RequestPayloadError):
        raise bad_request("the multipart body is malformed or cut short") from None
    if not facts:
        raise bad_request('the form has no "file"', "file")
    if fields.get("purpose") != "batch":
        raise bad_request('"purpose" must be batch: files serve nothing else here', "purpose")
    lifetime = stored.lifetime(fields.get("expires_after[seconds]"), "expires_after")
    return facts | {"purpose": "batch", "lifetime": lifetime}


async def _receive_file(
    context: Context, reading: Reading, part: BodyPartReader, file_id: str
) -> int:
    size = newlines = 0
    for number in itertools.count():
        if not (data := await _read_some(reading, part, _CHUNK)):
            break
        size, newlines = size + len(data), newlines + data.count(b"\n")
        if size > input_file.MAX_FILE_BYTES or newlines > input_file.MAX_LINES:
            raise _too_large()
        await batch_service(context).store.grow(files.add_chunk, file_id, number, bytes(data))
    return size


async def _read_some(reading: Reading, part: BodyPartReader, least: int) -> bytearray:
    """Less only at the part's end, which aiohttp's own `read_chunk` does not promise."""
    data = bytearray()
    while len(data) < least and not part.at_eof():
        data += await reading.patiently(part.read_chunk(least))
    return data


def _too_large() -> Failure:
    limits = f"{input_file.MAX_FILE_BYTES >> 20} MiB and {input_file.MAX_LINES:,} lines"
    return Failure(413, "file_too_large", f"a file may have at most {limits}", param="file")


async def list_files(context: Context) -> web.Response:
    page, purpose = stored.page_asked(context, 10_000, 10_000), context.request.query.get("purpose")
    rows = await batch_service(context).store.read(
        files.listed, await stored.visible_owner(context), purpose, page
    )
    return stored.page_response(rows, page, _shown)


async def get_file(context: Context) -> web.Response:
    return json_response(_shown(await find_file(context, context.params["id"])))


async def delete_file(context: Context) -> web.Response:
    file = await find_file(context, context.params["id"])
    await batch_service(context).store.write(files.delete, file["id"])
    batch_service(context).for_manager.set()
    return json_response({"id": file["id"], "object": "file", "deleted": True})


async def get_content(context: Context) -> web.StreamResponse:
    file = await find_file(context, context.params["id"])
    pieces = _content(batch_service(context).store, file)
    return await stream_to_client(context, _DOWNLOAD, pieces, file["bytes"])


async def find_file(context: Context, file_id: str, param: str = "id") -> Row:
    if file := await batch_service(context).store.read(
        files.get, file_id, await stored.visible_owner(context)
    ):
        return file
    raise stored.not_found("file", file_id, param)


async def _content(store: Database, file: Row) -> AsyncIterator[bytes]:
    left, position = file["bytes"], 0
    while left > 0:
        if file["job"]:
            piece, position = await store.read(
                lines.results_after, file["job"], file["outcome"], position
            )
        else:
            piece, position = await store.read(files.chunk, file["id"], position), position + 1
        if not piece:
            raise ConnectionAbortedError("the file was deleted while it was being read")
        left -= len(piece)
        yield piece
