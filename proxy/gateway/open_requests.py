"""The requests that are waiting or running: counted by key, and there for an operator to cancel."""

import asyncio
import itertools
import time
from collections import Counter

from proxy.errors import Blame, Failure
from proxy.router import Kind, Request


class OpenRequests:
    def __init__(self) -> None:
        self.by_id: dict[int, Request] = {}
        self._by_key: Counter[tuple[str, bool]] = Counter()
        # From the clock, so that no id repeats one that an earlier run left in the store.
        self._ids = itertools.count(time.time_ns() // 1000)

    def enter(self, request: Request) -> None:
        """`leave` must follow, even if this raises `Failure`."""
        request.id, request.task = next(self._ids), asyncio.current_task()
        self.by_id[request.id] = request
        if (key := request.key) and request.kind is not Kind.PIECE:
            # A key's jobs are counted apart, so that they never use up its owner's share.
            share = key.key, request.is_background
            self._by_key[share] += 1
            if 0 < key.max_in_flight < self._by_key[share]:
                message = f"this key already has {key.max_in_flight} requests open (maxInFlight)"
                raise Failure(429, "client_limit", message, Blame.AWAY, retry_after=1)

    def leave(self, request: Request) -> None:
        del self.by_id[request.id]
        request.task = None
        if (key := request.key) and request.kind is not Kind.PIECE:
            self._by_key[key.key, request.is_background] -= 1

    def cancel(self, request_id: int) -> bool:
        request = self.by_id.get(request_id)
        if request and request.task and not request.cancelled:
            request.cancelled = True
            request.task.cancel()
        return request is not None


def cancellation(request: Request) -> Failure | None:
    """The error for the client, if only an operator cancelled its task."""
    if request.cancelled and request.task and not request.task.uncancel():
        # Not a status that clients retry by themselves.
        return Failure(410, "request_cancelled", "an operator cancelled this request")
    return None
