"""Where every request and model stands. It outlives a scheduler, so a reload loses nothing."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from schedulers.contract import HandlerReq
from schedulers.queue import Queue

FIRST_BACKOFF = 2.0
LONGEST_BACKOFF = 300.0


@dataclass(frozen=True)
class Backoff:
    delay: float
    until: float
    cause: str


@dataclass(frozen=True)
class GivenUp:
    waited_since: float
    at: float


@dataclass(frozen=True)
class Swap:
    began: float
    awaited: set[str]
    """The models that it evicted and that have not stopped yet."""


@dataclass
class Board:
    queued: Queue = field(default_factory=Queue)
    """Requests that wait for their turn."""
    joined: Queue = field(default_factory=Queue)
    """Requests that waited for a load and will be served by it, whatever the gate says."""
    in_flight: Counter[str] = field(default_factory=Counter)
    open_requests: int = 0
    """Waiting or in flight."""
    per_client: dict[str, int] = field(default_factory=dict)
    """Those of them that are not exempt from the caps."""
    per_model: defaultdict[str, int] = field(default_factory=lambda: defaultdict(int))
    given_up: dict[str, GivenUp] = field(default_factory=dict)
    """By model, so that a client who times out and asks again does not start over."""
    loading: dict[str, Swap] = field(default_factory=dict)
    """The swaps under way, by target."""
    ready_since: dict[str, float] = field(default_factory=dict)
    draining: dict[str, str] = field(default_factory=dict)
    """Models to stop once their requests are done, and why."""
    backoff: dict[str, Backoff] = field(default_factory=dict)
    closed: bool = False

    @property
    def waiting(self) -> int:
        return self.queued.size + self.joined.size

    def depth(self, model: str) -> int:
        return self.queued.depth(model) + self.joined.depth(model)

    def busy(self, model: str) -> bool:
        return self.in_flight[model] > 0 or model in self.loading or model in self.joined.models

    def admit(self, req: HandlerReq) -> None:
        self.open_requests += 1
        if not req.exempt:
            self.per_client[req.client] = self.per_client.get(req.client, 0) + 1
            self.per_model[req.model] += 1

    def release(self, req: HandlerReq) -> None:
        self.open_requests -= 1
        if not req.exempt:
            self.per_model[req.model] -= 1
            if left := self.per_client.pop(req.client) - 1:
                self.per_client[req.client] = left

    def wanted_since(self, model: str, arrival: float, memory: float) -> float:
        """`arrival`, or earlier if another waiter gave up at most `memory` seconds before it."""
        earlier = self.given_up.get(model)
        recent = earlier and arrival - earlier.at <= memory
        return min(arrival, earlier.waited_since) if earlier and recent else arrival

    def back_off(self, model: str, now: float, cause: str, failures: int | None = None) -> None:
        """Without `failures`, for twice as long as last time."""
        previous = self.backoff.get(model)
        delay = 2 * previous.delay if previous else FIRST_BACKOFF
        delay = FIRST_BACKOFF * 2 ** min(failures - 1, 16) if failures else delay
        delay = min(delay, LONGEST_BACKOFF)
        self.backoff[model] = Backoff(delay, now + delay, cause)
