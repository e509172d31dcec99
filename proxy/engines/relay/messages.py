"""What goes to an engine, where its answer goes, and how that can fail."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import msgspec
from msgspec.structs import replace

from proxy.core.json_text import Edit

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
"""These headers are about one connection and its framing. Each side of the relay writes its own."""
NOT_RELAYED = HOP_BY_HOP | {
    b"access-control-allow-origin",
    b"access-control-allow-credentials",
    b"access-control-expose-headers",
    b"x-accel-buffering",
}
"""These headers of an engine's answer are dropped, as swapyard decides on them itself."""
CREDENTIALS = frozenset([b"authorization", b"x-api-key", b"cookie"])


def header_block(headers: Iterable[Header]) -> bytes:
    """Write headers as HTTP does, with the blank line that ends them."""
    return b"\r\n".join([*map(b": ".join, headers), b"\r\n"])


def without(headers: Iterable[Header], names: frozenset[bytes]) -> list[Header]:
    """Leave out the headers with these names, which must be in lower case."""
    return [header for header in headers if header[0].lower() not in names]


class Outbound(msgspec.Struct):
    """A request as it goes to an engine or a peer."""

    method: str
    target: str
    """This holds the path and the query, already percent-encoded."""
    headers: Sequence[Header] = ()
    body: bytes = b""
    host: str | None = None
    """If given, this goes into the Host header in place of the engine's own address."""
    edits: Sequence[Edit] = ()
    """These filters have shaped the body, and must shape any translation of it too."""


class ResponseHead(msgspec.Struct):
    """The status and the headers of an answer."""

    status: int
    headers: list[Header]
    length: int | None = None
    is_event_stream: bool = False
    content_type: bytes = b""

    @property
    def server(self) -> bytes:
        """The value of its Server header, by which some engines can be told."""
        return next((value for name, value in self.headers if name.lower() == b"server"), b"")


class Sink(Protocol):
    """Takes an answer. `start` and `write` run inside the socket's callback, so they never wait."""

    def start(self, head: ResponseHead) -> None: ...

    def write(self, data: bytes) -> bool:
        """Take a piece of the body. False asks the relay to read no more until `drain` returns."""

    async def drain(self) -> None: ...


class Collector:
    """A sink that keeps the whole answer, up to a limit."""

    def __init__(self, limit: int = 256 * 2**20) -> None:
        self.head = ResponseHead(0, [])
        self.body = bytearray()
        self._limit = limit

    def start(self, head: ResponseHead) -> None:
        self.head = head

    def write(self, data: bytes) -> bool:
        self.body += data
        if len(self.body) > self._limit:
            raise Broken(f"its answer is longer than {self._limit} bytes")
        return True

    async def drain(self) -> None:
        return

    async def replay(self, sink: Sink) -> None:
        """Write the collected answer to another sink, in one piece."""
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
    """The engine answered with an error which says that it is still loading."""


class TimedOut(RelayError):
    """The answer did not begin in time."""


class Closed(RelayError):
    """We hung up, because the engine is being stopped."""
