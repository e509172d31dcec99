"""POST /api/pull."""

import asyncio
import threading
from collections.abc import AsyncGenerator, AsyncIterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import aclosing

import msgspec
from aiohttp import web

from proxy.core.errors import Failure, bad_request
from proxy.gateway.dialects.chat import Json
from proxy.machine.downloads import DownloadError, Progress
from proxy.models.hub import pull as hub
from proxy.models.hub.client import Reference
from proxy.models.stores.places import HUGGING_FACE
from proxy.server.api.ollama.exchange import read_common_fields
from proxy.server.http.client_sink import stream_to_client
from proxy.server.http.context import Context, json_response

_INTERVAL = 0.1
_MOST_AT_ONCE = 4
_THREADS = ThreadPoolExecutor(_MOST_AT_ONCE, "pull")


async def pull(context: Context) -> web.StreamResponse:
    """Download a model from the hub, and report each step, or only the last, as Ollama does."""
    asked = await read_common_fields(context)
    reference = _reference_for(context, asked.wanted)
    async with aclosing(_pull_with_statuses(context, asked.wanted, reference)) as statuses:
        if asked.stream is False:
            async for status in statuses:
                last = status
            return json_response(last)
        headers = {"Content-Type": "application/x-ndjson"}
        return await stream_to_client(context, headers, _lines(statuses))


def _reference_for(context: Context, name: str) -> Reference | None:
    """Return what to download for `name`, or None if that is served already.

    Some apps pull a model only to make sure that it is there.
    """
    if context.services.gateway.names.knows(context.configured_name(name)):
        return None
    try:
        reference = Reference.parse(name)
    except DownloadError as error:
        raise bad_request(str(error), "model") from None
    if HUGGING_FACE not in context.config.settings.discover.stores:
        raise bad_request("a pulled model would not be served; add huggingface to discover.stores")
    return reference


async def _lines(statuses: AsyncIterator[Json]) -> AsyncIterator[bytes]:
    """Encode each status as a line of JSON, and a failure as the last line."""
    try:
        async for status in statuses:
            yield msgspec.json.encode(status) + b"\n"
    except Failure as failure:
        yield msgspec.json.encode({"error": failure.message}) + b"\n"


async def _pull_with_statuses(
    context: Context, name: str, reference: Reference | None
) -> AsyncGenerator[Json, None]:
    """Download `reference`, if there is one, and yield the statuses that Ollama would send."""
    yield {"status": "pulling manifest"}
    if reference:
        async with aclosing(_download(reference)) as download:
            async for status in download:
                yield status
        await context.services.look_for_models()
        if not context.services.gateway.names.knows(context.configured_name(name)):
            message = f'"{name}" was fetched, but is not served by that name; see "swapyard ls"'
            raise Failure(500, "pull_failed", message)
    for step in "verifying sha256 digest", "writing manifest", "success":
        yield {"status": step}


async def _download(reference: Reference) -> AsyncGenerator[Json, None]:
    """Download in a thread, and yield each file's progress a few times a second.

    The download stops when its client leaves, and the next pull goes on from there.
    """
    unsent: dict[str, Progress] = {}
    is_unwanted = threading.Event()

    def report(progress: Progress) -> None:
        if is_unwanted.is_set():
            raise CancelledError
        unsent[progress.file.digest] = progress

    work = asyncio.get_running_loop().run_in_executor(_THREADS, hub.pull, reference, report)
    try:
        while not work.done() or unsent:
            await asyncio.wait([work], timeout=_INTERVAL)
            for digest in list(unsent):
                file, _, completed = unsent.pop(digest)
                yield {
                    "status": f"pulling {digest[:12]}",
                    "digest": f"sha256:{digest}",
                    "total": file.size,
                    "completed": completed,
                }
        work.result()
    except DownloadError as error:
        raise Failure(500, "pull_failed", str(error)) from None
    finally:
        is_unwanted.set()
        work.cancel()
