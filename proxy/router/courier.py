"""One request to a model's engine: wait for a lease, send, and try again where that is safe."""

from proxy.relay.messages import (
    Broken,
    Head,
    Outbound,
    RelayError,
    Sink,
    Unanswered,
    Unreachable,
)
from proxy.router.effects import Ticket
from proxy.router.router import Router

_ATTEMPTS = 3


async def deliver(router: Router, ticket: Ticket, request: Outbound, sink: Sink) -> None:
    """Raises `ApiError` if the scheduler refuses, and `RelayError` if the engine fails."""
    spec = router.config.models.get(ticket.model)
    spare = _SecondChance(sink) if spec and spec.settings.instances > 1 else None
    for attempt in range(1, _ATTEMPTS + 1):
        lease = await router.acquire(ticket)
        instance = lease.instance
        if instance.just_restored and request.method == "POST":
            ticket.follows_restore, instance.just_restored = True, False
        try:
            await instance.upstream.send(request, spare or sink)
            lease.model.fruitless_runs = 0
            break
        except RelayError as error:
            instance.note_failure(error)
            # An engine that could not be reached never saw the request.
            may_retry = isinstance(error, Unreachable) or (spare and spare.take(error))
            if not may_retry or attempt == _ATTEMPTS:
                raise
            ticket.avoid = instance
        finally:
            router.release(lease)


class _SecondChance:
    """A sink that lets another instance answer, if the first died before any of its body.

    Only once, since the request may be what killed it.
    """

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._unused = True
        self._stream_is_open = False

    def take(self, error: RelayError) -> bool:
        granted, self._unused = self._unused and isinstance(error, Unanswered | Broken), False
        return granted

    def start(self, head: Head) -> None:
        if not self._stream_is_open:
            self._stream_is_open = head.is_event_stream
            self._sink.start(head)
        elif head.status != 200 or not head.is_event_stream:
            raise Broken(f"one instance died, and the next answered {head.status}")

    def write(self, data: bytes) -> bool:
        self._unused = False
        return self._sink.write(data)

    async def drain(self) -> None:
        await self._sink.drain()
