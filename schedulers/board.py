"""Where every request and model stands. It outlives a scheduler, so a reload loses nothing."""

from collections import Counter
from dataclasses import dataclass, field

from schedulers.queue import Queue

FIRST_BACKOFF = 2.0
LONGEST_BACKOFF = 300.0


@dataclass(frozen=True)
class Backoff:
    delay: float
    until: float
    cause: str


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
    per_client: Counter[str] = field(default_factory=Counter)
    """Requests of each client, waiting or in flight."""
    loading: dict[str, Swap] = field(default_factory=dict)
    """The swaps under way, by target."""
    ready_since: dict[str, float] = field(default_factory=dict)
    draining: dict[str, str] = field(default_factory=dict)
    """Models to stop once their requests are done, and why."""
    backoff: dict[str, Backoff] = field(default_factory=dict)
    closed: bool = False

    @property
    def waiting(self) -> int:
        return len(self.queued) + len(self.joined)

    def depth(self, model: str) -> int:
        return self.queued.depth(model) + self.joined.depth(model)

    def busy(self, model: str) -> bool:
        return self.in_flight[model] > 0 or model in self.loading or model in self.joined.models

    def release_client(self, client: str) -> None:
        self.per_client[client] -= 1
        if not self.per_client[client]:
            del self.per_client[client]

    def back_off(self, model: str, now: float, cause: str) -> None:
        previous = self.backoff.get(model)
        delay = min(2 * previous.delay, LONGEST_BACKOFF) if previous else FIRST_BACKOFF
        self.backoff[model] = Backoff(delay, now + delay, cause)
