"""`swapyard plan`: showing what each model needs of the devices, without loading any."""

import os
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click

from proxy.app.listen import Listen
from proxy.app.loading import load_for_a_plan
from proxy.cli.loaded import loaded_models
from proxy.cli.options import (
    config_options,
    flag,
    parse_address,
    source_of,
)
from proxy.cli.tables import print_json, print_table
from proxy.cli.terminal import say, warn
from proxy.config import Config
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness, NoAnswer
from proxy.memory.gpu_use import idle_gpu_advice
from proxy.memory.overview import overview
from proxy.memory.planner import Planner
from proxy.memory.sizer import can_be_sized
from proxy.memory.sizing import size_model
from proxy.memory.troubles import why_it_runs_alone
from proxy.store import measurements
from proxy.store.database import peek
from swappers.budget import amount_text

_MOST_DRY_RUNS_AT_ONCE = 4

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
    **source_options: Any,
) -> None:
    """Show the devices, what each model needs of them, and what fits together."""
    freshness = Freshness.NEW if fresh else Freshness.NEW_DEVICES
    with DryRunner(freshness) as dry_runner:
        loaded = load_for_a_plan(source_of(file or config, **source_options), dry_runner)
        planner = planner_for(loaded, listen)
        size_all(planner, loaded.models, dry_runner)
        report = overview(planner, dry_runner)
    if as_json:
        print_json(report)
        return
    _print_devices(planner, report)
    _print_models(report)
    _print_what_fits_together(planner, report)
    if advice := idle_gpu_advice(planner):
        say(f"\nwarning: {advice}")
    if loaded.swapper_name != "budget":
        say(f'\nThis config evicts by "{loaded.swapper_name}", which takes no heed of memory.')


def planner_for(config: Config, listen: str) -> Planner:
    """Make a memory planner for a config, with what the server at `listen` has measured."""
    planner = Planner()
    planner.configure(config)
    if planner.budget.machine.gpus and loaded_models(config, listen) is not None:
        planner.see_no_other_programs()
    store = Listen(*parse_address(listen)).store_for(config)
    records = peek(store, measurements.load_all) or {}
    for model, record in records.items():
        planner.see_measured(model, record)
    return planner


def size_all(planner: Planner, models: Collection[str], dry_runner: DryRunner) -> None:
    """Tell the planner what a dry run says that each model needs, and warn where one fails."""

    def size_one(model: str) -> None:
        spec = planner.specs[model]
        try:
            planner.see_sizing(model, size_model(spec, planner.budget, dry_runner))
        except NoAnswer as error:
            cause = spec.redact(str(error))
            warn(f"{model}: a dry run gave no figure: {cause}")

    at_once = min(os.cpu_count() or 1, _MOST_DRY_RUNS_AT_ONCE)
    if planner.budget.machine.gpus:
        at_once = 1  # Each dry run takes some of the GPU memory that the others are looking at.
    sizable = [model for model in models if can_be_sized(planner, model)]
    threads = ThreadPoolExecutor(at_once)
    try:
        list(threads.map(size_one, sizable))  # Taking the results waits, and raises any error.
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _print_devices(planner: Planner, report: dict[str, Any]) -> None:
    """Print a table of each device's budget, its size, and how much of it is in use."""
    machine = planner.budget.machine
    gpus_sharing_ram = ", ".join(gpu.name for gpu in machine.gpus if gpu.is_shared)
    rows: list[list[object]] = []
    for device, budget in report["devices"].items():
        total = ""
        used = ""
        if level := machine.levels.get(device):
            total = amount_text(level.total)
            if level.used:
                used = amount_text(level.used)
        remark = ""
        if gpu := machine.gpu(device):
            remark = gpu.name
        elif device == "ram" and gpus_sharing_ram:
            remark = f"shared with {gpus_sharing_ram}"
        rows.append([device, amount_text(budget), total, used, remark])
    print_table(["DEVICE", "BUDGET", "SIZE", "IN USE", ""], rows)


def _print_models(report: dict[str, Any]) -> None:
    """Print a table of what each model needs of each device, and where that figure comes from."""
    devices = list(report["devices"])
    for model in report["models"].values():
        devices += [device for device in model["memory"] if device not in devices]
    rows: list[list[object]] = []
    for model_id, model in report["models"].items():
        needs = {device: amount_text(amount) for device, amount in model["memory"].items()}
        cells = [needs.get(device) for device in devices]
        facts = [model["runs_on"], model["source"], model["engine"], _remark_on_fit(model)]
        rows.append([model_id, *cells, *facts])
    say()
    headings = ["MODEL", *map(str.upper, devices), "RUNS ON", "FROM", "ENGINE", ""]
    print_table(headings, rows, droppable=["ENGINE", "FROM"])


def _print_what_fits_together(planner: Planner, report: dict[str, Any]) -> None:
    """Print the groups of models that fit together, and why one runs alone if any does."""
    if report["together"]:
        say("\nThese fit together:")
    else:
        say("\nNo two fit together.")
    for group in report["together"]:
        say(f"  {', '.join(group)}")
    for model, entry in report["models"].items():
        if small_models := entry["sends_to_the_cpu"]:
            say(f"Beside {model}, these run on the CPU: {', '.join(small_models)}")
    for model in report["models"]:
        need = planner.need(model)
        if need.is_unseen:
            say(f"\n{model} {why_it_runs_alone(need, planner)}")
            break


def _remark_on_fit(model: dict[str, Any]) -> str:
    if model["source"] == "unknown":
        return "runs alone until it is measured"
    if model["fits"] is False:
        return "can never fit as it is"
    if model["one_at_a_time"]:
        return "runs one at a time with its like"
    return ""
