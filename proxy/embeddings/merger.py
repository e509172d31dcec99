"""The batcher at work: it sends what leaves, and hands each client its own vectors."""

import asyncio
import logging
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from time import monotonic
from typing import cast

from msgspec import structs

from proxy.config.model_schema import Batching
from proxy.embeddings import wire
from proxy.embeddings.batcher import Batcher, Order, Part
from proxy.errors import ApiError
from proxy.relay.messages import Collector, Outbound, Sink
from proxy.router import Router, Ticket
from proxy.router.courier import deliver
from proxy.tasks import Tasks
from proxy.telemetry.metrics import Metrics

log = logging.getLogger("swapyard")

_NO_ONES_FAULT = (429, 503)
_WARN_EVERY = 1.0

Outcome = Collector | Exception


@dataclass(eq=False, kw_only=True)
class _Order(Order):
    ask: wire.Ask
    request: Outbound
    ticket: Ticket
    outcome: asyncio.Future[Outcome]
    pieces: dict[int, wire.Vectors] = field(default_factory=dict)
    answered: int = 0

    def finish(self, outcome: Outcome) -> None:
        self.closed = True
        if not self.outcome.done():
            self.outcome.set_result(outcome)


def _order(part: Part) -> _Order:
    return cast(_Order, part.order)


class Merger:
    """For one model."""

    def __init__(self, model: str, settings: Batching, router: Router, metrics: Metrics) -> None:
        self.batcher = Batcher(settings)
        self._model = model
        self._router = router
        self._metrics = metrics
        self._tasks = Tasks()
        self._timer: asyncio.TimerHandle | None = None
        self._sending: dict[Ticket, tuple[list[Part], asyncio.Timeout]] = {}
        self._unwarned: Counter[str] = Counter()
        self._warned_at = -_WARN_EVERY

    async def embed(
        self, ask: wire.Ask, request: Outbound, ticket: Ticket, sink: Sink, sharing: object
    ) -> None:
        """Only requests with an equal `sharing` are merged."""
        lane = ask.kind, request.target, ticket.priority, sharing
        outcome = asyncio.get_running_loop().create_future()
        size, timeout = len(ask.inputs), self.batcher.settings.timeout
        order = _Order(
            lane,
            ticket.client,
            size,
            ticket.arrival,
            ask=ask,
            request=request,
            ticket=ticket,
            outcome=outcome,
        )
        if setting := self.batcher.admit(order):
            raise self._rejection(setting, size)
        try:
            self._pump()
            async with asyncio.timeout(timeout or None):
                answer = await outcome
        except TimeoutError:
            self._metrics.batch_rejections[self._model, "timeout"] += 1
            message = f'"{self._model}" gave no vectors in {timeout:g}s (batching.timeout)'
            raise ApiError(504, "batch_timeout", message) from None
        finally:
            order.closed = True
            if outcome.cancelled():
                self._withdraw_unwanted()
        if isinstance(answer, Exception):
            raise answer
        await wire.replay(answer, sink)

    async def close(self) -> None:
        await self._tasks.close()

    def _pump(self) -> None:
        model = self._router.active.get(self._model)
        instances = max(len(model.pool.ready), 1) if model else 1
        for batch in self.batcher.take(monotonic(), instances):
            self._metrics.batch_size[self._model].observe(sum(part.size for part in batch))
            self._metrics.batch_forming[self._model].observe(monotonic() - batch[0].order.arrival)
            self._tasks.spawn(self._run(batch))
        if not self._timer and (due := self.batcher.next_due()) < math.inf:
            delay = max(due - monotonic(), 0.001)
            self._timer = asyncio.get_running_loop().call_later(delay, self._timer_fired)

    def _timer_fired(self) -> None:
        self._timer = None
        self._pump()

    async def _run(self, batch: list[Part]) -> None:
        try:
            await self._settle(batch)
        except Exception as error:  # Whatever it is, the clients must hear of it.
            for part in batch:
                _order(part).finish(error)
        finally:
            self.batcher.done(batch)
            self._pump()

    async def _settle(self, parts: list[Part]) -> None:
        """If the engine refuses, halve the batch until the guilty request stands alone."""
        parts = [part for part in parts if not part.order.closed]
        if not parts or (answer := await self._send(parts)) is None:
            return
        if answer.head.status == 200:
            self._hand_out(parts, answer)
        elif len(parts) > 1 and answer.head.status not in _NO_ONES_FAULT:
            await self._settle(parts[: len(parts) // 2])
            await self._settle(parts[len(parts) // 2 :])
        else:
            for part in parts:
                _order(part).finish(answer)

    async def _send(self, parts: list[Part]) -> Collector | None:
        """None if no client waits for it any more."""
        first, answer = _order(parts[0]), Collector()
        inputs = [raw for part in parts for raw in _order(part).ask.inputs[part.start : part.stop]]
        request = structs.replace(first.request, body=first.ask.body_for(inputs))
        ticket = replace(first.ticket, exempt=True, answer=None, granted=0.0)
        try:
            async with asyncio.timeout(self.batcher.settings.timeout or None) as limit:
                self._sending[ticket] = parts, limit
                await deliver(self._router, ticket, request, answer)
        except TimeoutError:
            return None
        finally:
            del self._sending[ticket]
        self._metrics.batch_engine[self._model].observe(monotonic() - ticket.granted)
        for part in parts:
            _order(part).ticket.granted = ticket.granted
        return answer

    def _withdraw_unwanted(self) -> None:
        """So that no model is loaded for clients who have all left."""
        for ticket, (parts, limit) in self._sending.items():
            if not ticket.granted and not limit.expired() and all(p.order.closed for p in parts):
                limit.reschedule(0)

    def _hand_out(self, parts: list[Part], answer: Collector) -> None:
        sizes = [part.size for part in parts]
        weights = [wire.weight_of(_order(p).ask.inputs[p.start : p.stop]) for p in parts]
        vectors = wire.parse_vectors(self._model, answer.body, sum(sizes))
        for part, piece in zip(parts, vectors.split(sizes, weights), strict=True):
            order = _order(part)
            order.pieces[part.start] = piece
            order.answered += part.size
            if order.answered == order.size:
                order.finish(wire.joined([order.pieces[start] for start in sorted(order.pieces)]))

    def _rejection(self, setting: str, size: int) -> ApiError:
        self._metrics.batch_rejections[self._model, setting] += 1
        self._unwarned[setting] += 1
        if monotonic() - self._warned_at >= _WARN_EVERY:
            counts = ", ".join(f"{count} by {name}" for name, count in self._unwarned.items())
            log.warning("%s: embedding requests refused: %s", self._model, counts)
            self._warned_at, self._unwarned = monotonic(), Counter()
        if size > self.batcher.settings.max_queue:
            message = f"{size} inputs are more than may ever wait (batching.maxQueue); send fewer"
            return ApiError(413, "too_many_inputs", message, param="input")
        message = f'too many inputs are waiting for "{self._model}" (batching.{setting})'
        return ApiError(429, "queue_full", message, retry_after=1)
