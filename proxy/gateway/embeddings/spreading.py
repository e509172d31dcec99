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
from proxy.gateway.request import Request
from proxy.gateway.targets import Target

MOST_INPUTS = 16384
_PIECES_AT_ONCE = 8

Send = Callable[[int, bytes, bool], Awaitable[Collector]]
"""Takes a way's index, a body, and whether the other ways could stand in."""


class Way(NamedTuple):
    target: Target
    least: int
    most: int


class Piece(NamedTuple):
    way: int
    start: int
    size: int


def plan(start: int, count: int, ranges: Mapping[int, Sequence[int]]) -> list[Piece]:
    """Which way takes which inputs, largest first. Nothing, if some would be left over."""
    pieces = []
    while count:
        sizes = {way: min(most, count) for way, (least, most) in ranges.items() if least <= count}
        if not sizes:
            return []
        way = max(sizes, key=sizes.__getitem__)
        pieces.append(Piece(way, start, sizes[way]))
        start, count = start + sizes[way], count - sizes[way]
    return pieces


class Spread:
    def __init__(self, inputs: Inputs, ways: Sequence[Way], send: Send) -> None:
        if (count := len(inputs.items)) > MOST_INPUTS:
            raise Failure(
                413, "too_many_inputs", f"at most {MOST_INPUTS} inputs fit", param="input"
            )
        self._inputs, self._ways, self._send = inputs, ways, send
        self._down = {index for index, way in enumerate(ways) if way.target.is_down}
        self._todo = deque(self._plan(0, count, self._down) or self._plan(0, count, set()))
        self._results: dict[int, Vectors] = {}
        self._refusal: Collector | None = None
        self.is_possible = bool(self._todo)
        self.target_ids = {ways[piece.way].target.id for piece in self._todo}

    async def answer(self, request: Request) -> None:
        """With all the vectors, or with the first refusal."""
        at_once = min(
            (request.key and request.key.max_in_flight) or _PIECES_AT_ONCE, _PIECES_AT_ONCE
        )
        workers = [asyncio.create_task(self._work()) for _ in range(min(at_once, len(self._todo)))]
        try:
            await asyncio.gather(*workers)
        finally:
            await cancel(*workers)
        if self._refusal:
            await self._refusal.replay(request.response)
        else:
            await send_joined([self._results[at] for at in sorted(self._results)], request.response)

    def _plan(self, start: int, count: int, avoided: set[int]) -> list[Piece]:
        ranges = {index: way[1:] for index, way in enumerate(self._ways) if index not in avoided}
        return plan(start, count, ranges)

    async def _work(self) -> None:
        while self._todo and not self._refusal:
            way, start, size = self._todo.popleft()
            target = self._ways[way].target
            body = self._inputs.body_for(self._inputs.items[start : start + size])
            instead = self._plan(start, size, self._down | {way})
            try:
                answer = await self._send(way, body, bool(instead))
            except Failure as failure:
                if not (instead and target.excuses(failure)):
                    raise
                self._down.add(way)
                self._todo += instead
                continue
            if answer.head.status == 200:
                self._results[start] = await vectors_in(answer, target.id, size)
            else:
                self._refusal = self._refusal or answer
