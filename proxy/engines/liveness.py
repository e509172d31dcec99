"""Telling a frozen engine from a slow one, whose answer no default may cut off."""

import asyncio
from time import monotonic

from proxy.engines.instance import Instance
from proxy.relay.messages import Outbound, RelayError

_LOOKS = 4


async def until_frozen(instance: Instance) -> None:
    """Returns once it has had requests, used no CPU and answered nothing for `frozenTimeout`."""
    seen, since = None, monotonic()
    while True:
        timeout = instance.spec.frozen_timeout
        await asyncio.sleep(timeout / _LOOKS or 60)
        cpu = None
        if timeout and instance.in_flight and instance.process:
            cpu = await instance.process.cpu_seconds(instance.upstream.url.port or 0)
        if cpu is None or cpu != seen:
            seen, since = cpu, monotonic()
        elif monotonic() - since >= timeout:
            if not await _answers(instance, timeout / _LOOKS):
                return
            since = monotonic()


async def _answers(instance: Instance, timeout: float) -> bool:
    """Any status will do."""
    path = instance.filled(instance.spec.settings.check_endpoint).lstrip("/")
    try:
        async with asyncio.timeout(timeout):
            await instance.upstream.fetch(Outbound("GET", f"/{path}"))
    except TimeoutError:
        return False
    except RelayError:
        pass
    return True
