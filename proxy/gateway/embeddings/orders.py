"""Embedding requests that wait to be merged, and the one message that a batch of them becomes."""

import asyncio
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import cast

from msgspec.structs import replace

from proxy.config import ModelSpec
from proxy.core.errors import Blame, Failure
from proxy.engines.relay.messages import CREDENTIALS, Collector, Header, Outbound
from proxy.gateway.body import JsonBody
from proxy.gateway.body.inputs import Inputs
from proxy.gateway.embeddings.batcher import Order, Part
from proxy.gateway.embeddings.vectors import Vectors
from proxy.gateway.filters import Binding
from proxy.gateway.request import Request

Outcome = list[Vectors] | Collector | Exception
"""An order ends with its vectors, with the engine's refusal, or with an error."""


@dataclass(eq=False, kw_only=True)
class ClientOrder(Order):
    """One client's inputs to embed, with its request and the vectors that have come so far."""

    request: Request
    binding: Binding
    outbound: Outbound
    inputs: Inputs
    outcome: asyncio.Future[Outcome]
    vectors_by_start: dict[int, Vectors] = field(default_factory=dict)
    inputs_answered: int = 0

    def add_vectors(self, part: Part, vectors: Vectors) -> None:
        """Keep the vectors for one of its parts, and finish once all its inputs have theirs."""
        self.vectors_by_start[part.start] = vectors
        self.inputs_answered += part.size
        if self.inputs_answered == self.size:
            self.finish([self.vectors_by_start[start] for start in sorted(self.vectors_by_start)])

    def finish(self, outcome: Outcome) -> None:
        self.closed = True
        if not self.outcome.done():
            self.outcome.set_result(outcome)


class NoLongerMergeable(Failure):
    """A reload has changed the filters, so that a batch's requests cannot share a message."""

    def __init__(self) -> None:
        message = "the model's filters changed while this request waited, so send it again"
        super().__init__(503, "model_unloaded", message, Blame.AWAY, retry_after=1)


class MergedMessage:
    """The message that carries a batch: all its inputs, with the parameters that they share."""

    def __init__(self, parts: list[Part]) -> None:
        self._parts = parts
        self._first = order_of(parts[0])
        self.spec = self._first.binding.spec

    def build(self) -> Outbound:
        return replace(self._first.outbound, body=self._first.inputs.body_for(self._items()))

    async def rebuild(self, request: Request, spec: ModelSpec) -> Outbound:
        """Filter each client's request anew, for an engine that runs with `spec`, and merge them.

        Raises `NoLongerMergeable` unless they still have the same parameters.
        """
        variants = {}
        for order in map(order_of, self._parts):
            if order.closed:
                continue  # Its client has gone, and its body with it.
            outbound = await order.binding.rebuild(order.request, spec)
            inputs = await JsonBody(outbound.body).inputs(order.size)
            if inputs is None:
                raise NoLongerMergeable
            variants[inputs.merge_key, outbound.target] = outbound, inputs
        if len(variants) != 1:
            raise NoLongerMergeable
        [(outbound, inputs)] = variants.values()
        return replace(outbound, body=inputs.body_for(self._items()))

    def _items(self) -> Iterator[memoryview]:
        for part in self._parts:
            yield from items_of(part)


def order_of(part: Part) -> ClientOrder:
    return cast(ClientOrder, part.order)


def items_of(part: Part) -> list[memoryview]:
    return order_of(part).inputs.items[part.start : part.stop]


def lane_for(request: Request, outbound: Outbound, inputs: Inputs) -> Hashable:
    """Give a value that is equal for requests which may share a batch."""
    credentials: tuple[Header, ...] = ()
    if not request.key:
        # Where only the engine checks keys, no request may ride on another's.
        credentials = tuple(each for each in outbound.headers if each[0].lower() in CREDENTIALS)
    return inputs.merge_key, outbound.target, request.priority, request.has_fallback, credentials
