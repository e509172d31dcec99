"""What happens with no request behind it: the hooks, and unloading after `ttl`."""

import asyncio
import logging
from collections.abc import Iterable
from time import monotonic

from proxy.engines.model import READY
from proxy.errors import ApiError
from proxy.router.router import Router

log = logging.getLogger("swapyard")

_TICK = 0.2


async def preload(router: Router, names: Iterable[str]) -> None:
    for name in names:
        if model := router.config.ids.get(name):
            try:
                await router.load(model, explicit=False)
            except ApiError as error:
                log.warning("%s was not preloaded (%s)", name, error.code)


async def expire_idle_models(router: Router) -> None:
    """A look now and then spares every request the cost of moving a timer."""
    while True:
        await asyncio.sleep(_TICK)
        for model in list(router.active.values()):
            idle = model.state is READY and not router.board.busy(model.id)
            if idle and 0 < model.spec.ttl <= monotonic() - model.last_used:
                router.begin_unload(model.id, "ttl", drain=False)


async def return_to_favourites(router: Router) -> None:
    """`hooks.on_idle`, once for each quiet spell, so that it does not undo a ttl or an unload."""
    handled = None
    while True:
        await asyncio.sleep(_TICK)
        hook, since = router.config.settings.hooks.on_idle, router.last_activity
        due = hook.preload and since != handled and monotonic() - since >= hook.after
        if due and not router.board.per_client:
            handled = since
            await preload(router, hook.preload)
