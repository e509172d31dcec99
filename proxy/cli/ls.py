"""`swapyard ls`: listing the models of a config, and whether each fits."""

from typing import Any

import click

from proxy.cli.catalogs import LocalModels
from proxy.cli.loaded import loaded_models
from proxy.cli.options import config_options, nothing_found, source_of
from proxy.cli.plan import listen_option
from proxy.cli.tables import print_json, print_table
from proxy.cli.terminal import say
from proxy.memory.gpu_use import idle_gpu_advice
from swappers.budget import amount_text

_HEADINGS = ["NAME", "SIZE", "QUANT", "CONTEXT", "RUNS ON", "FITS", "FROM"]
_LEAST_NEEDED_FIRST = ["FROM", "QUANT", "RUNS ON", "CONTEXT", "FITS", "SIZE"]


@click.command()
@click.argument("part", required=False, default="")
@config_options
@listen_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def ls(part: str, listen: str, as_json: bool, **source_options: Any) -> None:
    """List the models, and the files that are not served.

    With PART, it lists only those whose names hold that.
    """
    local = LocalModels(source_of(**source_options), listen)
    config = local.config
    listing = local.listing()
    models = [model for model in listing["models"] if _holds(part, model)]
    skipped = [file for file in listing["skipped"] if _holds(part, file)]
    if local.planner.budget.machine.gpus:
        _correct_by_the_server(models, loaded_models(config, listen) or {})
    if as_json:
        print_json({"models": models, "skipped": skipped})
    elif not listing["models"] and config.settings.discover.is_on:
        say(nothing_found(config).message)
    else:
        print_table(_HEADINGS, list(map(_table_row, models)), droppable=_LEAST_NEEDED_FIRST)
        remarks = [line for line in config.findings.remarks() if part.casefold() in line.casefold()]
        say("".join(f"\n{remark}" for remark in remarks))
    # Where there is no model, any of the config's warnings may say why.
    problems = config.findings.problems if listing["models"] else config.warnings
    for problem in problems:
        say(problem, err=True)
    if advice := idle_gpu_advice(local.planner):
        say(f"warning: {advice}", err=as_json)


def _holds(part: str, entry: dict[str, Any]) -> bool:
    names = [entry["name"], *entry.get("aliases", ())]
    return any(part.casefold() in name.casefold() for name in names)


def _correct_by_the_server(models: list[dict[str, Any]], loaded: dict[str, dict[str, Any]]) -> None:
    """Put where each loaded model really runs in place of where it was planned to."""
    for model in models:
        if runs_on := loaded.get(model["name"], {}).get("runs_on"):
            model["runs_on"] = runs_on


def _table_row(model: dict[str, Any]) -> list[object]:
    size = model["size"] and amount_text(model["size"])
    others = [model[key] for key in ("quantisation", "context", "runs_on", "fits", "from")]
    return [model["name"], size, *others]
