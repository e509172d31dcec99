"""Searching the hub, and POST /api/pull, which both listeners serve as Ollama does."""

import asyncio
import threading
from collections.abc import AsyncGenerator, AsyncIterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import aclosing, closing, suppress
from functools import partial
from pathlib import Path

import msgspec
from aiohttp import web

from proxy.core.errors import Failure, bad_request
from proxy.gateway.dialects.chat import Json
from proxy.machine.downloads import DownloadError, Progress
from proxy.models.files import model_in
from proxy.models.hub import pull as hub
from proxy.models.hub.client import Reference
from proxy.models.hub.search import Offer
from proxy.models.stores.places import HUGGING_FACE
from proxy.server.api.ollama.exchange import read_common_fields
from proxy.server.api.services import api_services
from proxy.server.http.client_sink import stream_to_client
from proxy.server.http.context import Context, json_response

_INTERVAL = 0.1
_MOST_AT_ONCE = 4
_THREADS = ThreadPoolExecutor(_MOST_AT_ONCE, "pull")
_SEARCH_THREADS = ThreadPoolExecutor(2, "search")
_MOST_SUGGESTED = 5


async def search(context: Context) -> web.Response:
    query = context.request.query.get("q", "").strip()
    if not query:
        raise bad_request("q must say what to search for", "q")
    try:
        return json_response({"offers": await _offers_for(context, query)})
    except DownloadError as error:
        raise Failure(502, "search_failed", str(error)) from None


async def _offers_for(context: Context, query: str) -> list[Offer]:
    work = partial(api_services(context).search_the_hub, context.config.settings, query)
    return await asyncio.get_running_loop().run_in_executor(_SEARCH_THREADS, work)


async def pull(context: Context) -> web.StreamResponse:
    """Download a model from the hub, and report each step, or only the last, as Ollama does."""
    asked = await read_common_fields(context)
    reference = await _reference_for(context, asked.wanted)
    async with aclosing(_pull_with_statuses(context, asked.wanted, reference)) as statuses:
        if asked.stream is False:
            async for status in statuses:
                last = status
            return json_response(last)
        headers = {"Content-Type": "application/x-ndjson"}
        return await stream_to_client(context, headers, _lines(statuses))


async def _reference_for(context: Context, name: str) -> Reference | None:
    """Return what to download for `name`, or None if that is served already.

    Some of Ollama's apps pull a model only to make sure that it is there.
    """
    is_served = context.services.gateway.names.knows(context.configured_name(name))
    if is_served and context.services.takes_ollamas_names:
        return None
    try:
        reference = Reference.parse(name)
    except DownloadError as error:
        raise bad_request(f"{error}{await _suggestions_for(context, name)}", "model") from None
    if HUGGING_FACE not in context.config.settings.discover.stores:
        raise bad_request("a pulled model would not be served; add huggingface to discover.stores")
    return reference


async def _suggestions_for(context: Context, name: str) -> str:
    """Write a sentence with what the hub has for a name from Ollama's library, if it has any."""
    offers = []
    if "/" not in name:
        with suppress(DownloadError):
            offers = await _offers_for(context, name)
    if not offers:
        return ""
    return f". Hugging Face has {', '.join(offer.name for offer in offers[:_MOST_SUGGESTED])}"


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
        with closing(_Download(reference)) as download:
            while not download.is_over:
                for status in await download.next_statuses():
                    yield status
            name = await _served_name(context, download.file())
    yield {"status": "verifying sha256 digest"}
    yield {"status": "writing manifest"}
    if context.services.takes_ollamas_names:
        yield {"status": "success"}
    else:
        yield {"status": "success", "model": name}


async def _served_name(context: Context, file: Path) -> str:
    """Have a fetched file's model served, and give its id. Raises `Failure` if it is not."""
    await context.services.look_for_models()
    if name := model_in(file, context.services.router.config):
        return name
    message = f'{file.name} was fetched, but is not served; "swapyard ls" says why'
    raise Failure(500, "pull_failed", message)


class _Download:
    """A download in a thread. It stops when it is closed, and the next pull goes on from there."""

    def __init__(self, reference: Reference) -> None:
        self._unsent: dict[str, Progress] = {}
        self._is_unwanted = threading.Event()
        loop = asyncio.get_running_loop()
        self._work = loop.run_in_executor(_THREADS, hub.pull, reference, self._report)

    @property
    def is_over(self) -> bool:
        return self._work.done() and not self._unsent

    async def next_statuses(self) -> list[Json]:
        """Wait a moment, and describe each file that has got further."""
        await asyncio.wait([self._work], timeout=_INTERVAL)
        statuses = []
        for digest in list(self._unsent):
            file, _, completed = self._unsent.pop(digest)
            statuses.append(
                {
                    "status": f"pulling {digest[:12]}",
                    "digest": f"sha256:{digest}",
                    "total": file.size,
                    "completed": completed,
                }
            )
        return statuses

    def file(self) -> Path:
        """Give the model's first file, once the download is over. Raises `Failure`."""
        try:
            return self._work.result()
        except DownloadError as error:
            raise Failure(500, "pull_failed", str(error)) from None

    def close(self) -> None:
        self._is_unwanted.set()
        self._work.cancel()

    def _report(self, progress: Progress) -> None:
        if self._is_unwanted.is_set():
            raise CancelledError
        if progress.file.digest:  # A rate limit may be waited out before any file is known.
            self._unsent[progress.file.digest] = progress
