"""What happens with no request behind it: hooks, expiry, measuring and prefetching."""

import asyncio
import itertools
import logging
from collections.abc import Iterable
from functools import partial

from proxy.core.clock import monotonic
from proxy.core.errors import Failure
from proxy.core.tasks import cancel
from proxy.engines.model import READY, SLEEPING
from proxy.engines.prefetch import prefetch
from proxy.machine.system import system
from proxy.router.router import Router
from schedulers.queue import rank
from schedulers.stop_reasons import StopReason

log = logging.getLogger("swapyard")

_TICK = 0.2
_MEASURE_EVERY, _TRIM_EVERY = 2.0, 30.0
_FOR_SHOW_EVERY = 5


async def preload(router: Router, names: Iterable[str]) -> None:
    for name in names:
        if model := router.config.ids.get(name):
            try:
                await router.preload(model)
            except Failure as error:
                log.warning("%s was not preloaded (%s)", name, error.code)


async def expire_idle_models(router: Router) -> None:
    """A look now and then spares every request the cost of moving a timer."""
    while True:
        await asyncio.sleep(_TICK)
        for model in router.active.values():
            idle = model.state is READY and not router.board.busy(model.id)
            if idle and 0 < model.ttl <= monotonic() - model.last_used:
                router.begin_unload(model.id, StopReason.TTL, drain=False)
            sleep = model.spec.settings.sleep
            overslept = not sleep or 0 < sleep.ttl <= monotonic() - model.state_since
            if model.state is SLEEPING and overslept:
                router.begin_unload(model.id, StopReason.SLEEP_TTL, drain=False)


async def keep_measuring(router: Router) -> None:
    """An engine's memory grows as its context fills. Without a budget, that is only for show."""
    for count in itertools.count():
        await asyncio.sleep(_MEASURE_EVERY)
        for model in router.active.values():
            is_due = router.memory.planner.room or model.id not in router.memory.holding
            if model.state in (READY, SLEEPING) and (is_due or count % _FOR_SHOW_EVERY == 0):
                await router.memory.measure(model, always=True)
        room = dict(router.memory.planner.room)
        await router.memory.measure_others(list(router.active.values()))
        if room != router.memory.planner.room and router.board.waiting:
            router.scheduler.on_timer()
        await router.memory.save()


async def keep_small() -> None:
    while True:
        await asyncio.sleep(_TRIM_EVERY)
        await asyncio.to_thread(system.give_free_memory_back)


async def prefetch_for_waiters(router: Router) -> None:
    """One model at a time, the next in line, and once for each wait."""
    queue, done = router.board.queued, set[str]()
    while True:
        await asyncio.sleep(_TICK / 4 if router.board.waiting else _TICK)
        if not router.board.waiting:
            done.clear()
            continue
        done.intersection_update(queue.models)
        cold = [queue.head(model) for model in queue.models - router.active.keys()]
        if (
            cold
            and router.config.settings.prefetch
            and (first := min(cold, key=rank).model) not in done
        ):
            done.add(first)
            running = [model.spec for model in router.active.values()]
            await prefetch(router.models[first].spec, running, partial(queue.depth, first))


async def return_to_favourites(router: Router) -> None:
    """`hooks.on_idle`, once for each quiet spell, so that it does not undo a ttl or an unload."""
    handled = None
    while True:
        await asyncio.sleep(_TICK)
        hook, since = router.config.settings.hooks.on_idle, router.last_activity
        due = hook.preload and since != handled and monotonic() - since >= hook.after
        if due and not router.board.open_requests:
            handled = since
            if router.board.last_unload < router.last_arrival:
                await _preload_until_a_client_comes(router, hook.preload)


async def _preload_until_a_client_comes(router: Router, names: Iterable[str]) -> None:
    """Once this has left the queue, nobody waits for its load, which therefore gives way."""
    last_arrival = router.last_arrival
    loading = asyncio.create_task(preload(router, names))
    try:
        while not loading.done() and router.last_arrival == last_arrival:
            await asyncio.wait([loading], timeout=_TICK / 4)
    finally:
        await cancel(loading)
