"""The requests that are waiting or running: counted by key and target, and there to be ended."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Callable, Sequence
from copy import copy

from proxy.config.schema import ApiKey
from proxy.core.errors import Blame, Failure
from proxy.gateway.request import Request
from proxy.gateway.targets import Target
from proxy.router import Kind
from proxy.router.effects import failure_for
from proxy.router.ticket import PASSIVE
from schedulers.base import SHUTTING_DOWN


class OpenRequests:
    def __init__(self) -> None:
        self.by_id: dict[int, Request] = {}
        self.by_target: Counter[str] = Counter()
        self.limit = 0
        """For inference requests. 0: none."""
        self.watchers: list[Callable[[Request], None]] = []
        """Each hears of every new request."""
        self._by_key: Counter[tuple[str, bool]] = Counter()
        self._closed = False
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
        if self._closed and request.kind is not Kind.PIECE:
            raise failure_for(SHUTTING_DOWN)
        if self.limit and self._is_one_too_many(request):
            message = f"{self.limit} requests are open already (globalConcurrencyLimit)"
            raise Failure(429, "concurrency_limit", message, Blame.AWAY, retry_after=1)
        for watcher in self.watchers:
            watcher(request)

    def aim(self, request: Request, target: Target) -> None:
        """From now on it counts for `target`, even while its body is still being worked on."""
        if request.kind is not PASSIVE:
            if request.model:
                self.by_target[request.model] -= 1
            self.by_target[target.id] += 1
        request.aim_at(target.id, target.priority)

    def leave(self, request: Request) -> None:
        if request.model and request.kind is not PASSIVE:
            self.by_target[request.model] -= 1
        del self.by_id[request.id]
        request.task = None
        if (key := request.key) and request.kind is not Kind.PIECE:
            self._by_key[key.key, request.is_background] -= 1

    def end(self, request: Request, failure: Failure) -> None:
        """Whether it waits or runs. Its client gets `failure`."""
        if request.task and not request.ended_by:
            request.ended_by = failure
            request.task.cancel()

    def cancel(self, request_id: int) -> bool:
        if request := self.by_id.get(request_id):
            # Not a status that clients retry by themselves.
            self.end(
                request, Failure(410, "request_cancelled", "an operator cancelled this request")
            )
        return request is not None

    def end_revoked(self, keys: Sequence[ApiKey]) -> None:
        """After a reload. A job's lines are for its runner to judge."""
        by_secret = {key.key: key for key in reversed(keys)}
        for request in self.by_id.values() if keys else ():
            needs_admin = request.body.model is None
            if request.is_background or not (request.key or needs_admin):
                continue
            key = request.key and by_secret.get(request.key.key)
            if not key:
                self.end(request, Failure(401, "invalid_api_key", "this key has been removed"))
            elif (needs_admin and not key.admin) or (
                request.model and not key.may_use(request.model)
            ):
                self.end(
                    request, Failure(403, "model_not_allowed", "this key may no longer do this")
                )

    def close(self) -> None:
        """Refuse all but the requests that are running, and the pieces of those."""
        self._closed = True
        for request in self.by_id.values():
            if not (request.granted or request.kind in (Kind.PIECE, Kind.PASSIVE)):
                self.end(request, failure_for(SHUTTING_DOWN))

    def _is_one_too_many(self, request: Request) -> bool:
        is_near = len(self.by_id) > self.limit and _is_inference(request)
        return is_near and sum(map(_is_inference, self.by_id.values())) > self.limit


def _is_inference(request: Request) -> bool:
    """A client's own, and not one for an engine's pages under /upstream."""
    return not request.exempt and request.body.model is not None


def cancellation(request: Request) -> Failure | None:
    """The error for the client, if only `end` cancelled its task."""
    if request.ended_by and request.task and not request.task.uncancel():
        return copy(request.ended_by)  # Once raised, it refers to the request in turn.
    return None
