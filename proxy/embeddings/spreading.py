"""One embedding request, spread over engines that take batches of fixed sizes."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from proxy.embeddings import wire
from proxy.errors import ApiError
from proxy.relay.messages import Collector
from proxy.tasks import cancel

MOST_INPUTS = 16384
Range = Sequence[int]
"""The least and the most."""


def plan(count: int, ranges: Sequence[Range]) -> list[tuple[int, int]]:
    """Which range takes how many, largest first. Some range must take a single input."""
    pieces = []
    while count:
        sizes = [min(most, count) if least <= count else 0 for least, most in ranges]
        size = max(sizes)
        pieces.append((sizes.index(size), size))
        count -= size
    return pieces


async def spread(
    name: str,
    ask: wire.Ask,
    ranges: Sequence[Range],
    send: Callable[[int, bytes], Awaitable[Collector]],
    at_once: int,
) -> Collector:
    """The joined answer, or the first refusal. `send` takes a range's index and a body."""
    if len(ask.inputs) > MOST_INPUTS:
        raise ApiError(413, "too_many_inputs", f"at most {MOST_INPUTS} inputs fit", param="input")
    pieces, start = [], 0
    for target, size in plan(len(ask.inputs), ranges):
        pieces.append((target, start, size))
        start += size
    todo, results, refusals = iter(pieces), dict[int, wire.Vectors](), list[Collector]()

    async def work() -> None:
        for target, start, size in todo:
            answer = await send(target, ask.body_for(ask.inputs[start : start + size]))
            if answer.head.status != 200:
                refusals.append(answer)
            if refusals:
                return
            results[start] = wire.parse_vectors(name, answer.body, size)

    workers = [asyncio.create_task(work()) for _ in range(min(at_once, len(pieces)))]
    try:
        await asyncio.gather(*workers)
    finally:
        await cancel(*workers)
    return refusals[0] if refusals else wire.joined([results[start] for start in sorted(results)])
