"""When which inputs leave together. Pure: it is told the time, and does nothing but answer."""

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
    """One request. Only orders of the same lane may share a batch."""

    lane: Hashable
    client: str
    size: int
    arrival: float
    closed: bool = False
    """Answered or abandoned, so what is left of it is not sent."""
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
    orders: deque[Order] = field(default_factory=deque)
    size: int = 0


class Batcher:
    """An input counts from `admit` until its batch is `done`, even if its caller has left."""

    def __init__(self, settings: Batching) -> None:
        self.settings = settings
        self.open_inputs = 0
        self.open_batches: Counter[Hashable] = Counter()
        self._backlog_limit = BACKLOG
        self._by_client: Counter[str] = Counter()
        self._lanes: dict[Hashable, _Lane] = {}

    def admit(self, order: Order) -> str | None:
        """None, or the setting that refuses it. A lone request may exceed a client's cap."""
        held = self._by_client[order.client]
        if self.open_inputs + order.size > self.settings.max_queue:
            return "maxQueue"
        if held and 0 < self.settings.max_per_client < held + order.size:
            return "maxPerClient"
        self._count(order, order.size)
        lane = self._lanes.setdefault(order.lane, _Lane())
        lane.orders.append(order)
        lane.size += order.size
        return None

    def take(self, now: float, instances: int) -> list[list[Part]]:
        """The batches that leave now."""
        batches = []
        self._backlog_limit = BACKLOG * instances
        for key, lane in sorted(self._lanes.items(), key=lambda entry: entry[1].orders[0].arrival):
            while lane.orders and (
                lane.size >= self.settings.max_size
                or self.open_batches.total() < instances
                or self._due(key) <= now
            ):
                if batch := self._fill(lane):
                    batches.append(batch)
                    self.open_batches[key] += 1
            if not lane.orders:
                del self._lanes[key]
        return batches

    def done(self, batch: list[Part]) -> None:
        self.open_batches -= Counter([batch[0].order.lane])
        for part in batch:
            self._count(part.order, -part.size)

    def next_due(self) -> float:
        return min(map(self._due, self._lanes), default=math.inf)

    def _due(self, key: Hashable) -> float:
        if self.open_batches[key] >= self._backlog_limit:
            return math.inf
        return self._lanes[key].orders[0].arrival + self.settings.max_delay

    def _fill(self, lane: _Lane) -> list[Part]:
        batch, room = [], self.settings.max_size
        while lane.orders and room:
            order = lane.orders[0]
            count = order.size - order.sent
            if order.closed:
                self._count(order, -count)
            else:
                count = min(count, room)
                batch.append(Part(order, order.sent, order.sent + count))
                room -= count
            order.sent += count
            lane.size -= count
            if order.sent == order.size:
                lane.orders.popleft()
        return batch

    def _count(self, order: Order, inputs: int) -> None:
        self.open_inputs += inputs
        self._by_client[order.client] += inputs
        if not self._by_client[order.client]:
            del self._by_client[order.client]
