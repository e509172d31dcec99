"""Waiting for an engine to answer."""

import asyncio

from proxy.launchers.base import StartError
from proxy.relay.messages import Outbound, RelayError
from proxy.relay.upstream import Upstream

_PROBE_TIMEOUT = 5.0


async def wait_until_ready(upstream: Upstream, endpoint: str, timeout: float) -> None:
    loop = asyncio.get_running_loop()
    began, obstacle = loop.time(), "it never answered"
    try:
        async with asyncio.timeout(timeout or None):
            while found := await probe(upstream, endpoint):
                obstacle = found
                # The pause is lost time, so it stays a small share of the load so far.
                await asyncio.sleep(min(max((loop.time() - began) / 200, 0.005), 0.05))
    except TimeoutError:
        raise StartError(f"not ready after {timeout:g}s (healthCheckTimeout): {obstacle}") from None


async def probe(upstream: Upstream, endpoint: str) -> str | None:
    """Why the engine is not ready, or None if it is."""
    try:
        async with asyncio.timeout(_PROBE_TIMEOUT):
            if endpoint in ("none", ""):
                await upstream.knock()
                return None
            answer = await upstream.fetch(Outbound("GET", f"/{endpoint.lstrip('/')}"))
    except TimeoutError:
        return f"{endpoint} does not answer"
    except RelayError as error:
        return str(error)
    return None if 200 <= answer.head.status < 300 else f"{endpoint} answers {answer.head.status}"
