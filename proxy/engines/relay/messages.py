"""What goes to an engine, where its answer goes, and how that can fail."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import msgspec
from msgspec.structs import replace

Header = tuple[bytes, bytes]

HOP_BY_HOP = frozenset(
    [
        b"connection",
        b"content-length",
        b"expect",
        b"keep-alive",
        b"proxy-authorization",
        b"proxy-connection",
        b"te",
        b"trailer",
        b"transfer-encoding",
        b"upgrade",
    ]
)
"""Headers about one connection and its framing. Each side of the relay writes its own."""
NOT_RELAYED = HOP_BY_HOP | {
    b"access-control-allow-origin",
    b"access-control-allow-credentials",
    b"access-control-expose-headers",
    b"x-accel-buffering",
}
"""Of an answer's headers. swapyard decides on these itself."""
CREDENTIALS = frozenset([b"authorization", b"x-api-key", b"cookie"])


def header_block(headers: Iterable[Header]) -> bytes:
    """With the blank line that ends it."""
    return b"\r\n".join([*map(b": ".join, headers), b"\r\n"])


def without(headers: Iterable[Header], names: frozenset[bytes]) -> list[Header]:
    return [header for header in headers if header[0].lower() not in names]


class Outbound(msgspec.Struct):
    method: str
    target: str
    """Path and query, already percent-encoded."""
    headers: Sequence[Header] = ()
    body: bytes = b""
    host: str | None = None
    """For the Host header, in place of the engine's own address."""


class Head(msgspec.Struct):
    status: int
    headers: list[Header]
    length: int | None = None
    is_event_stream: bool = False
    content_type: bytes = b""


class Sink(Protocol):
    """Takes an answer. `start` and `write` run inside the socket's callback, so they never wait."""

    def start(self, head: Head) -> None: ...

    def write(self, data: bytes) -> bool:
        """False asks the relay to read no more until `drain` returns."""

    async def drain(self) -> None: ...


class Collector:
    """A sink that keeps the whole answer, up to a limit."""

    def __init__(self, limit: int = 256 * 2**20) -> None:
        self.head = Head(0, [])
        self.body = bytearray()
        self._limit = limit

    def start(self, head: Head) -> None:
        self.head = head

    def write(self, data: bytes) -> bool:
        self.body += data
        if len(self.body) > self._limit:
            raise Broken(f"its answer is longer than {self._limit} bytes")
        return True

    async def drain(self) -> None:
        return

    async def replay(self, sink: Sink) -> None:
        length = len(self.body) or self.head.length
        sink.start(replace(self.head, length=length, is_event_stream=False))
        if self.body and not sink.write(bytes(self.body)):
            await sink.drain()


class RelayError(Exception):
    """No whole answer came."""


class Unreachable(RelayError):
    """No connection could be made, so the engine never saw the request."""


class Unanswered(RelayError):
    """The connection ended before the first byte of an answer."""


class Broken(RelayError):
    """The answer began and cannot be finished."""


class StillLoading(RelayError):
    """It answered 503, and said that this is why."""


class TimedOut(RelayError):
    pass


class Closed(RelayError):
    """We hung up, because the engine is being stopped."""
