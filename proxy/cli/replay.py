"""swapyard replay"""

import logging
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from proxy.app.listen import Listen
from proxy.app.loading import load_for_a_plan, load_text
from proxy.cli.options import (
    config_errors_end_the_command,
    config_options,
    parse_address,
    source_of,
)
from proxy.cli.plan import listen_option, planner_for, size_all
from proxy.cli.tables import print_json, print_table
from proxy.engines.llama_cpp.dry_runs import DryRunner
from proxy.memory.planner import Planner
from proxy.router.replay import runs
from proxy.router.replay.trace import from_csv, from_store

_USUAL_LOAD_TIME = 10.0


@click.command()
@click.argument("trace", type=click.Path(path_type=Path), required=False)
@config_options
@listen_option
@click.option("--load-time", type=float, metavar="SECONDS", help="For models with none measured.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def replay(
    trace: Path | None, listen: str, load_time: float | None, as_json: bool, **where: Any
) -> None:
    """Compare settings on the server's recorded requests, or on those in TRACE.

    TRACE is a CSV file with the columns time, model, seconds and client.
    """
    if load_time is not None and not 0 <= load_time < math.inf:
        raise click.BadParameter("expected seconds from 0", param_hint="--load-time")
    logging.disable()
    with config_errors_end_the_command(), DryRunner() as dry_runner:
        source = source_of(**where)
        config = load_text(source.read())
        store = Listen(*parse_address(listen)).store_for(config)
        arrivals = from_csv(trace, config) if trace else from_store(store, config)
        if not arrivals:
            hint = "" if trace else "; name the server with --listen, or give a CSV file"
            raise click.ClickException(f"{trace or store} has no requests for these models{hint}")
        models = {arrival.model for arrival in arrivals}
        planner = planner_for(load_for_a_plan(source, dry_runner), listen)
        size_all(planner, models, dry_runner)
        setups = list(runs.setups(config, planner, models))
    load_times = _load_times(planner, models, load_time)
    outcomes = runs.run_all(setups, arrivals, config, load_times)
    if as_json:
        found = {s.name: asdict(outcome) for s, outcome in zip(setups, outcomes, strict=True)}
        print_json(found)
        return
    span = _duration(arrivals[-1].time - arrivals[0].time)
    click.echo(f"{len(arrivals):,} requests for {len(models)} models, over {span}\n")
    rows = [_row(setup, outcome) for setup, outcome in zip(setups, outcomes, strict=True)]
    print_table(["", "LOADS", "TIME LOST", "MEAN WAIT", "P99", "WORST", "REFUSED"], rows)


def _load_times(planner: Planner, models: set[str], given: float | None) -> dict[str, float]:
    measured = {model: planner.measured(model).load_time for model in models}
    if given is None and (unknown := sorted(m for m, seconds in measured.items() if not seconds)):
        names = ", ".join(unknown[:3]) + ", ..." * (len(unknown) > 3)
        note = f"{_USUAL_LOAD_TIME:g}s stands in, unless you give --load-time"
        click.echo(f"warning: no load time was measured for {names}; {note}", err=True)
    default = _USUAL_LOAD_TIME if given is None else given
    return {model: seconds or default for model, seconds in measured.items()}


def _row(setup: runs.Setup, outcome: runs.Outcome) -> list[object]:
    times = outcome.time_lost, outcome.mean_wait, outcome.p99_wait, outcome.worst_wait
    return [setup.label, f"{outcome.loads:,}", *map(_duration, times), outcome.refused]


def _duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.2f}s" if seconds < 10 else f"{seconds:.0f}s"
    return f"{seconds / 60:.0f}m" if seconds < 3 * 3600 else f"{seconds / 3600:.1f}h"
