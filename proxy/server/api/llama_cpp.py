"""The routes of llama.cpp's router mode."""

import asyncio

import msgspec
from aiohttp import web

from proxy.core.errors import Failure
from proxy.router.effects import failure_for
from proxy.server.api import admin
from proxy.server.http.bodies import read_json
from proxy.server.http.context import Context, json_response
from schedulers.base import SHUTTING_DOWN

LONGEST_WAIT = 10.0
"""Some clients look only once after a load, and others give up on its answer after 15 s."""


class _ModelBody(msgspec.Struct):
    model: str


async def load(context: Context) -> web.Response:
    """Load a model. A slow load goes on after the response, and `/models` shows it as loading."""
    body = await read_json(context, _ModelBody)
    request = admin.request_to_load(context, body.model)

    async def attempt() -> Failure | None:
        """Load the model, and return any failure, since nobody may be left to catch it."""
        try:
            await context.services.gateway.load(request)
        except Failure as failure:
            return failure
        return None

    loading = context.services.background.spawn(attempt())
    await asyncio.wait([loading], timeout=LONGEST_WAIT)
    if loading.cancelled():
        raise failure_for(SHUTTING_DOWN)
    if loading.done() and (failure := loading.result()):
        raise failure
    return json_response({"success": True})


async def unload(context: Context) -> web.Response:
    body = await read_json(context, _ModelBody)
    await admin.unload_named(context, body.model)
    return json_response({"success": True})
