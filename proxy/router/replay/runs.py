"""One trace under the config as it is, under other settings, and under two policies as bounds."""

import math
import os
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing import get_context
from statistics import fmean

from proxy.config import Config
from proxy.config.resolved import Matrix
from proxy.machine.system import system
from proxy.memory.planner import Planner
from proxy.router.policy import build_swapper, scheduler_settings
from proxy.router.replay.trace import Arrival
from proxy.router.simulator import Simulation
from schedulers import AdaptiveScheduler, FifoScheduler, Scheduler, Settings
from swappers import BudgetSwapper, GroupSwapper, MatrixSwapper, Running, Swapper

Worth = Callable[[Sequence[float], int, float], float]
"""This rates keeping a model, from its requests' times, how many have come, and the time now."""


@dataclass(frozen=True)
class Setup:
    """A scheduler, a swapper and their settings, under which a trace is replayed."""

    name: str
    """Its key in JSON output."""
    label: str
    scheduler_class: type[Scheduler]
    settings: Settings
    swapper: Swapper
    ttls: Mapping[str, float]
    worth: Worth | None = None


@dataclass(frozen=True)
class Outcome:
    """How a trace fared under one setup. Times are in seconds."""

    requests: int
    refused: int
    loads: int
    time_lost: float
    """The sum of all the waits."""
    mean_wait: float
    p99_wait: float
    worst_wait: float


_RUNS: list[Callable[[], Outcome]] = []
"""The runs of `run_all`, where its forked processes find them."""
_REQUESTS_WORTH_A_FORK = 2000


class _MatrixByDemand(Swapper):
    """A matrix swapper whose cost of evicting a model is that model's demand."""

    def __init__(self, matrix: Matrix) -> None:
        self._sets = matrix.sets

    def eviction_for(self, target: str, running: Running) -> Collection[str]:
        costs = {model: (record.demand or 0) + 1e-12 for model, record in running.items()}
        return MatrixSwapper(self._sets, costs).eviction_for(target, running)


def least_recently_used(times: Sequence[float], past: int, now: float) -> float:
    """Rate a model the higher, the more recent its last request is."""
    if not past:
        return 0
    return 1 / (1 + now - times[past - 1])


def knowing_the_future(times: Sequence[float], past: int, now: float) -> float:
    """Rate a model the higher, the sooner its next request will come."""
    if past >= len(times):
        return 0
    return 1 / (1 + times[past] - now)


def setups(config: Config, planner: Planner, models: set[str]) -> Iterator[Setup]:
    """Give the setups that are worth comparing for a trace of `models`, the config's own first.

    `planner` has a budget, whatever the config's swapper is.
    """
    swapper: Swapper
    if config.swapper_name == "budget":
        swapper = planner.swapper()
    else:
        swapper = build_swapper(config, planner)
    ttls = {model.id: model.ttl for model in config.models.values() if model.ttl}
    settings = scheduler_settings(config)
    own = Setup("configured", "as configured", config.scheduler_class, settings, swapper, ttls)
    yield own
    for setup in _other_schedulers(own):
        if not _schedules_alike(setup, own):
            yield setup
    if ttls.keys() & models:
        yield replace(own, name="no_ttl", label="with no ttl", ttls={})
    if not isinstance(swapper, BudgetSwapper) and all(map(planner.placements, models)):
        own = replace(
            own, name="budget", label="with the budget swapper", swapper=planner.swapper()
        )
        yield own
    plain = replace(own, settings=replace(settings, load_ahead=False))
    if isinstance(own.swapper, MatrixSwapper) and isinstance(config.swapper_plan, Matrix):
        plain = replace(plain, swapper=_MatrixByDemand(config.swapper_plan))
    elif not isinstance(own.swapper, BudgetSwapper | GroupSwapper):
        return  # There is no telling a user's own swapper what to prefer.
    yield replace(
        plain, name="lru", label="evicting the least recently used", worth=least_recently_used
    )
    yield replace(
        plain, name="future", label="evicting as if it knew the future", worth=knowing_the_future
    )


def run_all(
    setups: Sequence[Setup],
    trace: Sequence[Arrival],
    config: Config,
    load_times: Mapping[str, float],
) -> list[Outcome]:
    """Replay the trace under each setup, on every core if the system can fork.

    It takes a fork, since a setup cannot be sent to another process.
    """
    _RUNS[:] = [partial(_run, setup, trace, config, load_times) for setup in setups]
    if not system.CAN_FORK or len(trace) < _REQUESTS_WORTH_A_FORK:
        return [run() for run in _RUNS]
    workers = min(len(setups), os.cpu_count() or 1)
    with ProcessPoolExecutor(workers, get_context("fork")) as pool:
        return list(pool.map(_run_number, range(len(setups))))


def _run_number(number: int) -> Outcome:
    """Carry out one of `_RUNS`, in a forked process."""
    return _RUNS[number]()


def _run(
    setup: Setup, trace: Sequence[Arrival], config: Config, load_times: Mapping[str, float]
) -> Outcome:
    slots = {
        model.id: model.settings.slots for model in config.models.values() if model.settings.slots
    }
    simulation = Simulation(setup.scheduler_class, setup.swapper, setup.settings, slots, load_times)
    simulation.ttls = setup.ttls
    return outcome_of(simulation, trace, setup.worth, config.priorities)


def outcome_of(
    simulation: Simulation,
    trace: Sequence[Arrival],
    worth: Worth | None = None,
    priorities: Mapping[str, int] | None = None,
) -> Outcome:
    """Play a trace through a simulation, and sum up its waits and loads.

    With `worth`, the swapper evicts by that rather than by the learnt demand.
    """
    times: defaultdict[str, list[float]] = defaultdict(list)
    priorities = priorities or {}
    for recorded_at, model, seconds, client in trace:
        time = recorded_at - trace[0].time
        times[model].append(time)
        priority = priorities.get(model, 0)
        send = partial(simulation.request, model, seconds, client=client, priority=priority)
        simulation.at(time, send)
    if worth:

        def worth_now(model: str) -> float:
            past = bisect_right(times[model], simulation.time)
            return worth(times[model], past, simulation.time)

        simulation.worth = worth_now
    simulation.run()
    waits = sorted(simulation.waits) or [0]
    return Outcome(
        requests=len(trace),
        refused=simulation.refused,
        loads=len(simulation.loads),
        time_lost=sum(waits),
        mean_wait=fmean(waits),
        p99_wait=waits[math.ceil(0.99 * len(waits)) - 1],
        worst_wait=waits[-1],
    )


def _other_schedulers(own: Setup) -> Iterator[Setup]:
    """Vary a setup: each built-in scheduler with each usual `maxHold`, and no loading ahead."""
    holds = {
        own.settings.max_hold,
        FifoScheduler.default_max_hold,
        AdaptiveScheduler.default_max_hold,
    }
    for name, scheduler_class in ("fifo", FifoScheduler), ("adaptive", AdaptiveScheduler):
        load_ahead = scheduler_class is AdaptiveScheduler
        for hold in sorted(holds):
            yield replace(
                own,
                name=f"{name}_{hold:g}s",
                label=f"{name}, maxHold: {hold:g}s",
                scheduler_class=scheduler_class,
                settings=replace(own.settings, max_hold=hold, load_ahead=load_ahead),
            )
    if own.settings.load_ahead:
        settings = replace(own.settings, load_ahead=False)
        yield replace(own, name="no_load_ahead", label="loadAhead: false", settings=settings)


def _schedules_alike(one: Setup, other: Setup) -> bool:
    return one.scheduler_class is other.scheduler_class and one.settings == other.settings
