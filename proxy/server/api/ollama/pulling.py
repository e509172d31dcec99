"""POST /api/pull."""

import asyncio
import threading
from collections.abc import AsyncGenerator, AsyncIterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import aclosing

import msgspec
from aiohttp import web

from proxy.core.errors import Failure, bad_request
from proxy.models.hub import pull as hub
from proxy.models.hub.client import PullError, Reference
from proxy.models.stores.places import HUGGING_FACE
from proxy.server.api.ollama.exchange import read
from proxy.server.api.ollama.requests import Json, Named
from proxy.server.http.client_sink import stream_to_client
from proxy.server.http.context import Context, json_response

_INTERVAL = 0.1
_MOST_AT_ONCE = 4
_THREADS = ThreadPoolExecutor(_MOST_AT_ONCE, "pull")


async def pull(context: Context) -> web.StreamResponse:
    asked = await read(context, Named)
    async with aclosing(
        _statuses(context, asked.wanted, _reference_for(context, asked.wanted))
    ) as statuses:
        if asked.stream is False:
            async for status in statuses:
                last = status
            return json_response(last)
        headers = {"Content-Type": "application/x-ndjson"}
        return await stream_to_client(context, headers, _lines(statuses))


def _reference_for(context: Context, name: str) -> Reference | None:
    """None for a model that is served already. Some apps pull to make sure of that."""
    if context.services.gateway.names.knows(context.respelled(name)):
        return None
    try:
        reference = Reference.parse(name)
    except PullError as error:
        raise bad_request(str(error), "model") from None
    if HUGGING_FACE not in context.config.settings.discover.stores:
        raise bad_request("a pulled model would not be served; add huggingface to discover.stores")
    return reference


async def _lines(statuses: AsyncIterator[Json]) -> AsyncIterator[bytes]:
    try:
        async for status in statuses:
            yield msgspec.json.encode(status) + b"\n"
    except Failure as failure:
        yield msgspec.json.encode({"error": failure.message}) + b"\n"


async def _statuses(
    context: Context, name: str, reference: Reference | None
) -> AsyncGenerator[Json, None]:
    yield {"status": "pulling manifest"}
    if reference:
        async with aclosing(_download(reference)) as download:
            async for status in download:
                yield status
        await context.services.look_for_models()
        if not context.services.gateway.names.knows(context.respelled(name)):
            message = f'"{name}" was fetched, but is not served by that name; see "swapyard ls"'
            raise Failure(500, "pull_failed", message)
    for step in "verifying sha256 digest", "writing manifest", "success":
        yield {"status": step}


async def _download(reference: Reference) -> AsyncGenerator[Json, None]:
    """It stops when its client leaves, and the next pull goes on from there."""
    news: dict[str, hub.Progress] = {}
    is_unwanted = threading.Event()

    def report(progress: hub.Progress) -> None:
        if is_unwanted.is_set():
            raise CancelledError
        news[progress.file.digest] = progress

    work = asyncio.get_running_loop().run_in_executor(_THREADS, hub.pull, reference, report)
    try:
        while not work.done() or news:
            await asyncio.wait([work], timeout=_INTERVAL)
            for digest in list(news):
                file, _, done = news.pop(digest)
                sizes = {"total": file.size, "completed": done}
                yield {"status": f"pulling {digest[:12]}", "digest": f"sha256:{digest}", **sizes}
        work.result()
    except PullError as error:
        raise Failure(500, "pull_failed", str(error)) from None
    finally:
        is_unwanted.set()
        work.cancel()
