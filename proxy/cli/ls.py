"""`swapyard ls`: listing the models of a config, and whether each fits."""

import math
from typing import Any

import click

from proxy.cli.options import (
    config_options,
    config_with_found_models,
    nothing_found,
    source_of,
)
from proxy.cli.tables import print_json, print_table
from proxy.config import ModelSpec
from proxy.models.capabilities import from_files
from proxy.models.capabilities.from_files import as_written
from proxy.models.files import describe
from proxy.models.fitting import Capacity, capacity_of
from proxy.models.index import index
from swappers.budget import amount_text


@click.command()
@config_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def ls(as_json: bool, **source_options: Any) -> None:
    """List the models that would be served, and the files that would not."""
    config = config_with_found_models(source_of(**source_options), patience=math.inf)
    room = capacity_of(config.settings.routing.router.settings.budget.devices)
    specs = [spec for _, spec in sorted(config.models.items()) if not spec.is_absent]
    models = [_model_facts(spec, room) for spec in specs]
    index().save()
    if as_json:
        skipped = [file._asdict() for file in config.findings.skipped]
        print_json({"models": models, "skipped": skipped})
    elif not models and config.settings.discover.is_on:
        click.echo(nothing_found(config).message)
    else:
        rows = [_table_row(model) for model in models]
        print_table(["NAME", "SIZE", "QUANT", "CONTEXT", "FITS", "FROM"], rows)
        click.echo("".join(f"\n{remark}" for remark in config.findings.remarks()))


def _model_facts(spec: ModelSpec, room: Capacity) -> dict[str, Any]:
    """Gather what `swapyard ls` shows of one model, in the form that `--json` prints."""
    files = describe(spec)
    context = (from_files.read(spec) | as_written(spec)).context
    fits = None
    if files.size:
        fits = room.verdict(files.summary, files.size, context or 0)
    return {
        "name": spec.id,
        "size": files.size or None,
        "quantisation": files.quantisation or None,
        "context": context,
        "fits": fits,
        "from": spec.found.folder if spec.found else "the config",
    }


def _table_row(facts: dict[str, Any]) -> list[object]:
    """Lay out a model's facts as a row of the table, with a readable size."""
    cells = dict(facts)
    if facts["size"]:
        cells["size"] = amount_text(facts["size"])
    return list(cells.values())
