"""The batcher at work: it sends what leaves, and hands each client its own vectors."""

import asyncio
import logging
import math
from collections import Counter

from proxy.config.model_schema import Batching
from proxy.core.clock import monotonic
from proxy.core.errors import Blame, Failure
from proxy.core.tasks import Tasks
from proxy.engines.relay.messages import Collector, Outbound
from proxy.gateway.blame import BLAME_BY_STATUS
from proxy.gateway.body import Body
from proxy.gateway.body.inputs import Inputs
from proxy.gateway.embeddings.batcher import Batcher, Part
from proxy.gateway.embeddings.orders import (
    ClientOrder,
    MergedMessage,
    NoLongerMergeable,
    items_of,
    lane_for,
    order_of,
)
from proxy.gateway.embeddings.vectors import send_joined, vectors_in, weight_of
from proxy.gateway.filters import Binding
from proxy.gateway.request import Request
from proxy.gateway.targets import Target
from proxy.telemetry.metrics import Metrics

log = logging.getLogger("swapyard")

_NO_CLIENTS_FAULT = (Blame.AWAY, Blame.UNAVAILABLE)
_WARNING_INTERVAL = 1.0


class Mergers:
    """Keeps one merger for each target that has had inputs to merge."""

    def __init__(self, metrics: Metrics) -> None:
        self.by_target: dict[str, Merger] = {}
        self._metrics = metrics
        self._tasks = Tasks()

    async def embed(
        self, binding: Binding, request: Request, outbound: Outbound, inputs: Inputs
    ) -> None:
        """Answer an embedding request through the merger of its target."""
        target = binding.target
        assert target.batching is not None
        merger = self.by_target.get(target.id)
        if not merger:
            merger = Merger(target, target.batching, self._metrics, self._tasks)
            self.by_target[target.id] = merger
        # A reload may have replaced the target and its settings.
        merger.target = target
        merger.batcher.settings = target.batching
        await merger.embed(binding, request, outbound, inputs)

    async def close(self) -> None:
        await self._tasks.close()


class Merger:
    """Merges the embedding requests for one target into batches, and shares out the answers."""

    def __init__(self, target: Target, settings: Batching, metrics: Metrics, tasks: Tasks) -> None:
        self.target = target
        self.batcher = Batcher(settings)
        self._model = target.id
        self._metrics = metrics
        self._tasks = tasks
        self._timer: asyncio.TimerHandle | None = None
        self._sending: dict[Request, tuple[list[Part], asyncio.Timeout]] = {}
        self._unlogged_rejections: Counter[str] = Counter()
        self._warned_at = -_WARNING_INTERVAL

    async def embed(
        self, binding: Binding, request: Request, outbound: Outbound, inputs: Inputs
    ) -> None:
        """Queue a request's inputs, wait for their vectors, and write the answer to its client."""
        timeout = self.batcher.settings.timeout
        order = ClientOrder(
            lane=lane_for(request, outbound, inputs),
            client=request.client,
            size=len(inputs.items),
            arrival=request.arrival,
            request=request,
            binding=binding,
            outbound=outbound,
            inputs=inputs,
            outcome=asyncio.get_running_loop().create_future(),
        )
        if refusing_setting := self.batcher.admit(order):
            raise self._reject(refusing_setting, order.size)
        try:
            self._start_due_batches()
            async with asyncio.timeout(timeout or None):
                outcome = await order.outcome
        except TimeoutError:
            self._metrics.batch_rejections[self._model, "timeout"] += 1
            message = f'"{self._model}" gave no vectors in {timeout:g}s (batching.timeout)'
            raise Failure(504, "batch_timeout", message, Blame.UNCLEAR) from None
        finally:
            order.closed = True
            if order.inputs_answered < order.size:
                self._withdraw_unwanted()
        if isinstance(outcome, Exception):
            raise outcome
        if isinstance(outcome, Collector):
            await outcome.replay(request.response)
        else:
            await send_joined(outcome, request.response)

    def _start_due_batches(self) -> None:
        """Start each batch that should leave now, and set a timer for the next."""
        instances = max(self.target.ready_instances, 1)
        for batch in self.batcher.take(monotonic(), instances):
            self._metrics.batch_size[self._model].observe(sum(part.size for part in batch))
            self._metrics.batch_forming[self._model].observe(monotonic() - batch[0].order.arrival)
            self._tasks.spawn(self._run_batch(batch))
        if self._timer:
            return
        due = self.batcher.next_due()
        if due < math.inf:
            delay = max(due - monotonic(), 0.001)
            self._timer = asyncio.get_running_loop().call_later(delay, self._timer_fired)

    def _timer_fired(self) -> None:
        self._timer = None
        self._start_due_batches()

    async def _run_batch(self, batch: list[Part]) -> None:
        """See a batch through to its end, and then make way for the next."""
        try:
            await self._embed_parts(batch)
        except Exception as error:  # Whatever it is, the clients must hear of it.
            for part in batch:
                order_of(part).finish(error)
        finally:
            self.batcher.done(batch)
            self._start_due_batches()

    async def _embed_parts(self, parts: list[Part]) -> None:
        """Send parts to the engine together, and give their orders what it answers.

        If the engine refuses, they are halved until the guilty request stands alone.
        """
        parts = [part for part in parts if not part.order.closed]
        if not parts:
            return
        try:
            answer = await self._send(parts)
        except NoLongerMergeable:
            if len(parts) > 1:
                await self._embed_in_halves(parts)
            else:
                order_of(parts[0]).finish(NoLongerMergeable())
            return
        if answer is None:
            return
        if answer.head.status == 200:
            await self._hand_out_vectors(parts, answer)
        elif len(parts) > 1 and BLAME_BY_STATUS.get(answer.head.status) not in _NO_CLIENTS_FAULT:
            await self._embed_in_halves(parts)
        else:
            for part in parts:
                order_of(part).finish(answer)

    async def _embed_in_halves(self, parts: list[Part]) -> None:
        middle = len(parts) // 2
        await self._embed_parts(parts[:middle])
        await self._embed_parts(parts[middle:])

    async def _send(self, parts: list[Part]) -> Collector | None:
        """Send parts as one request. Gives the answer, or None if no client waits for it now."""
        requests = [order_of(part).request for part in parts]
        message = MergedMessage(parts)
        answer = Collector()
        merged = requests[0].piece(Body(), answer, requests)
        merged.has_fallback = requests[0].has_fallback
        try:
            async with asyncio.timeout(self.batcher.settings.timeout or None) as timeout:
                self._sending[merged] = parts, timeout
                await self.target.send(merged, message.build(), message)
        except TimeoutError:
            return None
        finally:
            del self._sending[merged]
        self._metrics.batch_engine[self._model].observe(monotonic() - merged.granted)
        return answer

    def _withdraw_unwanted(self) -> None:
        """Take batches whose clients have all left out of the queue, so that they load no model."""
        for merged, (parts, timeout) in self._sending.items():
            is_waiting = not merged.granted and not timeout.expired()
            if is_waiting and all(part.order.closed for part in parts):
                timeout.reschedule(0)

    async def _hand_out_vectors(self, parts: list[Part], answer: Collector) -> None:
        """Give each part's order its own vectors, and its share of the usage."""
        sizes = [part.size for part in parts]
        weights = [weight_of(items_of(part)) for part in parts]
        vectors = await vectors_in(answer, self._model, sum(sizes))
        for part, share in zip(parts, vectors.split(sizes, weights), strict=True):
            order_of(part).add_vectors(part, share)

    def _reject(self, setting: str, size: int) -> Failure:
        """Count and log that a setting has refused `size` inputs, and give the client's failure."""
        self._metrics.batch_rejections[self._model, setting] += 1
        rejections = self._unlogged_rejections
        rejections[setting] += 1
        if monotonic() - self._warned_at >= _WARNING_INTERVAL:
            counts = ", ".join(f"{count} by {name}" for name, count in rejections.items())
            log.warning("%s: embedding requests refused: %s", self._model, counts)
            self._warned_at = monotonic()
            rejections.clear()
        if size > self.batcher.settings.max_queue:
            message = f"at most {self.batcher.settings.max_queue} inputs fit (batching.maxQueue)"
            return Failure(413, "too_many_inputs", message, param="input")
        message = f'too many inputs are waiting for "{self._model}" (batching.{setting})'
        return Failure(429, "queue_full", message, Blame.AWAY, retry_after=1)
