"""The recent end of a log, which any number of readers can follow."""

import asyncio
from collections.abc import AsyncIterator

_CAPACITY = 128 * 1024


class LogBuffer:
    """Readers hold only a position, so one that stalls costs nothing and just misses lines."""

    def __init__(self) -> None:
        self._data = bytearray()
        self._written = 0
        self._news = asyncio.Event()

    def write(self, data: bytes) -> None:
        self._data += data
        self._written += len(data)
        del self._data[:-_CAPACITY]
        self._news.set()
        self._news.clear()

    def history(self) -> bytes:
        return bytes(self._data)

    def follow(self, *, history: bool) -> AsyncIterator[bytes]:
        return self._from(0 if history else self._written)

    async def _from(self, position: int) -> AsyncIterator[bytes]:
        while True:
            if position == self._written:
                await self._news.wait()
            unread, position = self._written - position, self._written
            if unread:
                yield bytes(self._data[-unread:])
