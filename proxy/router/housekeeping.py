"""What happens with no request behind it: hooks, expiry and measuring."""

import asyncio
import itertools
import logging
from collections.abc import Iterable

from proxy.core.clock import monotonic
from proxy.core.errors import Failure
from proxy.core.tasks import cancel
from proxy.engines.model import READY, SLEEPING
from proxy.machine.system import system
from proxy.router.router import Router
from schedulers.stop_reasons import StopReason

log = logging.getLogger("swapyard")

_TICK = 0.2
_MEASURE_EVERY = 2.0
_TRIM_EVERY = 30.0
_ROUNDS_WITHOUT_A_BUDGET = 5
"""Without a budget, a model whose memory is known is measured only once in this many rounds."""


async def preload(router: Router, names: Iterable[str]) -> None:
    """Load the named models one after another, and only warn of those that fail."""
    for name in names:
        if model := router.config.ids.get(name):
            try:
                await router.preload(model)
            except Failure as error:
                log.warning("%s was not preloaded (%s)", name, error.code)


async def expire_idle_models(router: Router) -> None:
    """Keep unloading the models that have been idle, or asleep, for longer than their ttl.

    A look now and then spares every request the cost of moving a timer.
    """
    while True:
        await asyncio.sleep(_TICK)
        for model in router.active.values():
            is_idle = model.state is READY and not router.board.busy(model.id)
            if is_idle and 0 < model.ttl <= monotonic() - model.last_used:
                router.begin_unload(model.id, StopReason.TTL, drain=False)
            sleep = model.spec.settings.sleep
            overslept = not sleep or 0 < sleep.ttl <= monotonic() - model.state_since
            if model.state is SLEEPING and overslept:
                router.begin_unload(model.id, StopReason.SLEEP_TTL, drain=False)


async def keep_measuring(router: Router) -> None:
    """Keep measuring the memory of the engines and of other programs, and save the figures.

    An engine's memory grows as its context fills. Without a budget, the figures are only shown.
    """
    for round_number in itertools.count():
        await asyncio.sleep(_MEASURE_EVERY)
        for model in router.active.values():
            is_due = (
                router.memory.planner.room
                or model.id not in router.memory.holding
                or round_number % _ROUNDS_WITHOUT_A_BUDGET == 0
            )
            if model.state in (READY, SLEEPING) and is_due:
                await router.memory.measure(model, always=True)
        room_before = dict(router.memory.planner.room)
        await router.memory.measure_others(list(router.active.values()))
        if room_before != router.memory.planner.room and router.board.waiting:
            router.scheduler.on_timer()
        _unload_those_that_could_return_to_a_gpu(router)
        await router.memory.save()


def _unload_those_that_could_return_to_a_gpu(router: Router) -> None:
    """Unload each idle model that is on the CPU and need not be, so that it loads onto a GPU."""
    for model in router.active.values():
        is_idle = model.state is READY and not (model.in_flight or router.board.depth(model.id))
        if is_idle and router.memory.planner.could_return_to_a_gpu(model.id):
            router.begin_unload(model.id, StopReason.ROOM_ON_A_GPU, drain=False)


async def keep_trimming_memory() -> None:
    """Keep giving the memory that swapyard's own process has freed back to the system."""
    while True:
        await asyncio.sleep(_TRIM_EVERY)
        await asyncio.to_thread(system.give_free_memory_back)


async def preload_when_idle(router: Router) -> None:
    """Load the models of `hooks.on_idle` whenever all has been quiet for long enough.

    That happens once for each quiet spell, so that it does not undo a ttl or an unload.
    """
    last_handled = None
    while True:
        await asyncio.sleep(_TICK)
        hook = router.config.settings.hooks.on_idle
        quiet_since = router.last_activity
        if not hook.preload or quiet_since == last_handled:
            continue
        if monotonic() - quiet_since >= hook.after and not router.board.open_requests:
            last_handled = quiet_since
            if router.board.last_unload < router.last_arrival:
                await _preload_until_a_client_comes(router, hook.preload)


async def _preload_until_a_client_comes(router: Router, names: Iterable[str]) -> None:
    """Preload the named models, but stop waiting for them as soon as a client's request arrives.

    Once the preload has left the queue, nobody waits for its load, which therefore gives way.
    """
    last_arrival = router.last_arrival
    loading = asyncio.create_task(preload(router, names))
    try:
        while not loading.done() and router.last_arrival == last_arrival:
            await asyncio.wait([loading], timeout=_TICK / 4)
    finally:
        await cancel(loading)
