"""The way back for a request that was translated."""

import secrets
import time

import msgspec
from msgspec.structs import replace

from proxy.engines.relay.events import EventReader
from proxy.engines.relay.messages import Collector, ResponseHead, Sink, without
from proxy.gateway.dialects.blocks import Asked
from proxy.gateway.dialects.deltas import LONGEST_ANSWER
from proxy.gateway.dialects.routes import Dialect

_ABOUT_THE_BODY = frozenset([b"content-type", b"etag", b"server"])
"""Another swapyard would take an engine's Server header to say who has read the request."""
_EVENT_STREAM = b"text/event-stream"
_JSON = b"application/json"
_PING = b":\n\n"


class TranslatedSink:
    """Takes a chat completion, and gives it to the client's sink in the client's dialect.

    An engine may stream when it was not asked to, or the other way round.
    """

    def __init__(
        self, client: Sink, dialect: Dialect, asked: Asked, model: str, *, streams: bool
    ) -> None:
        self._client = client
        self._streams = streams
        self._writer = dialect.writer(asked, model, secrets.token_hex(12), int(time.time()))
        self._events = EventReader()
        self._whole = Collector(LONGEST_ANSWER)

    def start(self, head: ResponseHead) -> None:
        self._whole.start(head)
        if self._streams:
            self._client.start(_head_like(head, _EVENT_STREAM))

    def write(self, data: bytes) -> bool:
        if not self._whole.head.is_event_stream:
            return self._whole.write(data)
        try:
            for event in self._events.feed(data):
                self._writer.feed(event)
        finally:
            # The client gets what came before an error, however the stream was cut into pieces.
            has_room = self._pass_on(is_a_ping=data.startswith(b":"))
        return has_room

    async def drain(self) -> None:
        await self._client.drain()

    async def finish(self) -> None:
        """End the client's answer, once the engine's has ended. Raises `Broken`."""
        head = self._whole.head
        if head.is_event_stream:
            self.write(b"\n")  # The engine may have left its last line open.
        else:
            self._writer.feed(bytes(self._whole.body))
        answer = self._writer.finish(
            has_end_mark=self._events.is_done, is_one_piece=not head.is_event_stream
        )
        if not self._streams:
            await send_json(self._client, head, msgspec.json.encode(answer))
        elif not self._pass_on():
            await self.drain()

    def _pass_on(self, *, is_a_ping: bool = False) -> bool:
        """Send the new events, and say whether the client has room for more."""
        events = self._writer.take_events()
        if is_a_ping and not events:
            events = _PING  # The engine's own pings keep a connection alive, so they go on too.
        if self._streams and events:
            return self._client.write(events)
        return True


async def send_json(client: Sink, head: ResponseHead, body: bytes) -> None:
    """Give a client a body of our own, with the status and the headers of the engine's answer."""
    answer = Collector()
    answer.start(_head_like(head, _JSON))
    answer.write(body)
    await answer.replay(client)


def _head_like(head: ResponseHead, content_type: bytes) -> ResponseHead:
    return replace(
        head,
        headers=[*without(head.headers, _ABOUT_THE_BODY), (b"Content-Type", content_type)],
        length=None,
        is_event_stream=content_type == _EVENT_STREAM,
        content_type=content_type,
    )
