"""`heartbeat`: comments in a silent event stream, so that nothing on the way gives up on it."""

import asyncio
from contextlib import suppress

from proxy.core.clock import monotonic
from proxy.core.errors import Failure
from proxy.engines.relay.messages import Collector, Head
from proxy.engines.relay.usage import complaint_in
from proxy.server.http.client_sink import ClientSink

_COMMENT = b": keep-alive\n"
_HEADERS = [(b"Content-Type", b"text/event-stream"), (b"Cache-Control", b"no-cache")]
_LONGEST_ERROR = 2**20


class Heartbeat:
    """A sink for an answer whose stream may have to begin before the engine's does."""

    def __init__(self, client: ClientSink, interval: float, *, may_begin: bool) -> None:
        """`may_begin`: the client asked for an event stream, so it will take one from us."""
        self._client = client
        self._interval = interval
        self._may_begin = may_begin
        self._last_bytes, self._last_time = b"\n\n", monotonic()
        self._refusal: Collector | None = None
        self._timer: asyncio.TimerHandle | None = None
        if interval:
            self._set_timer()

    def say(self, data: bytes) -> bool:
        """Bytes of our own. The first ones commit the client to a status of 200."""
        if not self._client.started:
            self._client.start(Head(200, list(_HEADERS), is_event_stream=True))
        self._last_time = monotonic()
        return self._client.interject(data)

    def start(self, head: Head) -> None:
        self._may_begin = False
        if not self._client.started:
            self._last_time = monotonic()
            self._client.start(head)
        elif head.status != 200 or not head.is_event_stream:
            self._refusal = Collector(_LONGEST_ERROR)
            self._refusal.start(head)

    def write(self, data: bytes) -> bool:
        if self._refusal:
            return self._refusal.write(data)
        self._last_bytes, self._last_time = data, monotonic()
        return self._client.write(data)

    async def drain(self) -> None:
        await self._client.drain()

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def raise_for_refusal(self, model: str) -> None:
        """It is too late for the engine's status, so its error becomes an event."""
        if self._refusal:
            status, text = self._refusal.head.status, complaint_in(bytes(self._refusal.body))
            message = f'"{model}" answered {status} and no stream: {text[:2000]}'
            raise Failure(status if status >= 400 else 502, "engine_error", message)

    def _set_timer(self) -> None:
        delay = max(self._last_time + self._interval - monotonic(), 0.001)
        self._timer = asyncio.get_running_loop().call_later(delay, self._beat)

    def _beat(self) -> None:
        if monotonic() - self._last_time >= self._interval:
            if self._client.takes_a_comment or (self._may_begin and not self._client.started):
                # A blank line would end an event that the engine has only begun.
                ends_an_event = self._last_bytes.endswith((b"\n\n", b"\n\r\n"))
                with suppress(ConnectionError):
                    self.say(_COMMENT + b"\n" * ends_an_event)
            self._last_time = monotonic()
        self._set_timer()
