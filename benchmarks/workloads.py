"""The real scheduler classes, in simulated time, under seeded workloads."""

import itertools
import logging
import random
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import click

from benchmarks.results import Results, percentile
from proxy.router.simulator import Simulation
from schedulers import AdaptiveScheduler, FifoScheduler, Scheduler, Settings
from swappers import GroupSwapper

DURATION = 2 * 3600
LOAD_TIMES = (2, 10, 30, 60)
SLOTS = 8
MODELS = "abcdefgh"
HOLDS = FifoScheduler.default_max_hold, AdaptiveScheduler.default_max_hold
POLICIES = {
    f"{name}, {hold:g} s": (kind, hold)
    for hold in HOLDS
    for name, kind in {"fifo": FifoScheduler, "adaptive": AdaptiveScheduler}.items()
}


def one_gpu(
    kind: type[Scheduler], max_hold: float, load_time: float, *, load_ahead: bool = False
) -> Simulation:
    """It holds one model, which answers up to eight requests at once."""
    settings = Settings(MODELS, max_hold, max_queue=0, load_ahead=load_ahead)
    slots, load_times = dict.fromkeys(MODELS, SLOTS), dict.fromkeys(MODELS, load_time)
    return Simulation(kind, GroupSwapper(), settings, slots, load_times)


def _service(rng: random.Random) -> float:
    return rng.lognormvariate(0.5, 0.6)


def _arrivals(rng: random.Random, every: float) -> Iterator[float]:
    times = itertools.accumulate(rng.expovariate(1 / every) for _ in itertools.count())
    return itertools.takewhile(lambda time: time < DURATION, times)


def _agent(sim: Simulation, rng: random.Random, models: str) -> None:
    """It follows each answer up at once, but for a break after about twenty steps."""
    turns = itertools.cycle(models)

    def step() -> None:
        if sim.time < DURATION:
            pause = rng.uniform(30, 120) if rng.random() < 0.05 else rng.uniform(0.02, 0.4)
            sim.request(next(turns), _service(rng), lambda: sim.at(sim.time + pause, step))

    sim.at(rng.random(), step)


def agents(sim: Simulation, rng: random.Random) -> None:
    for model in "abc":
        _agent(sim, random.Random(rng.random()), model)


def pipeline(sim: Simulation, rng: random.Random) -> None:
    """One client that uses two models in turn, where lingering can only lose."""
    _agent(sim, rng, "ab")


def zipf(sim: Simulation, rng: random.Random) -> None:
    for time in _arrivals(rng, every=8):
        (model,) = rng.choices(MODELS, [1 / rank for rank in range(1, 9)])
        sim.at(time, partial(sim.request, model, _service(rng)))


def bursts(sim: Simulation, rng: random.Random) -> None:
    for start in _arrivals(rng, every=90):
        model = rng.choice(MODELS[:4])
        for _ in range(rng.randint(5, 30)):
            sim.at(start + rng.uniform(0, 20), partial(sim.request, model, _service(rng)))


def busy_and_rare(sim: Simulation, rng: random.Random) -> None:
    for model, every in ("a", 0.4), ("b", 240):
        for time in _arrivals(rng, every):
            sim.at(time, partial(sim.request, model, _service(rng)))


WORKLOADS = [agents, pipeline, zipf, bursts, busy_and_rare]


@dataclass(frozen=True)
class Outcome:
    mean: float
    p99: float
    worst: float
    swaps: int

    def __str__(self) -> str:
        return f"{self.mean:8.1f} {self.p99:8.1f} {self.worst:8.1f} {self.swaps:6}"


def outcome_of(workload: Any, load_time: float, policy: str, seed: int) -> Outcome:
    sim = one_gpu(*POLICIES[policy], load_time, load_ahead=True)
    workload(sim, random.Random(seed))
    sim.run()
    assert not sim.scheduler.board.waiting
    return Outcome(fmean(sim.waits), percentile(sim.waits, 0.99), max(sim.waits), len(sim.loads))


@click.command()
@click.option("--seed", default=1, show_default=True)
@click.option("--plot", type=click.Path(path_type=Path), help="Draw the waits into this image.")
def simulate(seed: int, plot: Path | None) -> None:
    """fifo and adaptive, each at both of their default holds, over two simulated hours each."""
    logging.disable()
    results, outcomes = Results(), {}
    for workload in WORKLOADS:
        name = workload.__name__.replace("_", " ")
        results.section(
            f"{name + ': seconds waited':<36} {'mean':>8} {'p99':>8} {'worst':>8}  swaps"
        )
        for load, policy in itertools.product(LOAD_TIMES, POLICIES):
            outcomes[name, load, policy] = outcome_of(workload, load, policy, seed)
            results.show(f"load {load} s, {policy}", str(outcomes[name, load, policy]))
        for hold in HOLDS:
            pairs = [
                [outcomes[name, load, f"{kind}, {hold:g} s"] for kind in ("adaptive", "fifo")]
                for load in LOAD_TIMES
            ]
            means = [ours.mean / fifo.mean for ours, fifo in pairs]
            worsts = [ours.worst / fifo.worst for ours, fifo in pairs]
            spans = [f"{min(ratios):.2f}-{max(ratios):.2f}x" for ratios in (means, worsts)]
            results.show(
                f"adaptive to fifo, both at {hold:g} s", "mean {}, worst {}".format(*spans)
            )
            # It ends a turn before maxHold where that is enough, which trades mean for worst.
            untraded = [mean for mean, worst in zip(means, worsts, strict=True) if worst > 0.9]
            results.at_most("  mean, unless the worst is lower", max(untraded, default=0), 1.1)
    if plot:
        _draw(outcomes, plot)
    results.exit()


def _draw(outcomes: dict[tuple[str, int, str], Outcome], path: Path) -> None:
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(name for name, _, _ in outcomes))
    figure = Figure(figsize=(12, 5), layout="constrained")
    grid = figure.subplots(2, len(names), sharex=True, sharey="row")
    styles = dict(zip(POLICIES, ["o-", "s-", "o--", "s--"], strict=True))
    for row, measure in zip(grid, ["mean", "worst"], strict=True):
        row[0].set_ylabel(f"{measure} wait (s)")
        for axes, name in zip(row, names, strict=True):
            for policy, style in styles.items():
                waits = [getattr(outcomes[name, load, policy], measure) for load in LOAD_TIMES]
                axes.semilogy(LOAD_TIMES, waits, style, label=policy)
            axes.grid(alpha=0.3)
            axes.set(**{"title": name} if measure == "mean" else {"xlabel": "load time (s)"})
    grid[0][0].legend()
    figure.savefig(path, dpi=90)
