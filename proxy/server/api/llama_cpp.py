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


class _Named(msgspec.Struct):
    model: str


async def load(context: Context) -> web.Response:
    """A slow load goes on after its answer, and `/models` shows it as loading."""
    request = admin.request_to_load(context, (await read_json(context, _Named)).model)

    async def attempt() -> Failure | None:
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
    await admin.unload_named(context, (await read_json(context, _Named)).model)
    return json_response({"success": True})
