"""All that selectors, batches, embedding merges and the shutdown know of a model."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from proxy.config import ModelSpec
from proxy.config.model_schema import Batching
from proxy.core.clock import monotonic
from proxy.core.errors import Blame, Failure
from proxy.engines.relay.messages import Closed, Outbound, RelayError, TimedOut, Unreachable
from proxy.engines.relay.websocket import Tunnel
from proxy.gateway.request import Request
from proxy.gateway.targets.lessons import Lessons
from schedulers import ModelState, RefusalKind
from schedulers.backoff import Backoff

log = logging.getLogger("swapyard")


class Origin(Protocol):
    """What made an outbound message, and can make it again for other settings of its model.

    A reload may change a model's name at the engine, and its filters, while a request waits.
    """

    @property
    def spec(self) -> ModelSpec | None:
        """The settings that the message was made for."""

    async def rebuild(self, request: Request, spec: ModelSpec) -> Outbound:
        """Make the request's message anew, for an engine that runs with `spec`."""


class Target(ABC):
    """A model that requests can be sent to, whether swapyard runs it or a peer does."""

    id: str
    """This is a model's id, or `peer/model`."""
    batching: Batching | None
    stream_idle: float | None
    priority = 0
    instances = 1
    slots = 0
    """It takes so many requests at once. Zero means any number."""
    serves_other_models = False
    """If this is true, the name in a request decides which model answers."""

    def __init__(self, target_id: str, loads: Counter[str]) -> None:
        self.id = target_id
        self.lessons = Lessons(target_id)
        self._loads = loads

    @property
    @abstractmethod
    def state(self) -> ModelState: ...

    @property
    def load(self) -> int:
        """The number of its open requests, each counted from when it was assigned here."""
        return self._loads[self.id]

    @property
    @abstractmethod
    def backoff(self) -> Backoff | None:
        """The back-off from its failures since its last success, which may have run out."""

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
    async def send(self, request: Request, outbound: Outbound, origin: Origin) -> None:
        """Send `outbound`, and raise `Failure` unless `request.response` gets a whole answer."""

    @abstractmethod
    def tunnel(self, request: Request, outbound: Outbound) -> AbstractAsyncContextManager[Tunnel]:
        """Give a tunnel to its WebSocket, which counts as a running request unless passive."""

    @abstractmethod
    def drain(self) -> None:
        """Refuse all requests but those that are running, because swapyard is shutting down."""

    @abstractmethod
    async def stop(self) -> None:
        """Cut off what still runs, and free all that it holds."""

    def was_down_for(self, failure: Failure) -> bool:
        """Whether it failed a request by being down, so that another target should have it."""
        if failure.blame is Blame.AWAY:
            return self.is_down or failure.code == RefusalKind.START_FAILED
        return failure.blame is Blame.PERMANENT

    def failure_for(self, error: RelayError) -> Failure:
        """Turn an error of the relay into what the client is told, and log it unless we hung up."""
        if isinstance(error, Closed):
            message = f'"{self.id}" could not answer: {error}'
            return Failure(503, "model_unloaded", message, Blame.AWAY)
        log.warning("a request to %s failed: %s", self.id, error)
        message = f'"{self.id}" failed to answer: {error}'
        if isinstance(error, TimedOut):
            return Failure(504, "engine_timeout", message, Blame.UNCLEAR)
        if isinstance(error, Unreachable):
            return Failure(502, "engine_error", message, Blame.AWAY)
        return Failure(502, "engine_error", message, Blame.UNCLEAR)
