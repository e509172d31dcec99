"""swapyard plan"""

import os
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click

from proxy.app.listen import Listen
from proxy.app.loading import load_for_a_plan
from proxy.cli.options import (
    config_errors_end_the_command,
    config_options,
    flag,
    parse_address,
    source_of,
)
from proxy.cli.tables import print_json, print_table
from proxy.config import Config
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness, NoAnswer
from proxy.memory.overview import overview
from proxy.memory.planner import Planner
from proxy.memory.sizer import can_be_sized
from proxy.memory.sizing import size
from proxy.memory.troubles import why_it_runs_alone
from proxy.store import measurements
from proxy.store.database import peek
from swappers.budget import amount_text

_MOST_AT_ONCE = 4

listen_option = flag("listen", default="8080", help="The server whose measurements count.")


@click.command()
@click.argument("file", type=click.Path(path_type=Path), required=False)
@config_options
@listen_option
@click.option("--fresh", is_flag=True, help="Ask each engine again.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def plan(
    file: Path | None,
    config: Path | None,
    listen: str,
    fresh: bool,
    as_json: bool,
    **where: Any,
) -> None:
    """Show the devices, what each model needs of them, and what fits together."""
    with DryRunner(Freshness.NEW if fresh else Freshness.REMEMBERED) as dry_runner:
        with config_errors_end_the_command():
            loaded = load_for_a_plan(source_of(file or config, **where), dry_runner)
        planner = planner_for(loaded, listen)
        size_all(planner, loaded.models, dry_runner)
    found = overview(planner)
    if as_json:
        print_json(found)
        return
    _print_devices(planner, found)
    _print_models(planner, found)
    if loaded.swapper_name != "budget":
        click.echo(
            f'\nThis config evicts by "{loaded.swapper_name}", which takes no heed of memory.'
        )


def planner_for(config: Config, listen: str) -> Planner:
    planner = Planner()
    planner.configure(config)
    store = Listen(*parse_address(listen)).store_for(config)
    for model, record in (peek(store, measurements.load_all) or {}).items():
        planner.see_measured(model, record)
    return planner


def size_all(planner: Planner, models: Collection[str], dry_runner: DryRunner) -> None:
    def size_one(model: str) -> None:
        spec = planner.specs[model]
        try:
            planner.see_sizing(model, size(spec, planner.budget, dry_runner))
        except NoAnswer as error:
            cause = spec.redact(str(error))
            click.echo(f"warning: {model}: a dry run gave no figure: {cause}", err=True)

    # On a GPU, each dry run takes some of the memory that the others are looking at.
    at_once = 1 if planner.budget.machine.gpus else min(os.cpu_count() or 1, _MOST_AT_ONCE)
    threads = ThreadPoolExecutor(at_once)
    try:
        list(threads.map(size_one, [model for model in models if can_be_sized(planner, model)]))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _print_devices(planner: Planner, found: dict[str, Any]) -> None:
    machine, rows = planner.budget.machine, list[list[object]]()
    sharing = ", ".join(gpu.name for gpu in machine.gpus if gpu.is_shared)
    for device, budget in found["devices"].items():
        gpu, level = machine.gpu(device), machine.levels.get(device)
        about = gpu.name if gpu else sharing and device == "ram" and f"shared with {sharing}"
        used, total = map(amount_text, level) if level else ("", "")
        rows.append([device, amount_text(budget), total, used != "0" and used, about])
    print_table(["DEVICE", "BUDGET", "SIZE", "IN USE", ""], rows)


def _print_models(planner: Planner, found: dict[str, Any]) -> None:
    models, devices = found["models"], dict.fromkeys(found["devices"])
    devices |= {device: None for model in models.values() for device in model["memory"]}
    rows: list[list[object]] = [
        [
            its_id,
            *(d in model["memory"] and amount_text(model["memory"][d]) for d in devices),
            model["source"],
            _remark(model),
        ]
        for its_id, model in models.items()
    ]
    click.echo()
    print_table(["MODEL", *map(str.upper, devices), "FROM", ""], rows)
    click.echo("\nThese fit together:" if found["together"] else "\nNo two fit together.")
    for group in found["together"]:
        click.echo(f"  {', '.join(group)}")
    if unseen := [model for model in models if planner.need(model).is_unseen]:
        click.echo(f"\n{unseen[0]} {why_it_runs_alone(planner.need(unseen[0]), planner)}")


def _remark(model: dict[str, Any]) -> str:
    if model["source"] == "unknown":
        return "runs alone until it is measured"
    if model["fits"] is False:
        return "can never fit as it is"
    return "runs one at a time with its like" if model["one_at_a_time"] else ""
