"""Which embedding inputs leave together, and when. It does no I/O, and is told the time."""

import math
from collections import Counter, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from proxy.config.model_schema import Batching

BACKLOG = 3
"""With so many batches out for each instance, a part-filled one would only queue at the engine.

It stays and fills instead. Otherwise, clients that once fell into small groups would stay in them.
"""


@dataclass(eq=False)
class Order:
    """One request's inputs. Only orders of the same lane may share a batch."""

    lane: Hashable
    client: str
    size: int
    arrival: float
    closed: bool = False
    """It has been answered or abandoned, so what is left of it is not sent."""
    sent: int = 0


class Part(NamedTuple):
    """An order's inputs from `start` up to `stop`."""

    order: Order
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


@dataclass
class _Lane:
    """The orders that may share a batch, oldest first, and the number of their unsent inputs."""

    orders: deque[Order] = field(default_factory=deque)
    size: int = 0


class Batcher:
    """Gathers the inputs of waiting orders into batches, within the limits of `batching`.

    An input counts from `admit` until its batch is `done`, even if its caller has left.
    """

    def __init__(self, settings: Batching) -> None:
        self.settings = settings
        self.open_inputs = 0
        self.open_batches: Counter[Hashable] = Counter()
        self._backlog_limit = BACKLOG
        self._by_client: Counter[str] = Counter()
        self._lanes: dict[Hashable, _Lane] = {}

    def admit(self, order: Order) -> str | None:
        """Queue an order and return None, or return the name of the setting that refuses it.

        A client's only request may exceed that client's cap.
        """
        held = self._by_client[order.client]
        if self.open_inputs + order.size > self.settings.max_queue:
            return "maxQueue"
        if held and 0 < self.settings.max_per_client < held + order.size:
            return "maxPerClient"
        self._add_open_inputs(order, order.size)
        lane = self._lanes.setdefault(order.lane, _Lane())
        lane.orders.append(order)
        lane.size += order.size
        return None

    def take(self, now: float, instances: int) -> list[list[Part]]:
        """Take out the batches that should leave now, beginning with the oldest lane."""
        batches = []
        self._backlog_limit = BACKLOG * instances
        for key in sorted(self._lanes, key=self._oldest_arrival):
            lane = self._lanes[key]
            while lane.orders and (
                lane.size >= self.settings.max_size
                or self.open_batches.total() < instances
                or self._due_time(key) <= now
            ):
                if batch := self._take_batch(lane):
                    batches.append(batch)
                    self.open_batches[key] += 1
            if not lane.orders:
                del self._lanes[key]
        return batches

    def done(self, batch: list[Part]) -> None:
        """Stop counting a batch, once it has been answered or has failed."""
        self.open_batches -= Counter([batch[0].order.lane])
        for part in batch:
            self._add_open_inputs(part.order, -part.size)

    def next_due(self) -> float:
        """Tell when the next batch must leave even if it is not full. That may be never."""
        return min(map(self._due_time, self._lanes), default=math.inf)

    def _oldest_arrival(self, key: Hashable) -> float:
        return self._lanes[key].orders[0].arrival

    def _due_time(self, key: Hashable) -> float:
        """Tell when a lane has waited for `maxDelay`, which does not apply during a backlog."""
        if self.open_batches[key] >= self._backlog_limit:
            return math.inf
        return self._oldest_arrival(key) + self.settings.max_delay

    def _take_batch(self, lane: _Lane) -> list[Part]:
        """Take up to `maxSize` inputs from the front of a lane, dropping those of closed orders."""
        batch = []
        room = self.settings.max_size
        while lane.orders and room:
            order = lane.orders[0]
            count = order.size - order.sent
            if order.closed:
                self._add_open_inputs(order, -count)
            else:
                count = min(count, room)
                batch.append(Part(order, order.sent, order.sent + count))
                room -= count
            order.sent += count
            lane.size -= count
            if order.sent == order.size:
                lane.orders.popleft()
        return batch

    def _add_open_inputs(self, order: Order, change: int) -> None:
        self.open_inputs += change
        self._by_client[order.client] += change
        if not self._by_client[order.client]:
            del self._by_client[order.client]
