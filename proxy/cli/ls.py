"""`swapyard ls`: listing the models of a config, and whether each fits."""

import math
from typing import Any

import click

from proxy.app.loading import load_for_a_plan
from proxy.cli.loaded import loaded_models
from proxy.cli.options import (
    config_errors_end_the_command,
    config_options,
    nothing_found,
    source_of,
)
from proxy.cli.plan import listen_option, planner_for
from proxy.cli.tables import print_json, print_table
from proxy.config import ModelSpec
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness
from proxy.memory.gpu_use import idle_gpu_advice, label, planned_gpu_part
from proxy.memory.overview import fits, has_a_figure, place_the_pinned
from proxy.memory.planner import Planner
from proxy.memory.sizer import refine_estimates
from proxy.models.capabilities import from_files
from proxy.models.capabilities.from_files import as_written
from proxy.models.files import describe
from proxy.models.index import index
from swappers import Resident
from swappers.budget import amount_text


@click.command()
@config_options
@listen_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def ls(listen: str, as_json: bool, **source_options: Any) -> None:
    """List the models that would be served, and the files that would not."""
    with config_errors_end_the_command(), DryRunner(Freshness.NEW_DEVICES) as dry_runner:
        config = load_for_a_plan(source_of(**source_options), dry_runner, patience=math.inf)
    planner = planner_for(config, listen)
    refine_estimates(planner)
    pinned = place_the_pinned(planner)
    specs = [spec for _, spec in sorted(config.models.items()) if not spec.is_absent]
    models = [_model_facts(spec, planner, pinned) for spec in specs]
    if planner.budget.machine.gpus:
        _correct_by_the_server(models, loaded_models(config, listen) or {})
    index().save()
    if as_json:
        skipped = [file._asdict() for file in config.findings.skipped]
        print_json({"models": models, "skipped": skipped})
    elif not models and config.settings.discover.is_on:
        click.echo(nothing_found(config).message)
    else:
        rows = [_table_row(model) for model in models]
        print_table(["NAME", "SIZE", "QUANT", "CONTEXT", "RUNS ON", "FITS", "FROM"], rows)
        click.echo("".join(f"\n{remark}" for remark in config.findings.remarks()))
    if advice := idle_gpu_advice(planner):
        click.echo(f"warning: {advice}", err=as_json)


def _model_facts(spec: ModelSpec, planner: Planner, pinned: dict[str, Resident]) -> dict[str, Any]:
    """Gather what `swapyard ls` shows of one model, in the form that `--json` prints."""
    files = describe(spec)
    gpu_part = planned_gpu_part(planner, spec.id)
    if not has_a_figure(planner, spec.id):
        verdict = None
    elif not fits(planner, spec.id, pinned):
        verdict = "no"
    elif gpu_part and gpu_part < 1:
        verdict = "partly on the CPU"
    else:
        verdict = "yes"
    return {
        "name": spec.id,
        "size": files.size or None,
        "quantisation": files.quantisation or None,
        "context": (from_files.read(spec) | as_written(spec)).context,
        "runs_on": label(gpu_part),
        "fits": verdict,
        "from": spec.found.folder if spec.found else "the config",
    }


def _correct_by_the_server(models: list[dict[str, Any]], loaded: dict[str, dict[str, Any]]) -> None:
    """Put where each loaded model really runs in place of where it was planned to."""
    for facts in models:
        if runs_on := loaded.get(facts["name"], {}).get("runs_on"):
            facts["runs_on"] = runs_on


def _table_row(facts: dict[str, Any]) -> list[object]:
    """Lay out a model's facts as a row of the table, with a readable size."""
    cells = dict(facts)
    if facts["size"]:
        cells["size"] = amount_text(facts["size"])
    return list(cells.values())
