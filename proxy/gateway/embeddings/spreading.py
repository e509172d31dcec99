"""One embedding request, spread over targets that take batches of fixed sizes."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import NamedTuple

from proxy.core.errors import Failure
from proxy.core.tasks import cancel
from proxy.engines.relay.messages import Collector
from proxy.gateway.body.inputs import Inputs
from proxy.gateway.embeddings.vectors import Vectors, send_joined, vectors_in
from proxy.gateway.filters import Binding
from proxy.gateway.request import Request
from proxy.gateway.selectors import Candidate

MOST_INPUTS = 16384
_PIECES_AT_ONCE = 8

SendPiece = Callable[[Binding, bytes, bool], Awaitable[Collector]]
"""It takes a binding, a body, and whether other targets could stand in, and gives the answer."""


class Piece(NamedTuple):
    """A run of a request's inputs, and the index of the candidate that is to embed them."""

    candidate: int
    start: int
    size: int


def plan(start: int, count: int, ranges: Mapping[int, Sequence[int]]) -> list[Piece]:
    """Cut `count` inputs into pieces, largest first. Gives none if some would be left over.

    `ranges` has the least and the most inputs that each candidate takes, by its index.
    """
    pieces = []
    while count:
        sizes = {
            index: min(most, count) for index, (least, most) in ranges.items() if least <= count
        }
        if not sizes:
            return []
        largest = max(sizes, key=sizes.__getitem__)
        pieces.append(Piece(largest, start, sizes[largest]))
        start += sizes[largest]
        count -= sizes[largest]
    return pieces


class Spread:
    """Sends one request's inputs to a selector's targets in pieces, and joins their vectors."""

    def __init__(self, inputs: Inputs, candidates: Sequence[Candidate], send: SendPiece) -> None:
        """Plan the pieces, without the targets that are down if that can be done."""
        count = len(inputs.items)
        if count > MOST_INPUTS:
            message = f"at most {MOST_INPUTS} inputs fit"
            raise Failure(413, "too_many_inputs", message, param="input")
        self._inputs = inputs
        self._candidates = candidates
        self._send = send
        self._down = {index for index, each in enumerate(candidates) if each.target.is_down}
        pieces = self._plan(0, count, excluding=self._down) or self._plan(0, count, excluding=set())
        self._unsent = deque(pieces)
        self._vectors_by_start: dict[int, Vectors] = {}
        self._refusal: Collector | None = None
        self.is_possible = bool(pieces)
        self.target_ids = {candidates[piece.candidate].target.id for piece in pieces}

    async def answer(self, request: Request) -> None:
        """Send the pieces, and answer the request with all the vectors or the first refusal."""
        at_once = min(_PIECES_AT_ONCE, len(self._unsent))
        if request.key and request.key.max_in_flight:
            at_once = min(at_once, request.key.max_in_flight)
        workers = [asyncio.create_task(self._send_pieces()) for _ in range(at_once)]
        try:
            await asyncio.gather(*workers)
        finally:
            await cancel(*workers)
        if self._refusal:
            await self._refusal.replay(request.response)
        else:
            in_order = [self._vectors_by_start[start] for start in sorted(self._vectors_by_start)]
            await send_joined(in_order, request.response)

    def _plan(self, start: int, count: int, *, excluding: set[int]) -> list[Piece]:
        """Cut a run of inputs into pieces, for all candidates but those with these indexes."""
        ranges = {
            index: (candidate.least, candidate.most)
            for index, candidate in enumerate(self._candidates)
            if index not in excluding
        }
        return plan(start, count, ranges)

    async def _send_pieces(self) -> None:
        """Send pieces until none is left or one is refused. One whose target is down is recut."""
        while self._unsent and not self._refusal:
            index, start, size = self._unsent.popleft()
            candidate = self._candidates[index]
            body = self._inputs.body_for(self._inputs.items[start : start + size])
            fallback = self._plan(start, size, excluding=self._down | {index})
            try:
                answer = await self._send(candidate.binding, body, bool(fallback))
            except Failure as failure:
                if not fallback or not candidate.target.was_down_for(failure):
                    raise
                self._down.add(index)
                self._unsent += fallback
                continue
            if answer.head.status == 200:
                self._vectors_by_start[start] = await vectors_in(answer, candidate.target.id, size)
            elif not self._refusal:
                self._refusal = answer
