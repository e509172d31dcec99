"""The requests that are waiting or running: counted by key and target, and there to be ended."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from copy import copy

from proxy.config.schema import ApiKey
from proxy.core.errors import Blame, Failure
from proxy.gateway.request import Request
from proxy.gateway.targets import Target
from proxy.router import TicketKind
from proxy.router.effects import failure_for
from proxy.router.ticket import PASSIVE
from schedulers import BACKGROUND
from schedulers.base import SHUTTING_DOWN


class OpenRequests:
    """Admits requests within the limits, counts those that are open, and can end any of them."""

    def __init__(self) -> None:
        self.by_id: dict[int, Request] = {}
        self.by_target: Counter[str] = Counter()
        self.limit = 0
        """So many inference requests may be open at once. Zero means any number."""
        self.watchers: list[Callable[[Request], None]] = []
        """Each of these is called with every new request."""
        self._by_key: Counter[tuple[str, bool]] = Counter()
        self._ended_with: dict[int, Failure] = {}
        """It says why `end` has cancelled a request's task, by the request's id."""
        self._is_closed = False
        # Ids start from the clock, so that none repeats one that an earlier run left in the store.
        self._ids = itertools.count(time.time_ns() // 1000)

    def enter(self, request: Request) -> None:
        """Give a request its id, and admit it or raise `Failure`. `leave` must always follow."""
        request.id = next(self._ids)
        request.task = asyncio.current_task()
        self.by_id[request.id] = request
        key = request.key
        if key and request.kind is not TicketKind.PIECE:
            # A key's jobs are counted apart, so that they never use up its owner's share.
            share = key.key, request.is_background
            self._by_key[share] += 1
            if 0 < key.max_in_flight < self._by_key[share]:
                message = f"this key already has {key.max_in_flight} requests open (maxInFlight)"
                raise Failure(429, "client_limit", message, Blame.AWAY, retry_after=1)
        if self._is_closed and request.kind is not TicketKind.PIECE:
            raise failure_for(SHUTTING_DOWN)
        if self.limit and self._exceeds_limit(request):
            message = f"{self.limit} requests are open already (globalConcurrencyLimit)"
            raise Failure(429, "concurrency_limit", message, Blame.AWAY, retry_after=1)
        for watcher in self.watchers:
            watcher(request)

    def assign(self, request: Request, target: Target) -> None:
        """Give a request its target, and the priority that it has there.

        From now on it counts for that target, even while its body is still being worked on.
        """
        if request.kind is not PASSIVE:
            if request.model:
                self.by_target[request.model] -= 1
            self.by_target[target.id] += 1
        request.model = target.id
        if request.priority > BACKGROUND:
            request.priority = target.priority
            if request.key:
                request.priority += request.key.priority

    def leave(self, request: Request) -> None:
        """Stop counting a request, however it has ended."""
        if request.model and request.kind is not PASSIVE:
            self.by_target[request.model] -= 1
        del self.by_id[request.id]
        request.task = None
        if self._ended_with:
            self._ended_with.pop(request.id, None)
        if request.key and request.kind is not TicketKind.PIECE:
            self._by_key[request.key.key, request.is_background] -= 1

    def end(self, request: Request, failure: Failure) -> None:
        """Cut a request off, whether it waits or runs, so that its client gets `failure`."""
        if request.task and request.id not in self._ended_with:
            self._ended_with[request.id] = failure
            request.task.cancel()

    def failure_behind_cancellation(self, request: Request) -> Failure | None:
        """Take back the cancellation that `end` made, and give the failure that it stood for.

        Gives None if the task was cancelled by anyone else, as it is when the client leaves.
        """
        failure = self._ended_with.get(request.id)
        if failure and request.task and not request.task.uncancel():
            return copy(failure)  # Once raised, a failure refers to its request, so none is kept.
        return None

    def cancel(self, request_id: int) -> bool:
        """End a request for an operator. Returns whether it was open."""
        request = self.by_id.get(request_id)
        if request is None:
            return False
        # Clients do not retry a 410 by themselves.
        self.end(request, Failure(410, "request_cancelled", "an operator cancelled this request"))
        return True

    def end_revoked(self, keys: Sequence[ApiKey]) -> None:
        """End the requests that the keys of a new config no longer allow."""
        if not keys:
            return
        keys_by_secret = {key.key: key for key in reversed(keys)}
        for request in self.by_id.values():
            if failure := _revocation_of(request, keys_by_secret):
                self.end(request, failure)

    def close(self) -> None:
        """Refuse all but the requests that are running, and the pieces of those."""
        self._is_closed = True
        for request in self.by_id.values():
            if not request.granted and request.kind not in (TicketKind.PIECE, TicketKind.PASSIVE):
                self.end(request, failure_for(SHUTTING_DOWN))

    def _exceeds_limit(self, request: Request) -> bool:
        """Whether this new request is one more than `globalConcurrencyLimit` allows."""
        if len(self.by_id) <= self.limit or not _is_inference(request):
            return False
        return sum(map(_is_inference, self.by_id.values())) > self.limit


def _is_inference(request: Request) -> bool:
    """Whether a client sent it for a model, and not for an engine's pages under /upstream."""
    return not request.exempt and request.body.model is not None


def _revocation_of(request: Request, keys_by_secret: Mapping[str, ApiKey]) -> Failure | None:
    """Give the failure for an open request that these keys do not allow, or else None."""
    if request.is_background:
        return None  # A job's lines are for its runner to judge.
    needs_admin = request.body.model is None
    if not request.key and not needs_admin:
        return None
    key = keys_by_secret.get(request.key.key) if request.key else None
    if not key:
        return Failure(401, "invalid_api_key", "this key has been removed")
    lost_admin = needs_admin and not key.admin
    lost_model = request.model and not key.may_use(request.model)
    if lost_admin or lost_model:
        return Failure(403, "model_not_allowed", "this key may no longer do this")
    return None
