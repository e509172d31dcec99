"""One file's download, in pieces on several connections.

The pieces are appended in order, so that a partial file is always a plain beginning of the whole
one, and is hashed as it grows.
"""

import asyncio
import logging
import os
import re
from collections import deque
from contextlib import suppress
from typing import TYPE_CHECKING, BinaryIO

import httpx

from proxy.machine.downloads.remote_files import (
    PAUSE,
    REPORT_INTERVAL,
    DownloadError,
    Interrupted,
    Progress,
    ProgressCallback,
    RemoteFile,
    hash_of,
)

if TYPE_CHECKING:
    from proxy.machine.downloads.client import Downloader

log = logging.getLogger("swapyard")

_MOST_FAILURES = 4
"""A download gives up after this many requests in a row that bring it no further."""
CONNECTIONS = 4
_WINDOW = 6
"""This many pieces are under way at most, which bounds the memory, and what a kill loses."""
_SMALLEST_PIECE = 2**20
_LARGEST_PIECE = 8 * 2**20
_USUAL_PIECE_COUNT = 64


class _Piece:
    """A range of a file, which lacks the bytes from `position` up to `end`."""

    task: asyncio.Task[None]

    def __init__(self, position: int, end: int) -> None:
        self.position = position
        self.end = end
        self.unwritten: deque[bytes] = deque()


class Transfer:
    """Appends to a partial file what it lacks, and hashes the bytes as they come."""

    def __init__(
        self,
        downloader: "Downloader",
        file: RemoteFile,
        partial: BinaryIO,
        report: ProgressCallback,
    ) -> None:
        self._downloader = downloader
        self._file = file
        self._partial = partial
        self._report = report
        self._hash = hash_of(partial, file, report)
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
                    async with asyncio.timeout(REPORT_INTERVAL):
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
            await asyncio.wait(running, timeout=REPORT_INTERVAL)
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
