"""Where every request and model stands. It outlives a scheduler, so a reload loses nothing."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from schedulers.backoff import Backoff, next_backoff
from schedulers.contract import HandlerReq
from schedulers.learnt import Learnt
from schedulers.lifecycle import Lifecycle, Swap
from schedulers.queue import Lines, Queue, QueueView


@dataclass(frozen=True)
class GivenUp:
    waited_since: float
    at: float


@dataclass(frozen=True)
class Guess:
    model: str
    began: float


@dataclass
class Board:
    queued: Lines = field(default_factory=Queue)
    """A view of `queue`: the requests whose model has no swap under way."""
    joined: Lines = field(default_factory=Queue)
    """A view of `queue`: all the others."""
    in_flight: Counter[str] = field(default_factory=Counter)
    open_requests: int = 0
    """Waiting or in flight."""
    per_client: dict[str, int] = field(default_factory=dict)
    """What counts toward the caps: open requests that are not exempt, and reservations."""
    per_model: defaultdict[str, int] = field(default_factory=lambda: defaultdict(int))
    given_up: dict[str, GivenUp] = field(default_factory=dict)
    """By model, so that a client who times out and asks again does not start over."""
    loading: dict[str, Swap] = field(default_factory=dict)
    """The swaps under way, by target. `lifecycle` keeps this."""
    ready_since: dict[str, float] = field(default_factory=dict)
    draining: dict[str, str] = field(default_factory=dict)
    """Models to stop once their requests are done, and why. `lifecycle` keeps this."""
    backoff: dict[str, Backoff] = field(default_factory=dict)
    closed: bool = False

    def __post_init__(self) -> None:
        self.queue = Queue([*self.queued, *self.joined])
        """Every request that waits, whatever for."""
        self.queued = QueueView(self.queue, lambda model: model not in self.loading)
        self.joined = QueueView(self.queue, lambda model: model in self.loading)
        self.lifecycle = Lifecycle(self.loading, self.draining)
        self.last_served: dict[str, float] = {}
        """When each model last took a request from the queue."""
        self.owed_until: dict[str, float] = {}
        """When each model's load ended, or it was told to drain."""
        self.reservations = 0
        self.learnt = Learnt()
        self.guess: Guess | None = None
        """The model that was loaded ahead, until it is asked for or stops."""
        self.guesses: Counter[str] = Counter()
        self.guess_hits: Counter[str] = Counter()
        self.seconds_saved: defaultdict[str, float] = defaultdict(float)

    @property
    def waiting(self) -> int:
        return self.queue.size

    def depth(self, model: str) -> int:
        return self.queue.depth(model)

    def busy(self, model: str) -> bool:
        return self.in_flight[model] > 0 or model in self.loading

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

    def reserve(self, client: str, models: Iterable[str], change: int) -> None:
        """Count toward the caps a request that is answered in pieces, or by a peer."""
        self.reservations += change
        for model in models:
            self.per_model[model] += change
        if total := self.per_client.pop(client, 0) + change:
            self.per_client[client] = total

    def wanted_since(self, model: str, arrival: float, memory: float) -> float:
        """`arrival`, or earlier if another waiter gave up at most `memory` seconds before it."""
        earlier = self.given_up.get(model)
        recent = earlier and arrival - earlier.at <= memory
        return min(arrival, earlier.waited_since) if earlier and recent else arrival

    def back_off(self, model: str, now: float, cause: str, failures: int | None = None) -> None:
        """Without `failures`, for twice as long as last time."""
        self.backoff[model] = next_backoff(self.backoff.get(model), now, cause, failures)
