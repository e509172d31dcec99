"""Where every request and model stands. It outlives a scheduler, so a reload loses nothing.

A *live* request is one that a client waits for, unlike a line of a batch job.
"""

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
    """A wait for a model that ended because its client left or timed out."""

    waited_since: float
    at: float


@dataclass(frozen=True)
class Guess:
    """A load of the model that is likely to be asked for next."""

    model: str
    began: float


@dataclass
class Board:
    """All of a scheduler's state: the queue, the models' phases, and what has been learnt."""

    queued: Lines = field(default_factory=Queue)
    """A view of `queue`: the requests whose model is neither loading nor being checked."""
    joined: Lines = field(default_factory=Queue)
    """A view of `queue`: all the others."""
    in_flight: Counter[str] = field(default_factory=Counter)
    open_requests: int = 0
    """How many requests are waiting or in flight."""
    per_client: dict[str, int] = field(default_factory=dict)
    """What counts toward the caps: open requests that are not exempt, and reservations."""
    per_model: defaultdict[str, int] = field(default_factory=lambda: defaultdict(int))
    given_up: dict[str, GivenUp] = field(default_factory=dict)
    """Each model's last abandoned wait, so that a client who asks again does not start over."""
    loading: dict[str, Swap] = field(default_factory=dict)
    """The swaps under way, by target. `lifecycle` keeps this."""
    ready_since: dict[str, float] = field(default_factory=dict)
    draining: dict[str, str] = field(default_factory=dict)
    """Models to stop once their requests are done, and why. `lifecycle` keeps this."""
    backoff: dict[str, Backoff] = field(default_factory=dict)
    closed: bool = False
    """Whether swapyard is shutting down."""

    def __post_init__(self) -> None:
        """Build the one queue behind `queued` and `joined`, and all state that is no argument."""
        self.queue = Queue([*self.queued, *self.joined])
        """Every request that waits, whatever for."""
        self.queued = QueueView(self.queue, lambda model: not self._is_being_prepared(model))
        self.joined = QueueView(self.queue, self._is_being_prepared)
        self.lifecycle = Lifecycle(self.loading, self.draining)
        self.checks = Checks()
        self.rooms: dict[str, list[Room]] = {}
        """The room of each ready engine, for the models whose engines have told of their slots."""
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
        """How many requests count toward the caps without passing through the queue."""
        self.learnt = Learnt()
        self.guess: Guess | None = None
        """The model that was loaded ahead, until it is asked for, it stops, or a reload comes."""
        self.guesses: Counter[str] = Counter()
        self.guess_hits: Counter[str] = Counter()
        self.seconds_saved: defaultdict[str, float] = defaultdict(float)
        """The loading time that right guesses have saved each model's clients."""

    @property
    def waiting(self) -> int:
        """The number of requests in the queue."""
        return self.queue.size

    def depth(self, model: str) -> int:
        """Count the requests that wait for `model`."""
        return self.queue.depth(model)

    def busy(self, model: str) -> bool:
        """Whether a model has requests running, or is loading."""
        return self.in_flight[model] > 0 or model in self.loading

    def has_live_waiter(self, model: str) -> bool:
        """Whether any request waits for `model` that is not background work."""
        return model in self.queue.models and self.queue.head(model).priority > BACKGROUND

    def is_in_demand(self, model: str) -> bool:
        """Whether a model is busy for live requests rather than jobs. Swappers are told this."""
        if self.in_flight[model] > self.background_in_flight[model]:
            return True
        return model in self.loading and not self.is_unwanted(model)

    def demand_for(self, model: str, now: float) -> float:
        """Give a model's rate of requests, for swappers.

        A load that nobody waits for has none, so that it is the first to go.
        """
        if self.is_unwanted(model):
            return 0.0
        return self.learnt.demand[model].rate(now)

    def is_guess(self, model: str) -> bool:
        return self.guess is not None and self.guess.model == model

    def is_unwanted(self, model: str) -> bool:
        """Whether a model was or is being loaded for nobody, and so gives way to a live request."""
        if self.is_guess(model):
            return True
        swap = self.loading.get(model)
        if swap is None or not swap.is_cold or self.has_live_waiter(model):
            return False
        if swap.has_lost_a_client:
            return not self.called_off.must_finish(model, swap.began)
        return True

    def has_room_for(self, req: HandlerReq) -> bool:
        """Whether an engine of the request's model can take it, as far as their slots are known."""
        rooms = self.rooms.get(req.model)
        return not rooms or any(room.fits(req) for room in rooms)

    def admit(self, req: HandlerReq) -> None:
        """Count a request as open, and toward the caps unless it is exempt."""
        self.open_requests += 1
        if not req.exempt:
            self.per_client[req.client] = self.per_client.get(req.client, 0) + 1
            self.per_model[req.model] += 1

    def release(self, req: HandlerReq) -> None:
        """Stop counting a request that `admit` counted."""
        self.open_requests -= 1
        if not req.exempt:
            self.per_model[req.model] -= 1
            left = self.per_client.pop(req.client) - 1
            if left:
                self.per_client[req.client] = left

    def reserve(self, client: str, models: Iterable[str], change: int) -> None:
        """Count toward the caps a request that is answered in pieces, or by a peer.

        `change` is 1 when it begins, and -1 when it ends.
        """
        self.reservations += change
        for model in models:
            self.per_model[model] += change
        total = self.per_client.pop(client, 0) + change
        if total:
            self.per_client[client] = total

    def wanted_since(self, model: str, arrival: float, memory: float) -> float:
        """Tell since when a model counts as wanted by a request that came at `arrival`.

        That is earlier than `arrival` if another waiter gave up at most `memory` seconds before it.
        """
        earlier = self.given_up.get(model)
        if earlier and arrival - earlier.at <= memory:
            return min(arrival, earlier.waited_since)
        return arrival

    def back_off(self, model: str, now: float, cause: str, failures: int | None = None) -> None:
        """Leave a failing model alone for a while: without `failures`, twice as long as before."""
        self.backoff[model] = next_backoff(self.backoff.get(model), now, cause, failures)

    def validate(self) -> None:
        """Raise `AssertionError` if the board contradicts itself."""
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

    def _is_being_prepared(self, model: str) -> bool:
        return model in self.loading or model in self.checks.under_way
