"""The routes under /v1/batches, which create, list and cancel batch jobs."""

import json
import math
from contextlib import suppress
from functools import partial
from sqlite3 import Row
from typing import Any

import msgspec
from aiohttp import web

from proxy.config.fields import seconds
from proxy.core.errors import Failure, bad_request
from proxy.machine import disk
from proxy.server.api.openai import stored
from proxy.server.api.openai.files import find_file
from proxy.server.api.services import batch_service
from proxy.server.http.bodies import read_json
from proxy.server.http.context import Context, json_response
from proxy.store import jobs

ENDPOINTS = (
    "/v1/chat/completions",
    "/v1/completions",
    "/v1/responses",
    "/v1/messages",
    "/v1/embeddings",
)
_LONGEST_WINDOW = 365 * 86400
_COLUMNS_SHOWN_AS_STORED = (
    "id",
    "model",
    "endpoint",
    "input_file_id",
    "completion_window",
    "status",
    "output_file_id",
    "error_file_id",
    "created_at",
    "expires_at",
    *(f"{status}_at" for status in jobs.COMES_FROM),
)


class _Expiry(msgspec.Struct):
    seconds: int


class _NewBatch(msgspec.Struct):
    input_file_id: str
    endpoint: str
    completion_window: str = "24h"
    metadata: dict[str, str] | None = None
    output_expires_after: _Expiry | None = None


def _batch_object(context: Context, job: Row) -> dict[str, Any]:
    """Describe a stored job as OpenAI's Batch object."""
    errors = None
    if job["errors"]:
        errors = {"object": "list", "data": json.loads(job["errors"])}
    return {
        **{name: job[name] for name in _COLUMNS_SHOWN_AS_STORED},
        "object": "batch",
        "paused": batch_service(context).why_paused(job),
        "metadata": json.loads(job["metadata"]),
        "errors": errors,
        "request_counts": {
            "total": job["total"],
            "completed": job["done"],
            "failed": job["failed"],
        },
        "usage": {
            "input_tokens": job["prompt_tokens"],
            "input_tokens_details": {"cached_tokens": job["cached_tokens"]},
            "output_tokens": job["completion_tokens"],
            "output_tokens_details": {"reasoning_tokens": 0},
            "total_tokens": job["prompt_tokens"] + job["completion_tokens"],
        },
    }


async def create(context: Context) -> web.Response:
    """Store a new job for an uploaded file. Its lines are checked later, by the job manager."""
    batch = await read_json(context, _NewBatch)
    service = batch_service(context)
    if batch.endpoint not in ENDPOINTS:
        raise bad_request(f"endpoint must be one of {', '.join(ENDPOINTS)}", "endpoint")
    _check_metadata(batch.metadata or {})
    file = await find_file(context, batch.input_file_id, "input_file_id")
    if file["purpose"] != "batch":
        raise bad_request('the input file must have the purpose "batch"', "input_file_id")
    expiry = batch.output_expires_after
    output_seconds = expiry.seconds if expiry else None
    columns = msgspec.structs.asdict(batch) | {
        "owner": await service.owner_of(context.key),
        "server": service.server,
        "checker": service.workers.me,  # Another server on this store may not know its models.
        "window": _window_seconds(batch.completion_window),
        "metadata": json.dumps(batch.metadata),
        "output_lifetime": stored.parse_lifetime(output_seconds, "output_expires_after"),
    }
    await disk.shared(service.workers, service.workers.join)
    job = await service.store.write(jobs.create, columns)
    service.wake_manager.set()
    return json_response(_batch_object(context, job))


def _check_metadata(metadata: dict[str, str]) -> None:
    has_long_text = any(len(key) > 64 or len(value) > 512 for key, value in metadata.items())
    if len(metadata) > 16 or has_long_text:
        message = "metadata may have 16 keys of 64 characters, with values of 512"
        raise bad_request(message, "metadata")


def _window_seconds(completion_window: str) -> int:
    with suppress(ValueError):
        window = seconds(completion_window)
        if 0 < window <= _LONGEST_WINDOW:
            return math.ceil(window)
    raise bad_request('completion_window must be a duration such as "24h"', "completion_window")


async def list_batches(context: Context) -> web.Response:
    page = stored.requested_page(context, default_limit=20, max_limit=100)
    owner = await stored.visible_owner(context)
    rows = await batch_service(context).store.read(jobs.listed, owner, page)
    return stored.page_response(rows, page, partial(_batch_object, context))


async def get_batch(context: Context) -> web.Response:
    job = await _find_job(context)
    return json_response(_batch_object(context, job))


async def cancel(context: Context) -> web.Response:
    """Mark a job as cancelling, or raise a 409 if it is too late for that."""
    service = batch_service(context)
    job = await _find_job(context)
    await service.store.write(jobs.move, job["seq"], "cancelling")
    job = await _find_job(context)
    if job["status"] not in ("cancelling", "cancelled"):
        raise Failure(409, "batch_ended", f"a batch that is {job['status']} cannot be cancelled")
    service.wake_manager.set()
    return json_response(_batch_object(context, job))


async def _find_job(context: Context) -> Row:
    """Return the job that the path names, or raise a 404 if this key can see no such job."""
    job_id = context.params["id"]
    owner = await stored.visible_owner(context)
    if job := await batch_service(context).store.read(jobs.get, job_id, owner):
        return job
    raise stored.not_found("batch", job_id)
