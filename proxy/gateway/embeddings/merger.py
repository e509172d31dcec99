"""The batcher at work: it sends what leaves, and hands each client its own vectors."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import cast

from msgspec.structs import replace

from proxy.config.model_schema import Batching
from proxy.core.clock import monotonic
from proxy.core.errors import Blame, Failure
from proxy.core.tasks import Tasks
from proxy.engines.relay.messages import CREDENTIALS, Collector, Outbound
from proxy.gateway.body import Body
from proxy.gateway.body.inputs import Inputs
from proxy.gateway.embeddings.batcher import Batcher, Order, Part
from proxy.gateway.embeddings.vectors import Vectors, send_joined, vectors_in, weight_of
from proxy.gateway.request import Request
from proxy.gateway.targets import Target
from proxy.telemetry.metrics import Metrics

log = logging.getLogger("swapyard")

_NO_ONES_FAULT = (429, 503)
_WARN_EVERY = 1.0

Outcome = list[Vectors] | Collector | Exception


@dataclass(eq=False, kw_only=True)
class _Order(Order):
    inputs: Inputs
    request: Request
    outbound: Outbound
    outcome: asyncio.Future[Outcome]
    pieces: dict[int, Vectors] = field(default_factory=dict)
    answered: int = 0

    def finish(self, outcome: Outcome) -> None:
        self.closed = True
        if not self.outcome.done():
            self.outcome.set_result(outcome)


def _order(part: Part) -> _Order:
    return cast(_Order, part.order)


def _items(part: Part) -> list[memoryview]:
    return _order(part).inputs.items[part.start : part.stop]


def _lane(request: Request, outbound: Outbound, inputs: Inputs) -> Hashable:
    """Where only the engine checks keys, no request may ride on another's."""
    shown = () if request.key else tuple(h for h in outbound.headers if h[0].lower() in CREDENTIALS)
    return inputs.kind, outbound.target, request.priority, request.has_fallback, shown


class Mergers:
    """One merger for each target that has had inputs to merge."""

    def __init__(self, metrics: Metrics) -> None:
        self.by_target: dict[str, Merger] = {}
        self._metrics = metrics
        self._tasks = Tasks()

    async def embed(
        self, target: Target, request: Request, outbound: Outbound, inputs: Inputs
    ) -> None:
        assert target.batching is not None
        if not (merger := self.by_target.get(target.id)):
            merger = Merger(target, target.batching, self._metrics, self._tasks)
            self.by_target[target.id] = merger
        merger.target, merger.batcher.settings = target, target.batching  # As after a reload.
        await merger.embed(request, outbound, inputs)

    async def close(self) -> None:
        await self._tasks.close()


class Merger:
    def __init__(self, target: Target, settings: Batching, metrics: Metrics, tasks: Tasks) -> None:
        self.target = target
        self.batcher = Batcher(settings)
        self._model = target.id
        self._metrics = metrics
        self._tasks = tasks
        self._timer: asyncio.TimerHandle | None = None
        self._sending: dict[Request, tuple[list[Part], asyncio.Timeout]] = {}
        self._unwarned: Counter[str] = Counter()
        self._warned_at = -_WARN_EVERY

    async def embed(self, request: Request, outbound: Outbound, inputs: Inputs) -> None:
        outcome: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        size, timeout = len(inputs.items), self.batcher.settings.timeout
        order = _Order(
            _lane(request, outbound, inputs),
            request.client,
            size,
            request.arrival,
            inputs=inputs,
            request=request,
            outbound=outbound,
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
            raise Failure(504, "batch_timeout", message) from None
        finally:
            order.closed = True
            if order.answered < order.size:
                self._withdraw_unwanted()
        if isinstance(answer, Exception):
            raise answer
        if isinstance(answer, Collector):
            await answer.replay(request.response)
        else:
            await send_joined(answer, request.response)

    def _pump(self) -> None:
        instances = max(self.target.ready_instances, 1)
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
            await self._hand_out(parts, answer)
        elif len(parts) > 1 and answer.head.status not in _NO_ONES_FAULT:
            await self._settle(parts[: len(parts) // 2])
            await self._settle(parts[len(parts) // 2 :])
        else:
            for part in parts:
                _order(part).finish(answer)

    async def _send(self, parts: list[Part]) -> Collector | None:
        """None if no client waits for it any more."""
        first, answer = _order(parts[0]), Collector()
        data = first.inputs.body_for(item for part in parts for item in _items(part))
        batch = first.request.piece(Body(), answer, [_order(part).request for part in parts])
        batch.has_fallback = first.request.has_fallback
        try:
            async with asyncio.timeout(self.batcher.settings.timeout or None) as limit:
                self._sending[batch] = parts, limit
                await self.target.send(batch, replace(first.outbound, body=data))
        except TimeoutError:
            return None
        finally:
            del self._sending[batch]
        self._metrics.batch_engine[self._model].observe(monotonic() - batch.granted)
        return answer

    def _withdraw_unwanted(self) -> None:
        """So that no model is loaded for clients who have all left."""
        for batch, (parts, limit) in self._sending.items():
            if not batch.granted and not limit.expired() and all(p.order.closed for p in parts):
                limit.reschedule(0)

    async def _hand_out(self, parts: list[Part], answer: Collector) -> None:
        sizes, weights = [part.size for part in parts], [weight_of(_items(part)) for part in parts]
        vectors = await vectors_in(answer, self._model, sum(sizes))
        for part, piece in zip(parts, vectors.split(sizes, weights), strict=True):
            order = _order(part)
            order.pieces[part.start] = piece
            order.answered += part.size
            if order.answered == order.size:
                order.finish([order.pieces[start] for start in sorted(order.pieces)])

    def _rejection(self, setting: str, size: int) -> Failure:
        self._metrics.batch_rejections[self._model, setting] += 1
        self._unwarned[setting] += 1
        if monotonic() - self._warned_at >= _WARN_EVERY:
            counts = ", ".join(f"{count} by {name}" for name, count in self._unwarned.items())
            log.warning("%s: embedding requests refused: %s", self._model, counts)
            self._warned_at, self._unwarned = monotonic(), Counter()
        if size > self.batcher.settings.max_queue:
            message = f"at most {self.batcher.settings.max_queue} inputs fit (batching.maxQueue)"
            return Failure(413, "too_many_inputs", message, param="input")
        message = f'too many inputs are waiting for "{self._model}" (batching.{setting})'
        return Failure(429, "queue_full", message, Blame.AWAY, retry_after=1)
