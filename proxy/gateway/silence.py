"""`timeouts.streamIdle`: ending an answer that has begun and then fallen silent."""

import asyncio
from typing import NamedTuple

from proxy.core.clock import monotonic
from proxy.core.errors import Blame, Failure
from proxy.gateway.gateway import Gateway
from proxy.gateway.request import Request
from proxy.gateway.targets import Target
from proxy.router import TicketKind

DEFAULT_LIMIT = 600.0
_FACTOR_FOR_A_PROMPT = 3
"""llama.cpp sends a stream's headers before it reads the prompt, which may take very long."""
_CHECKS_PER_LIMIT = 8
_SHORTEST_INTERVAL = 0.25
_LONGEST_INTERVAL = 5.0


class _Progress(NamedTuple):
    """How far an answer had come, and when it was first seen to be there."""

    amount: int
    since: float


async def end_silent_answers(gateway: Gateway) -> None:
    """Keep checking all running answers, and end those that have been silent for too long.

    A check now and then spares every chunk the cost of moving a timer.
    """
    progress: dict[Request, _Progress] = {}
    while True:
        shortest_limit = min(gateway.config.shortest_stream_idle, DEFAULT_LIMIT)
        interval = shortest_limit / _CHECKS_PER_LIMIT
        await asyncio.sleep(min(max(interval, _SHORTEST_INTERVAL), _LONGEST_INTERVAL))
        progress = _check_answers(gateway, progress)


def _check_answers(gateway: Gateway, before: dict[Request, _Progress]) -> dict[Request, _Progress]:
    """End the answers that have stood still for too long, and return how far each has come."""
    now = monotonic()
    progress = {}
    for request in gateway.open_requests.by_id.values():
        amount = request.response.progress
        has_begun = amount or request.response.head.is_event_stream
        if not has_begun or request.response.waits_for_client or request.kind is TicketKind.PASSIVE:
            continue
        earlier = before.get(request)
        if earlier is None or earlier.amount != amount:
            progress[request] = _Progress(amount, now)
            continue
        progress[request] = earlier
        silence = now - earlier.since
        target = gateway.targets.get(request.model)
        if target and _is_too_long(silence, target, is_reading_prompt=not amount):
            gateway.open_requests.end(request, _fell_silent(request.model, silence))
    return progress


def _is_too_long(silence: float, target: Target, *, is_reading_prompt: bool) -> bool:
    """Whether so many seconds of silence end an answer.

    A limit of zero allows any silence. With no limit set, or while the prompt is being read, an
    answer is ended only if another request waits for its place.
    """
    limit = target.stream_idle
    if limit == 0:
        return False
    if is_reading_prompt:
        patience = max(DEFAULT_LIMIT * _FACTOR_FOR_A_PROMPT, limit or 0)
        return silence >= patience and target.is_wanted
    if limit is None:
        return silence >= DEFAULT_LIMIT and target.is_wanted
    return silence >= limit


def _fell_silent(model: str, silence: float) -> Failure:
    message = f'"{model}" fell silent for {silence:.0f}s inside its answer (timeouts.streamIdle)'
    return Failure(504, "engine_timeout", message, Blame.UNCLEAR)
