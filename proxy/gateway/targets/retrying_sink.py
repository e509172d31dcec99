"""Sending a request again, if it failed before its client had seen any of the answer."""

from proxy.engines.llama_cpp.room import OUT_OF_CONTEXT
from proxy.engines.relay.messages import Broken, RelayError, ResponseHead, Sink, Unanswered
from schedulers.room import Room


class CrowdedOut(RelayError):
    """The engine dropped a request, because the requests that shared a context had filled that."""


class RetryingSink:
    """A sink that lets a later attempt go on with a stream that an earlier one has opened."""

    def __init__(self, sink: Sink, *, has_other_instances: bool) -> None:
        self._shared_room: Room | None = None
        """This is set for an attempt that may share its engine's context with others."""
        self._sink = sink
        self._may_outlive_an_instance = has_other_instances
        self._has_written = False
        self._stream_is_open = False
        self._error_head: ResponseHead | None = None

    def begin_attempt(self, room: Room, *, is_alone: bool) -> None:
        """Note whether the next attempt shares a context, and so may be crowded out."""
        is_shared = room.shared_context and not is_alone
        self._shared_room = room if is_shared else None
        self._has_written = False  # What an earlier attempt wrote was held back from the client.

    def claim_retry(self, error: RelayError) -> bool:
        """Decide whether to try again after an error.

        An engine's death earns only one retry, since the request may have caused it.
        """
        if isinstance(error, CrowdedOut):
            return True
        is_a_death = isinstance(error, Unanswered | Broken)
        may_retry = is_a_death and self._may_outlive_an_instance and not self._has_written
        self._may_outlive_an_instance = False
        return may_retry

    def start(self, head: ResponseHead) -> None:
        """Pass an answer's head on, but hold back that of an error which may earn a retry."""
        self._error_head = None
        if self._shared_room and head.status == 500 and head.length:
            self._error_head = head  # Its body, which comes in one piece, tells the cause.
        else:
            self._pass_on(head)

    def write(self, data: bytes) -> bool:
        """Pass data on, or raise `CrowdedOut` if the first of it says that the context is full."""
        if self._shared_room and OUT_OF_CONTEXT.search(data):
            self._shared_room.has_overflowed = True
            if not self._has_written:
                raise CrowdedOut("its context was full")
        if self._error_head:
            self._pass_on(self._error_head)
            self._error_head = None
        self._has_written = True
        return self._sink.write(data)

    async def drain(self) -> None:
        await self._sink.drain()

    def _pass_on(self, head: ResponseHead) -> None:
        """Start the client's answer, or check that this one can continue its open stream."""
        if not self._stream_is_open:
            self._sink.start(head)
            self._stream_is_open = head.status == 200 and head.is_event_stream
        elif head.status != 200 or not head.is_event_stream:
            raise Broken(f"it was sent again, and then answered {head.status}")
