"""/v1/batches"""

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

ENDPOINTS = ("/v1/chat/completions", "/v1/completions", "/v1/responses", "/v1/embeddings")
_LONGEST_WINDOW = 365 * 86400
_AS_STORED = (
    *("id", "model", "endpoint", "input_file_id", "completion_window", "status"),
    *("output_file_id", "error_file_id", "created_at", "expires_at"),
    *(f"{status}_at" for status in jobs.COMES_FROM),
)


class _Expiry(msgspec.Struct):
    seconds: int


class _Order(msgspec.Struct):
    input_file_id: str
    endpoint: str
    completion_window: str = "24h"
    metadata: dict[str, str] | None = None
    output_expires_after: _Expiry | None = None


def _shown(context: Context, job: Row) -> dict[str, Any]:
    prompt, completion = job["prompt_tokens"], job["completion_tokens"]
    return {name: job[name] for name in _AS_STORED} | {
        "object": "batch",
        "paused": batch_service(context).why_paused(job),
        "metadata": json.loads(job["metadata"]),
        "errors": job["errors"] and {"object": "list", "data": json.loads(job["errors"])},
        "request_counts": {
            "total": job["total"],
            "completed": job["done"],
            "failed": job["failed"],
        },
        "usage": {
            "input_tokens": prompt,
            "input_tokens_details": {"cached_tokens": job["cached_tokens"]},
            "output_tokens": completion,
            "output_tokens_details": {"reasoning_tokens": 0},
            "total_tokens": prompt + completion,
        },
    }


async def create(context: Context) -> web.Response:
    order, batches = await read_json(context, _Order), batch_service(context)
    if order.endpoint not in ENDPOINTS:
        raise bad_request(f"endpoint must be one of {', '.join(ENDPOINTS)}", "endpoint")
    metadata = order.metadata or {}
    if len(metadata) > 16 or any(len(k) > 64 or len(v) > 512 for k, v in metadata.items()):
        raise bad_request(
            "metadata may have 16 keys of 64 characters, with values of 512", "metadata"
        )
    file = await find_file(context, order.input_file_id, "input_file_id")
    if file["purpose"] != "batch":
        raise bad_request('the input file must have the purpose "batch"', "input_file_id")
    expiry = order.output_expires_after
    facts = msgspec.structs.asdict(order) | {
        "owner": await batch_service(context).owner_of(context.key),
        "server": batches.server,
        "checker": batches.workers.me,  # Another server on this store may not know its models.
        "window": _window(order.completion_window),
        "metadata": json.dumps(order.metadata),
        "output_lifetime": stored.lifetime(expiry and expiry.seconds, "output_expires_after"),
    }
    await disk.shared(batches.workers, batches.workers.join)
    job = await batches.store.write(jobs.create, facts)
    batches.for_manager.set()
    return json_response(_shown(context, job))


def _window(text: str) -> int:
    with suppress(ValueError):
        if 0 < seconds(text) <= _LONGEST_WINDOW:
            return math.ceil(seconds(text))
    raise bad_request('completion_window must be a duration such as "24h"', "completion_window")


async def list_batches(context: Context) -> web.Response:
    page = stored.page_asked(context, 20, 100)
    rows = await batch_service(context).store.read(
        jobs.listed, await stored.visible_owner(context), page
    )
    return stored.page_response(rows, page, partial(_shown, context))


async def get_batch(context: Context) -> web.Response:
    return json_response(_shown(context, await _find(context)))


async def cancel(context: Context) -> web.Response:
    batches = batch_service(context)
    await batches.store.write(jobs.move, (await _find(context))["seq"], "cancelling")
    job = await _find(context)
    if job["status"] not in ("cancelling", "cancelled"):
        raise Failure(409, "batch_ended", f"a batch that is {job['status']} cannot be cancelled")
    batches.for_manager.set()
    return json_response(_shown(context, job))


async def _find(context: Context) -> Row:
    job_id, store = context.params["id"], batch_service(context).store
    if job := await store.read(jobs.get, job_id, await stored.visible_owner(context)):
        return job
    raise stored.not_found("batch", job_id)
