"""`timeouts.streamIdle`: ending an answer that has begun and then fallen silent."""

import asyncio

from proxy.core.clock import monotonic
from proxy.core.errors import Failure
from proxy.gateway.gateway import Gateway
from proxy.gateway.request import Request
from proxy.router import Kind

DEFAULT_LIMIT = 600.0
_FOR_A_PROMPT = 3
"""llama.cpp sends a stream's headers before it reads the prompt, which may take very long."""
_LOOKS, _SOONEST, _LATEST = 8, 0.25, 5.0


async def end_silent_answers(gateway: Gateway) -> None:
    """A look now and then spares every chunk the cost of moving a timer."""
    last_heard: dict[Request, tuple[int, float]] = {}
    while True:
        shortest = min(gateway.config.shortest_stream_idle, DEFAULT_LIMIT)
        await asyncio.sleep(min(max(shortest / _LOOKS, _SOONEST), _LATEST))
        before, last_heard, now = last_heard, {}, monotonic()
        for request in gateway.open_requests.by_id.values():
            progress = request.response.progress
            has_begun = progress or request.response.head.is_event_stream
            if not has_begun or request.response.waits_for_client or request.kind is Kind.PASSIVE:
                continue
            earlier, since = before.get(request, (-1, now))
            last_heard[request] = progress, since if progress == earlier else now
            if progress == earlier and (failure := _too_long(gateway, request, now - since)):
                gateway.open_requests.end(request, failure)


def _too_long(gateway: Gateway, request: Request, silence: float) -> Failure | None:
    target = gateway.targets.get(request.model)
    limit = target.stream_idle if target else None
    is_reading_its_prompt = not request.response.progress
    if limit is None or (limit and is_reading_its_prompt):
        patience = (
            max(DEFAULT_LIMIT * _FOR_A_PROMPT, limit or 0)
            if is_reading_its_prompt
            else DEFAULT_LIMIT
        )
        if silence < patience or not (target and target.is_wanted):
            return None
    elif not 0 < limit <= silence:
        return None
    message = (
        f'"{request.model}" fell silent for {silence:.0f}s inside its answer (timeouts.streamIdle)'
    )
    return Failure(504, "engine_timeout", message)
