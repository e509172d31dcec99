"""Where every request and model stands. It outlives a scheduler, so a reload loses nothing."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from schedulers.backoff import Backoff, next_backoff
from schedulers.checks import Checks
from schedulers.contract import BACKGROUND, HandlerReq
from schedulers.learnt import Learnt
from schedulers.lifecycle import Lifecycle, Swap
from schedulers.queue import Lines, Queue, QueueView
from schedulers.room import Room
from schedulers.unwanted import CalledOff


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
    """A view of `queue`: the requests whose model is neither loading nor being checked."""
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
        self.queued = QueueView(self.queue, lambda model: not self._is_on_its_way(model))
        self.joined = QueueView(self.queue, self._is_on_its_way)
        self.lifecycle = Lifecycle(self.loading, self.draining)
        self.checks = Checks()
        self.rooms: dict[str, list[Room]] = {}
        """One for each ready engine, of the models whose engines have told of their slots."""
        self.victims: dict[str, Collection[str]] = {}
        """What each waiting model's claim has chosen to evict."""
        self.called_off = CalledOff()
        self.background_in_flight: Counter[str] = Counter()
        self.last_unload = -math.inf
        """When an operator last asked for memory to be freed."""
        self.last_served: dict[str, float] = {}
        """When each model last took a request from the queue."""
        self.owed_until: dict[str, float] = {}
        """When each model's load ended, or it was told to drain."""
        self.reservations = 0
        self.learnt = Learnt()
        self.guess: Guess | None = None
        """The model that was loaded ahead, until it is asked for, it stops, or a reload comes."""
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

    def has_live_waiter(self, model: str) -> bool:
        return model in self.queue.models and self.queue.head(model).priority > BACKGROUND

    def is_in_demand(self, model: str) -> bool:
        """Like `busy`, but for live requests alone. Swappers are told this."""
        if self.in_flight[model] > self.background_in_flight[model]:
            return True
        return model in self.loading and not self.is_unwanted(model)

    def demand_for(self, model: str, now: float) -> float:
        """Its rate of requests, for swappers. A load that nobody waits for is the first to go."""
        return 0.0 if self.is_unwanted(model) else self.learnt.demand[model].rate(now)

    def is_guess(self, model: str) -> bool:
        return self.guess is not None and self.guess.model == model

    def is_unwanted(self, model: str) -> bool:
        """Whether it was or is being loaded for nobody, and so gives way to any live request."""
        if self.is_guess(model):
            return True
        swap = self.loading.get(model)
        if swap is None or not swap.is_cold or self.has_live_waiter(model):
            return False
        return not (swap.has_lost_a_client and self.called_off.is_spared(model, swap.began))

    def has_room_for(self, req: HandlerReq) -> bool:
        rooms = self.rooms.get(req.model)
        return not rooms or any(room.fits(req) for room in rooms)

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

    def validate(self) -> None:
        """Raise `AssertionError` if it contradicts itself."""
        waiters = list(self.queue)
        assert len(set(waiters)) == self.waiting, "a request waits twice"
        assert min(self.in_flight.values(), default=0) >= 0, "more completions than grants"
        assert self.background_in_flight <= self.in_flight, "the count of a job's lines leaks"
        assert self.open_requests == self.waiting + self.in_flight.total(), "a count leaks"
        capped = sum(self.per_client.values())
        assert capped <= self.open_requests + self.reservations, "a client's count leaks"
        assert self.reservations or capped == sum(self.per_model.values()), "the caps disagree"
        assert not (self.closed and waiters), "a request waits after shutdown"
        assert not self.checks.under_way.keys() & self.loading.keys(), "a load has not been checked"
        assert not self.guess or self.guess.model in self.lifecycle.phases, "a guess has no model"
        self.lifecycle.validate()

    def _is_on_its_way(self, model: str) -> bool:
        return model in self.loading or model in self.checks.under_way
