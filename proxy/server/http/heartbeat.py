"""`heartbeat`: filler in a silent stream, so that nothing on the way gives up on it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from proxy.core.clock import monotonic
from proxy.engines.relay.messages import Collector, ResponseHead
from proxy.gateway.dialects.refusals import Refusal
from proxy.server.http.client_sink import ClientSink

_COMMENT = b": keep-alive\n"
_HEADERS = [(b"Content-Type", b"text/event-stream"), (b"Cache-Control", b"no-cache")]
_LONGEST_ERROR = 2**20


class Heartbeat:
    """Calls a function each time that a stream has been silent for `interval` seconds.

    The stream's writer sets `last_sent` by itself, which saves a call for each chunk.
    An interval of 0 turns the heartbeat off.
    """

    def __init__(self, interval: float) -> None:
        self.last_sent = monotonic()
        self._interval = interval
        self._timer: asyncio.TimerHandle | None = None

    def start(self, beat: Callable[[], None]) -> None:
        if self._interval:
            self._set_timer(beat)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _set_timer(self, beat: Callable[[], None]) -> None:
        # Only the timer holds `beat`. An attribute would form a cycle that keeps a request's body.
        delay = max(self.last_sent + self._interval - monotonic(), 0.001)
        self._timer = asyncio.get_running_loop().call_later(delay, self._beat_if_silent, beat)

    def _beat_if_silent(self, beat: Callable[[], None]) -> None:
        if monotonic() - self.last_sent >= self._interval:
            with suppress(ConnectionError):
                beat()
            self.last_sent = monotonic()
        self._set_timer(beat)


class HeartbeatSink:
    """Passes an engine's response on to its client, and fills an event stream's silences.

    The client's stream may have to begin before the engine's does. `may_begin` allows that, for a
    client that has asked for an event stream.
    """

    def __init__(self, client: ClientSink, interval: float, *, may_begin: bool) -> None:
        self._client = client
        self._may_begin = may_begin
        self._last_chunk = b"\n\n"
        self._refusal: Collector | None = None
        """This collects a response that does not fit into the stream that we have begun."""
        self._heartbeat = Heartbeat(interval)
        self._heartbeat.start(self._send_comment)

    def interject(self, lines: bytes) -> bool:
        """Send lines of our own. The first ones commit the client to a status of 200."""
        if not self._client.started:
            self._client.start(ResponseHead(200, list(_HEADERS), is_event_stream=True))
        self._heartbeat.last_sent = monotonic()
        return self._client.interject(lines)

    def start(self, head: ResponseHead) -> None:
        """Pass the engine's head on. If our stream has begun, keep a refusal to report in it."""
        self._may_begin = False
        if not self._client.started:
            self._heartbeat.last_sent = monotonic()
            self._client.start(head)
        elif head.status != 200 or not head.is_event_stream:
            self._refusal = Collector(_LONGEST_ERROR)
            self._refusal.start(head)

    def write(self, data: bytes) -> bool:
        if self._refusal:
            return self._refusal.write(data)
        self._last_chunk = data
        self._heartbeat.last_sent = monotonic()
        return self._client.write(data)

    async def drain(self) -> None:
        await self._client.drain()

    def stop(self) -> None:
        self._heartbeat.stop()

    def raise_for_refusal(self, model: str, *, for_anthropic: bool) -> None:
        """Raise `Failure` if we began a stream, and the engine then sent something else.

        It is too late for the engine's status, so its error becomes an event.
        """
        if not self._refusal:
            return
        status = self._refusal.head.status
        refusal = Refusal(status, bytes(self._refusal.body))
        failure = refusal.failure(for_anthropic=for_anthropic)
        if not refusal.overflow:  # For that, clients know the exact words.
            failure.message = f'"{model}" answered {status} and no stream: {refusal.cause}'
        raise failure

    def _send_comment(self) -> None:
        begins_the_stream = self._may_begin and not self._client.started
        if not (self._client.takes_a_comment or begins_the_stream):
            return
        if self._last_chunk.endswith((b"\n\n", b"\n\r\n")):
            self.interject(_COMMENT + b"\n")
        else:
            self.interject(_COMMENT)  # A blank line would end the event that the engine has begun.
