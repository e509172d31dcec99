"""`swapyard replay`: comparing settings by running recorded requests through the simulator."""

import logging
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from proxy.app.listen import Listen
from proxy.app.loading import load_for_a_plan, load_text
from proxy.cli.options import (
    config_options,
    parse_address,
    source_of,
)
from proxy.cli.plan import listen_option, planner_for, size_all
from proxy.cli.tables import print_json, print_table
from proxy.cli.terminal import say, warn
from proxy.engines.llama_cpp.dry_runs import DryRunner
from proxy.memory.planner import Planner
from proxy.router.replay import runs
from proxy.router.replay.trace import from_csv, from_store

_DEFAULT_LOAD_TIME = 10.0


@click.command()
@click.argument("trace", type=click.Path(path_type=Path), required=False)
@config_options
@listen_option
@click.option("--load-time", type=float, metavar="SECONDS", help="For models with none measured.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def replay(
    trace: Path | None, listen: str, load_time: float | None, as_json: bool, **source_options: Any
) -> None:
    """Compare settings on the server's recorded requests, or on those in TRACE.

    TRACE is a CSV file with the columns time, model, seconds and client.
    """
    if load_time is not None and not 0 <= load_time < math.inf:
        raise click.BadParameter("expected seconds from 0", param_hint="--load-time")
    logging.disable()
    with DryRunner() as dry_runner:
        source = source_of(**source_options)
        config = load_text(source.read())
        store = Listen(*parse_address(listen)).store_for(config)
        arrivals = from_csv(trace, config) if trace else from_store(store, config)
        if not arrivals:
            message = f"{trace or store} has no requests for these models"
            if not trace:
                message += "; name the server with --listen, or give a CSV file"
            raise click.ClickException(message)
        models = {arrival.model for arrival in arrivals}
        planner = planner_for(load_for_a_plan(source, dry_runner), listen)
        size_all(planner, models, dry_runner)
        setups = list(runs.setups(config, planner, models))
    load_times = _load_times(planner, models, load_time)
    outcomes = runs.run_all(setups, arrivals, config, load_times)
    results = zip(setups, outcomes, strict=True)
    if as_json:
        print_json({setup.name: asdict(outcome) for setup, outcome in results})
        return
    span = _duration_text(arrivals[-1].time - arrivals[0].time)
    say(f"{len(arrivals):,} requests for {len(models)} models, over {span}\n")
    rows = [_table_row(setup, outcome) for setup, outcome in results]
    print_table(["", "LOADS", "TIME LOST", "MEAN WAIT", "P99", "WORST", "REFUSED"], rows)


def _load_times(planner: Planner, models: set[str], fallback: float | None) -> dict[str, float]:
    """Find each model's load time: the measured one, else `fallback`, else a default.

    It warns if the default is used.
    """
    measured = {model: planner.measured(model).load_time for model in models}
    if fallback is None:
        fallback = _DEFAULT_LOAD_TIME
        unmeasured = sorted(model for model, seconds in measured.items() if not seconds)
        if unmeasured:
            names = ", ".join(unmeasured[:3])
            if len(unmeasured) > 3:
                names += ", ..."
            note = f"{_DEFAULT_LOAD_TIME:g}s stands in, unless you give --load-time"
            warn(f"no load time was measured for {names}; {note}")
    return {model: seconds or fallback for model, seconds in measured.items()}


def _table_row(setup: runs.Setup, outcome: runs.Outcome) -> list[object]:
    times = [outcome.time_lost, outcome.mean_wait, outcome.p99_wait, outcome.worst_wait]
    return [setup.label, f"{outcome.loads:,}", *map(_duration_text, times), outcome.refused]


def _duration_text(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.2f}s"
    if seconds < 600:
        return f"{seconds:.0f}s"
    if seconds < 3 * 3600:
        return f"{seconds / 60:.0f}m"
    return f"{seconds / 3600:.1f}h"
