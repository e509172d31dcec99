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
"""Of keeping a model: from the times of all its requests, how many have come, and the time."""


@dataclass(frozen=True)
class Setup:
    name: str
    """As a key in JSON."""
    label: str
    kind: type[Scheduler]
    settings: Settings
    swapper: Swapper
    ttls: Mapping[str, float]
    worth: Worth | None = None


@dataclass(frozen=True)
class Outcome:
    requests: int
    refused: int
    loads: int
    time_lost: float
    """All the waits together."""
    mean_wait: float
    p99_wait: float
    worst_wait: float


_RUNS: list[Callable[[], Outcome]] = []
_WORTH_A_FORK = 2000


class _MatrixByDemand(Swapper):
    def __init__(self, matrix: Matrix) -> None:
        self._sets = matrix.sets

    def eviction_for(self, target: str, running: Running) -> Collection[str]:
        costs = {model: (record.demand or 0) + 1e-12 for model, record in running.items()}
        return MatrixSwapper(self._sets, costs).eviction_for(target, running)


def least_recently_used(times: Sequence[float], past: int, now: float) -> float:
    return 1 / (1 + now - times[past - 1]) if past else 0


def knowing_the_future(times: Sequence[float], past: int, now: float) -> float:
    return 1 / (1 + times[past] - now) if past < len(times) else 0


def setups(config: Config, planner: Planner, models: set[str]) -> Iterator[Setup]:
    """The first is the config's own. `planner` has a budget, whatever the config's swapper is."""
    swapper = (
        planner.swapper() if config.swapper_name == "budget" else build_swapper(config, planner)
    )
    ttls = {model.id: model.ttl for model in config.models.values() if model.ttl}
    settings = scheduler_settings(config)
    own = Setup("configured", "as configured", config.scheduler_class, settings, swapper, ttls)
    yield own
    yield from (setup for setup in _other_schedulers(own) if not _is_like(setup, own))
    if ttls.keys() & models:
        yield replace(own, name="no_ttl", label="with no ttl", ttls={})
    if not isinstance(swapper, BudgetSwapper) and all(map(planner.ways, models)):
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
    """On every core where the system can fork, since a setup cannot be sent to another process."""
    _RUNS[:] = [partial(_run, setup, trace, config, load_times) for setup in setups]
    if not system.CAN_FORK or len(trace) < _WORTH_A_FORK:
        return [run() for run in _RUNS]
    with ProcessPoolExecutor(min(len(setups), os.cpu_count() or 1), get_context("fork")) as pool:
        return list(pool.map(_run_number, range(len(setups))))


def _run_number(number: int) -> Outcome:
    return _RUNS[number]()


def _run(
    setup: Setup, trace: Sequence[Arrival], config: Config, load_times: Mapping[str, float]
) -> Outcome:
    slots = {m.id: m.settings.slots for m in config.models.values() if m.settings.slots}
    simulation = Simulation(setup.kind, setup.swapper, setup.settings, slots, load_times)
    simulation.ttls = setup.ttls
    return outcome_of(simulation, trace, setup.worth, config.priorities)


def outcome_of(
    simulation: Simulation,
    trace: Sequence[Arrival],
    worth: Worth | None = None,
    priorities: Mapping[str, int] | None = None,
) -> Outcome:
    times: defaultdict[str, list[float]] = defaultdict(list)
    for time, model, seconds, client in trace:
        times[model].append(time := time - trace[0].time)
        priority = (priorities or {}).get(model, 0)
        simulation.at(
            time, partial(simulation.request, model, seconds, client=client, priority=priority)
        )
    if worth:
        simulation.worth = lambda model: worth(
            times[model], bisect_right(times[model], simulation.time), simulation.time
        )
    simulation.run()
    waits = sorted(simulation.waits) or [0]
    p99 = waits[math.ceil(0.99 * len(waits)) - 1]
    counts = len(trace), simulation.refused, len(simulation.loads)
    return Outcome(*counts, sum(waits), fmean(waits), p99, waits[-1])


def _other_schedulers(own: Setup) -> Iterator[Setup]:
    holds = {
        own.settings.max_hold,
        FifoScheduler.default_max_hold,
        AdaptiveScheduler.default_max_hold,
    }
    for name, kind in ("fifo", FifoScheduler), ("adaptive", AdaptiveScheduler):
        for hold in sorted(holds):
            settings = replace(own.settings, max_hold=hold, load_ahead=kind is AdaptiveScheduler)
            label = f"{name}, maxHold: {hold:g}s"
            yield replace(own, name=f"{name}_{hold:g}s", label=label, kind=kind, settings=settings)
    if own.settings.load_ahead:
        settings = replace(own.settings, load_ahead=False)
        yield replace(own, name="no_load_ahead", label="loadAhead: false", settings=settings)


def _is_like(one: Setup, other: Setup) -> bool:
    return (one.kind, one.settings) == (other.kind, other.settings)
