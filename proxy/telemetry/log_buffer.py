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

    def start(self, *, history: bool) -> int:
        """The position of a new reader."""
        return 0 if history else self._written

    def read(self, position: int) -> tuple[bytes, int]:
        """What has come since, and the reader's next position."""
        unread = self._written - position
        return bytes(self._data[-unread:]) if unread else b"", self._written

    def follow(self, *, history: bool) -> AsyncIterator[bytes]:
        return self._from(self.start(history=history))

    async def _from(self, position: int) -> AsyncIterator[bytes]:
        while True:
            if position == self._written:
                await self._news.wait()
            data, position = self.read(position)
            yield data
