"""The requests that are waiting or running: counted by key, and there for an operator to cancel."""

import asyncio
import itertools
import time
from collections import Counter

from proxy.errors import ApiError
from proxy.gateway.trace import Trace


class OpenRequests:
    def __init__(self) -> None:
        self.traces: dict[int, Trace] = {}
        self._by_key: Counter[tuple[str, bool]] = Counter()
        # From the clock, so that no id repeats one that an earlier run left in the store.
        self._ids = itertools.count(time.time_ns() // 1000)

    def enter(self, trace: Trace) -> None:
        """`leave` must follow, even if this raises `ApiError`."""
        trace.id, trace.task = next(self._ids), asyncio.current_task()
        self.traces[trace.id] = trace
        if (key := trace.call.key) and not trace.call.is_piece:
            # A key's jobs are counted apart, so that they never use up its owner's share.
            share = key.key, trace.call.background
            self._by_key[share] += 1
            if 0 < key.max_in_flight < self._by_key[share]:
                message = f"this key already has {key.max_in_flight} requests open (maxInFlight)"
                raise ApiError(429, "client_limit", message, retry_after=1)

    def leave(self, trace: Trace) -> None:
        del self.traces[trace.id]
        trace.task = None
        if (key := trace.call.key) and not trace.call.is_piece:
            self._by_key[key.key, trace.call.background] -= 1

    def cancel(self, request_id: int) -> bool:
        trace = self.traces.get(request_id)
        if trace and trace.task and not trace.cancelled:
            trace.cancelled = True
            trace.task.cancel()
        return trace is not None


def cancellation(trace: Trace) -> ApiError | None:
    """The error for the client, if only an operator cancelled its task."""
    if trace.cancelled and trace.task and not trace.task.uncancel():
        # Not a status that clients retry by themselves.
        return ApiError(410, "request_cancelled", "an operator cancelled this request")
    return None
