"""The recent end of a log, which any number of readers can follow."""

import asyncio
from collections.abc import AsyncIterator

_CAPACITY = 128 * 1024


class LogBuffer:
    """Keeps the latest bytes of a log.

    Readers hold only a position, so one that stalls costs nothing and just misses lines.
    """

    def __init__(self) -> None:
        self._data = bytearray()
        self._written = 0
        """This counts all bytes ever written. A reader's position is such a count."""
        self._has_grown = asyncio.Event()

    def write(self, data: bytes) -> None:
        """Append to the log, drop what no longer fits, and wake the readers."""
        self._data += data
        self._written += len(data)
        del self._data[:-_CAPACITY]
        self._has_grown.set()
        self._has_grown.clear()

    def history(self) -> bytes:
        return bytes(self._data)

    def start(self, *, history: bool) -> int:
        """Give a new reader its position: before all that is kept, or else at the present end."""
        return 0 if history else self._written

    def read(self, position: int) -> tuple[bytes, int]:
        """Give what has been written since `position` and is still kept, and the next position."""
        unread = self._written - position
        if not unread:
            return b"", self._written
        return bytes(self._data[-unread:]), self._written

    def follow(self, *, history: bool) -> AsyncIterator[bytes]:
        """Yield the log as it grows from the moment of this call, after its history if asked."""
        return self._follow_from(self.start(history=history))

    async def _follow_from(self, position: int) -> AsyncIterator[bytes]:
        while True:
            if position == self._written:
                await self._has_grown.wait()
            data, position = self.read(position)
            yield data
