"""All that selectors, batches, embedding merges and the shutdown know of a model."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from contextlib import AbstractAsyncContextManager

from proxy.config.model_schema import Batching
from proxy.core.clock import monotonic
from proxy.core.errors import Blame, Failure
from proxy.engines.relay.messages import Closed, Outbound, RelayError, TimedOut, Unreachable
from proxy.engines.relay.websocket import Tunnel
from proxy.gateway.request import Request
from schedulers import ModelState, RefusalKind
from schedulers.backoff import Backoff

log = logging.getLogger("swapyard")


class Target(ABC):
    id: str
    """A model's id, or `peer/model`."""
    batching: Batching | None
    stream_idle: float | None
    priority = 0
    instances = 1
    slots = 0
    """How many requests it takes at once. 0: no limit."""
    serves_other_models = False
    """Whether the name in a request decides which model answers."""

    def __init__(self, loads: Counter[str]) -> None:
        self._loads = loads

    @property
    @abstractmethod
    def state(self) -> ModelState: ...

    @property
    def load(self) -> int:
        """Its open requests, each from the moment that it was aimed here."""
        return self._loads[self.id]

    @property
    @abstractmethod
    def backoff(self) -> Backoff | None:
        """Since its last success. It may have run out."""

    @property
    def is_down(self) -> bool:
        return self.backoff is not None and monotonic() < self.backoff.until

    @property
    def is_warm(self) -> bool:
        return self.state in (ModelState.READY, ModelState.STARTING)

    @property
    def ready_instances(self) -> int:
        return self.instances

    @property
    def is_kept_out(self) -> bool:
        """Whether background work would have to wait for a person to be done with another model."""
        return False

    @property
    def is_wanted(self) -> bool:
        """Whether another request waits for its place."""
        return False

    @abstractmethod
    async def send(self, request: Request, outbound: Outbound) -> None:
        """Raises `Failure` unless `request.response` got a whole answer."""

    @abstractmethod
    def tunnel(self, request: Request, outbound: Outbound) -> AbstractAsyncContextManager[Tunnel]:
        """The way to its WebSocket, which counts as a running request unless that is passive."""

    @abstractmethod
    def drain(self) -> None:
        """swapyard is shutting down: refuse all requests but those that are running."""

    @abstractmethod
    async def stop(self) -> None:
        """Cut off what still runs, and free all that it holds."""

    def excuses(self, failure: Failure) -> bool:
        """Whether it failed a request by being down, so that another target should have it."""
        is_down = self.is_down or failure.code == RefusalKind.START_FAILED
        return failure.blame is Blame.PERMANENT or (failure.blame is Blame.AWAY and is_down)

    def failure_for(self, error: RelayError) -> Failure:
        if isinstance(error, Closed):
            return Failure(
                503, "model_unloaded", f'"{self.id}" could not answer: {error}', Blame.AWAY
            )
        log.warning("a request to %s failed: %s", self.id, error)
        status, code = (
            (504, "engine_timeout") if isinstance(error, TimedOut) else (502, "engine_error")
        )
        blame = Blame.AWAY if isinstance(error, Unreachable) else Blame.REQUEST
        return Failure(status, code, f'"{self.id}" failed to answer: {error}', blame)
