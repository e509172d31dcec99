"""What is won by learning from the traffic: better evictions, and loads ahead of time."""

import csv
import json
import logging
import random
import subprocess
import time
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean, median

import click

from benchmarks import rig
from benchmarks.results import Results
from proxy.config.writing import as_yaml
from proxy.router.replay.runs import Worth, knowing_the_future, least_recently_used, outcome_of
from proxy.router.replay.trace import Arrival
from proxy.router.simulator import Simulation
from schedulers import AdaptiveScheduler, FifoScheduler, Settings
from swappers import BudgetSwapper, GroupSwapper

LOAD_TIME = 23
ROUNDS = 12


def _loads(trace: Sequence[Arrival], room: int, worth: Worth | None) -> int:
    models = {arrival.model for arrival in trace}
    swapper = BudgetSwapper({"gpu": room}, lambda _: [{"gpu": 1}])
    load_times = dict.fromkeys(models, LOAD_TIME)
    simulation = Simulation(FifoScheduler, swapper, Settings(models), {}, load_times)
    return outcome_of(simulation, trace, worth).loads


def evictions(results: Results, file: Path) -> None:
    with file.open(newline="") as rows:
        trace = [Arrival(float(t), m, float(s)) for t, m, s, _ in list(csv.reader(rows))[1:]]
    results.section(f"Loads for {len(trace):,} requests, at {LOAD_TIME} s each")
    for room in 16, 8:
        whole, first = (
            [_loads(part, room, worth) for worth in (least_recently_used, None, knowing_the_future)]
            for part in (trace, trace[: len(trace) // 2])
        )
        rest = [a - b for a, b in zip(whole, first, strict=True)]
        for name, (lru, ours, future) in {"all": whole, "second half": rest}.items():
            figures = f"LRU {lru}, ours {ours} ({ours / lru:.2f}x), knowing the future {future}"
            results.show(f"room for {room}, {name}", figures)
    results.at_most("room for 8, to LRU", whole[1] / whole[0], 0.9)

    names = {arrival.model for arrival in trace}
    models = {name: {"cmd": "x ${PORT}", "memory": "1GiB"} for name in names}
    routing = {"router": {"use": "budget", "settings": {"budget": {"devices": {"gpu0": "8GiB"}}}}}
    with rig.scratch() as folder:
        (config := folder / "config.yaml").write_text(
            as_yaml({"models": models, "routing": routing})
        )
        command = [rig.SWAPYARD, "replay", str(file), "--config", str(config), "--json"]
        began = time.monotonic()
        found = json.loads(subprocess.check_output([*command, "--load-time", str(LOAD_TIME)]))
    results.at_most(f"swapyard replay, {len(found)} settings", time.monotonic() - began, 30, " s")


def titles(results: Results) -> None:
    results.section(f"Chat, title, pause: the wait for the chat model in rounds 8 to {ROUNDS}")
    models = {"chat": rig.fake("chat", "--load", 1), "title": rig.fake("title", "--load", 0.3)}
    waits, loads = {}, {}
    for is_on in False, True:
        scheduler = {"use": "adaptive", "settings": {"adaptive": {"loadAhead": is_on}}}
        with rig.proxy(models=models, routing={"scheduler": scheduler}) as server:
            times = []
            for _ in range(ROUNDS):
                began = time.monotonic()
                server.chat("chat")
                times.append(time.monotonic() - began)
                server.chat("title")
                time.sleep(2)
            state = server.call("/api/state")
            load_times = {model["id"]: model["load_time"] for model in state["models"]}
            waits[is_on], loads[is_on] = median(times[7:]), server.metric("swapyard_swaps_total")
        simulated = _simulated_titles(load_times, is_on)
        real = f"a mean of {fmean(times):.2f} s in all rounds, {loads[is_on]:.0f} loads"
        results.show(f"loadAhead: {str(is_on).lower()}", f"{waits[is_on]:.3f} s; {real}")
        mean = fmean(simulated.waits[::2])
        results.show("  in the simulator", f"a mean of {mean:.2f} s, {len(simulated.loads)} loads")
    results.at_most("to a cold load", waits[True] / waits[False], 0.2)


def _simulated_titles(load_times: dict[str, float], is_on: bool) -> Simulation:
    settings = Settings(load_times, load_ahead=is_on)
    simulation = Simulation(AdaptiveScheduler, GroupSwapper(), settings, {}, load_times)

    def chat(rounds: int) -> None:
        def pause() -> None:
            if rounds > 1:
                simulation.at(simulation.time + 2, partial(chat, rounds - 1))

        simulation.request("chat", 0, lambda: simulation.request("title", 0, pause))

    chat(ROUNDS)
    simulation.run()
    return simulation


def no_pattern(results: Results) -> None:
    results.section("Traffic with no pattern: the mean wait with guesses, to that without")
    ratios = []
    for (count, room), skew, every in product([(2, 1), (4, 1), (8, 3)], (0, 1, 2), (8, 60)):
        dice, models, now = random.Random(count + skew), [f"m{n}" for n in range(count)], 0.0
        chosen = dice.choices(models, [1 / rank**skew for rank in range(1, count + 1)], k=3000)
        trace = [Arrival(now := now + dice.expovariate(1 / every), m, 2) for m in chosen]
        means = []
        for is_on in False, True:
            swapper = BudgetSwapper({"gpu": room}, lambda _: [{"gpu": 1}])
            settings, load_times = Settings(models, load_ahead=is_on), dict.fromkeys(models, 10)
            simulation = Simulation(AdaptiveScheduler, swapper, settings, {}, load_times)
            means.append(outcome_of(simulation, trace).mean_wait)
        ratios.append(means[1] / means[0])
    results.show(f"{len(ratios)} workloads", f"best {min(ratios):.3f}x, worst {max(ratios):.3f}x")
    results.at_most("the worst", max(ratios), 1.02)


@click.command()
@click.option("--trace", type=click.Path(exists=True, path_type=Path), help="As for replay.")
def foresight(trace: Path | None) -> None:
    """Evicting by demand, and loading ahead."""
    logging.disable()
    results = Results()
    if trace:
        evictions(results, trace)
    no_pattern(results)
    titles(results)
    results.exit()
