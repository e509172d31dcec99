"""Fetching a file whose size and digest are known, in a way that resumes. Every call blocks.

A file comes in pieces on several connections. They are appended in order, so that a partial file
is always a plain beginning of the whole one, and is hashed as it grows.

The requests run on a private event loop in the caller's thread. Unlike a thread, a task can be
ended at once while its connection hangs.
"""

import asyncio
import hashlib
import logging
import os
import re
import shutil
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, ClassVar, Literal, NamedTuple, TypeVar
from urllib.parse import quote

import httpx
import msgspec

from proxy.core.clock import monotonic
from proxy.machine.proxies import ProxyTransport, UnusableProxy
from proxy.machine.rate_limits import seconds_to_wait
from proxy.machine.system import system
from swappers.budget import amount_text

log = logging.getLogger("swapyard")

_T = TypeVar("_T")
_CHUNK_SIZE = 2**20
_KEPT_FREE = 64 * 2**20
_LONGEST_JSON = 16 * 2**20
_TIMEOUT = 30.0
_MOST_REDIRECTS = 10
_MOST_FAILURES = 4
"""A download gives up after this many requests in a row that bring it no further."""
_MOST_WAITS = 5
_LONGEST_WAIT = 330
"""A request waits this many seconds for a rate limit. The hub's lasts for five minutes at most."""
PAUSE = 0.5
CONNECTIONS = 4
_WINDOW = 6
"""This many pieces are under way at most, which bounds the memory, and what a kill loses."""
_SMALLEST_PIECE = 2**20
_LARGEST_PIECE = 8 * 2**20
_USUAL_PIECE_COUNT = 64
_REPORT_INTERVAL = 0.1


class DownloadError(Exception):
    """Something could not be fetched. The message says what went wrong, and what to do."""


class Interrupted(DownloadError):
    """A request failed, and may well work if it is made again."""


class RateLimited(DownloadError):
    """The service takes no requests for longer than is worth waiting."""


@dataclass(frozen=True)
class RemoteFile:
    """A file on a server, and what a good copy of it is like."""

    name: str
    url: str
    size: int
    digest: str
    new_hash: Callable[[], "hashlib._Hash"] = hashlib.sha256


class Progress(NamedTuple):
    """How many bytes of one file are done, and what is being done with it."""

    file: RemoteFile
    doing: Literal["waiting", "checking", "fetching"]
    done: int


ProgressCallback = Callable[[Progress], None]
"""It is called often, and may raise to end the download."""


class Downloader:
    """A client for one service. Its calls raise `DownloadError`, or `OSError` for the disk."""

    service: ClassVar[str]
    """What messages call such a service, such as "a hub"."""

    def __init__(self, address: str, variable: str, credentials: dict[str, str]) -> None:
        """The user can put another `address` into the environment's `variable`.

        Only that address is sent the headers in `credentials`.
        """
        self.address = address.rstrip("/")
        self.longest_wait = _LONGEST_WAIT
        self.while_waiting: Callable[[], None] = lambda: None
        """This is called often while a rate limit holds up a page, and may raise to end that."""
        self._variable = variable
        self._credentials = credentials
        self._limited_until = 0.0
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._http = httpx.AsyncClient(
            headers={"Accept-Encoding": "identity", "User-Agent": "swapyard"},
            timeout=_TIMEOUT,
            transport=ProxyTransport(),
        )

    def close(self) -> None:
        with self._runner:
            self._runner.run(self._http.aclose())

    @property
    def is_rate_limited(self) -> bool:
        return monotonic() < self._limited_until

    def drops_credentials_after(self, response: httpx.Response) -> bool:
        """Whether to go on without the credentials after this answer to them."""
        return False

    def error_for(self, response: httpx.Response) -> DownloadError:
        """Explain why the service refused a request. A subclass knows more of the causes."""
        status = response.status_code
        path = quote(response.url.path[:200])  # A redirect may have put anything into it.
        message = f"{response.url.host} answered {status} for {path}"
        if status >= 500 or status in (408, 429):
            return Interrupted(message)
        return DownloadError(message)

    def get_json(self, url: str, shape: type[_T]) -> tuple[_T, str]:
        """Get a page of JSON as that type, and the next page's address, which may be empty."""
        response, body = self._runner.run(self._read_page(url))
        try:
            page = msgspec.json.decode(body, type=shape)
            next_url = response.links.get("next", {}).get("url", "")
        except (ValueError, RecursionError):
            message = f"{self.address} does not answer as {self.service} does; see {self._variable}"
            raise DownloadError(message) from None
        return page, next_url

    def check_access(self, url: str) -> None:
        """Raise `DownloadError` if the service would not hand out a file."""
        self._runner.run(self.locate(url))

    async def _read_page(self, url: str) -> tuple[httpx.Response, bytearray]:
        body = bytearray()
        async with self.request(url, {}, while_waiting=self.while_waiting) as response:
            if not response.is_success:
                raise self.error_for(response)
            async for chunk in response.aiter_bytes():
                body += chunk
                if len(body) > _LONGEST_JSON:
                    break
        return response, body

    async def locate(self, url: str) -> str:
        """Find the address at which a file is stored, so that its pieces need not ask the service.

        No range is named here, lest the address be signed for that range alone.
        """
        for _ in range(_MOST_REDIRECTS):
            async with self.request(url, {}, follow_redirects=False) as response:
                if response.is_error and response.status_code != 400:  # That asks for a range.
                    raise self.error_for(response)
            if not response.next_request:
                break
            asked = response.url
            onward = response.next_request.url
            url = str(onward)
            # A renamed repository, or a mirror that lacks the file, leads to the service again.
            if onward.netloc != asked.netloc and onward.path != asked.path:
                break
        return url

    @asynccontextmanager
    async def request(
        self,
        url: str,
        headers: dict[str, str],
        *,
        follow_redirects: bool = True,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> AsyncIterator[httpx.Response]:
        """Stream a response of any status, once rate limits have been waited out."""
        waits: list[int] = []
        try:
            while True:
                while self.is_rate_limited:
                    while_waiting()
                    await asyncio.sleep(_REPORT_INTERVAL)
                async with aclosing(await self._send(url, headers, follow_redirects)) as response:
                    if seconds := seconds_to_wait(response):
                        waits.append(seconds)
                        self._hold_requests(response.url.host, waits)
                    elif self._credentials and self.drops_credentials_after(response):
                        self._credentials = {}
                    else:
                        yield response
                        return
        except UnusableProxy as error:
            raise DownloadError(str(error)) from None
        except (httpx.InvalidURL, httpx.UnsupportedProtocol) as error:
            raise DownloadError(f"{self._variable} is no address: {error}") from None
        except httpx.HTTPError as error:
            is_timeout = isinstance(error, httpx.TimeoutException)
            cause = str(error) or ("it timed out" if is_timeout else "the connection broke")
            raise Interrupted(f"no answer from {self.address}: {cause}") from None

    async def _send(self, url: str, headers: dict[str, str], follow: bool) -> httpx.Response:
        request = self._http.build_request("GET", url, headers=headers)
        own = httpx.URL(self.address)
        if request.url.netloc == own.netloc and request.url.scheme in (own.scheme, "https"):
            # httpx drops any token when a redirect leads to another host.
            request.headers.update(self._credentials)
        return await self._http.send(request, stream=True, follow_redirects=follow)

    def _hold_requests(self, host: str, waits: list[int]) -> None:
        """Hold all requests for the last of one request's `waits`, unless they are too much."""
        seconds = waits[-1]
        cause = f"{host} has had too many requests from you"
        if sum(waits) > self.longest_wait or len(waits) > _MOST_WAITS:
            raise RateLimited(f"{cause}; try again in {seconds} s")
        if not self.is_rate_limited:
            log.warning("%s; waiting for %d s, as it asks", cause, seconds)
        self._limited_until = max(self._limited_until, monotonic() + seconds)

    def fetch(
        self, file: RemoteFile, partial: Path, target: Path, report: ProgressCallback
    ) -> None:
        """Complete the `partial` copy of a file, check it, and make it `target`."""
        is_resumed = partial.exists() and partial.stat().st_size > 0
        tries = 2 if is_resumed else 1  # A fault may lie in what an earlier download left.
        for _ in range(tries):
            with partial.open("a+b") as opened:
                digest = self._runner.run(_Transfer(self, file, opened, report).fetch_rest())
            if digest == file.digest:
                system.replace(partial, target)
                return
            partial.unlink()
        raise DownloadError(f"{file.name} arrived corrupted: its checksum is wrong. It was removed")


def is_intact(copy: Path, file: RemoteFile, report: ProgressCallback) -> bool:
    """Whether `copy` exists and has the file's digest."""
    if not os.path.isfile(copy):
        return False
    with copy.open("rb") as opened:
        return _hash_of(opened, file, report).hexdigest() == file.digest


def check_free_space(folder: Path, needed: int, variable: str) -> None:
    """Raise `DownloadError` unless a folder's disk has room. `variable` can move the folder."""
    nearest_folder = next(filter(os.path.exists, [folder, *folder.parents]))
    free = shutil.disk_usage(nearest_folder).free
    if needed and needed + _KEPT_FREE > free:
        sizes = f"{amount_text(needed)}, and {nearest_folder} has {amount_text(free)} free"
        raise DownloadError(
            f"not enough space: it needs {sizes}. {variable} can name another place"
        )


class _Piece:
    """A range of a file, which lacks the bytes from `position` up to `end`."""

    task: asyncio.Task[None]

    def __init__(self, position: int, end: int) -> None:
        self.position = position
        self.end = end
        self.unwritten: deque[bytes] = deque()


class _Transfer:
    """Appends to a partial file what it lacks, and hashes the bytes as they come."""

    def __init__(
        self, downloader: Downloader, file: RemoteFile, partial: BinaryIO, report: ProgressCallback
    ) -> None:
        self._downloader = downloader
        self._file = file
        self._partial = partial
        self._report = report
        self._hash = _hash_of(partial, file, report)
        self._window: deque[_Piece] = deque()
        self._has_ranges = False
        self._connections = asyncio.Semaphore(CONNECTIONS)
        self._changed = asyncio.Event()
        self._locating = asyncio.Lock()
        self._location = ""
        self._failures = 0

    async def fetch_rest(self) -> str:
        """Fetch the rest of the file, going on after interruptions, and give its digest."""
        try:
            while self._fill_window():
                with suppress(TimeoutError):
                    async with asyncio.timeout(_REPORT_INTERVAL):
                        await self._changed.wait()
                self._changed.clear()
                self._append_what_is_next()
                if self._downloader.is_rate_limited:
                    self._report(Progress(self._file, "waiting", self._partial.tell()))
                else:
                    self._report(Progress(self._file, "fetching", self._partial.tell()))
        finally:
            await self._end_requests()
        self._partial.flush()
        os.fsync(self._partial.fileno())
        return self._hash.hexdigest()

    async def _end_requests(self) -> None:
        tasks = [piece.task for piece in self._window]
        # httpx can swallow a cancellation that arrives while it connects.
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=_REPORT_INTERVAL)
        await asyncio.gather(*tasks, return_exceptions=True)

    def _fill_window(self) -> bool:
        """Start on further pieces, and say whether any is under way.

        The first goes alone until its answer shows that the server takes ranges.
        """
        size = self._file.size
        length = min(max(size // _USUAL_PIECE_COUNT, _SMALLEST_PIECE), _LARGEST_PIECE)
        start = self._window[-1].end if self._window else self._partial.tell()
        while start < size and len(self._window) < (_WINDOW if self._has_ranges else 1):
            piece = _Piece(start, min(start + length, size))
            self._window.append(piece)
            self._start(piece, delay=0)
            start = piece.end
        return bool(self._window)

    def _start(self, piece: _Piece, delay: float) -> None:
        piece.task = asyncio.create_task(self._fetch_piece(piece, delay))
        piece.task.add_done_callback(lambda _: self._changed.set())

    def _append_what_is_next(self) -> None:
        """Write all that has arrived without a gap.

        A piece that failed is asked for again only in its turn, which also suits a server that
        allows fewer connections.
        """
        while self._window:
            piece = self._window[0]
            while piece.unwritten:
                chunk = piece.unwritten.popleft()
                self._partial.write(chunk)
                self._hash.update(chunk)
                self._failures = 0
            if not piece.task.done():
                return
            try:
                piece.task.result()
            except Interrupted as error:
                if piece.position < piece.end:
                    self._retry(piece, error)
                    return
            self._window.popleft()

    def _retry(self, piece: _Piece, error: Interrupted) -> None:
        if self._failures >= _MOST_FAILURES:
            raise Interrupted(f"{error}. Try again to go on from where it stopped") from None
        self._start(piece, delay=PAUSE * self._failures)
        self._failures += 1

    async def _fetch_piece(self, piece: _Piece, delay: float) -> None:
        """Make one request for what a piece lacks. Raises `Interrupted` if it brings less."""
        await asyncio.sleep(delay)
        async with self._connections:
            url = await self._url()
            headers = {"Range": f"bytes={piece.position}-{piece.end - 1}"}
            async with self._downloader.request(url, headers) as response:
                if not response.is_success:
                    raise self._refusal(url, response)
                await self._receive(piece, response)
        if piece.position < piece.end:
            raise Interrupted("the server sent too little")

    def _refusal(self, url: str, response: httpx.Response) -> DownloadError:
        """Explain a refusal. A signed address expires, so that is mended by getting a new one."""
        error = self._downloader.error_for(response)
        if url == self._location:
            self._location = ""
        if url == self._file.url:
            return error
        return Interrupted(str(error))

    async def _url(self) -> str:
        """Give the address to ask for a piece. The service is asked once for all of them."""
        if self._file.size <= _SMALLEST_PIECE:
            return self._file.url
        async with self._locating:
            if not self._location:
                self._location = await self._downloader.locate(self._file.url)
            return self._location

    async def _receive(self, piece: _Piece, response: httpx.Response) -> None:
        """Take from a response the bytes that a piece lacks, and stop at any excess."""
        offset = self._offset_of(piece, response)
        async for chunk in response.aiter_bytes():
            if wanted := chunk[piece.position - offset : piece.end - offset]:
                piece.unwritten.append(wanted)
                piece.position += len(wanted)
                self._changed.set()
            offset += len(chunk)
            if offset > piece.end:
                return

    def _offset_of(self, piece: _Piece, response: httpx.Response) -> int:
        """Find where in the file a response begins. If it is the whole file, the piece grows."""
        if response.status_code == 206:
            self._has_ranges = True
            found = re.match(r"bytes (\d{1,19})-", response.headers.get("Content-Range", ""))
            offset = int(found[1]) if found else piece.position
            if offset <= piece.position:
                return offset
        elif len(self._window) == 1:
            if piece.position:
                log.warning("the server cannot resume, and sends %s anew", self._file.name)
            piece.end = self._file.size
            return 0
        raise Interrupted("the server sent another range than was asked for")


def _hash_of(opened: BinaryIO, file: RemoteFile, report: ProgressCallback) -> "hashlib._Hash":
    """Hash an open file from its start as `file` is hashed, and leave it at its end."""
    hashed = file.new_hash()
    opened.seek(0)
    while piece := opened.read(_CHUNK_SIZE):
        hashed.update(piece)
        report(Progress(file, "checking", opened.tell()))
    return hashed
