"""swapyard ls"""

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
from proxy.models.fitting import Room, room_in
from proxy.models.index import index
from swappers.budget import amount_text


@click.command()
@config_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def ls(as_json: bool, **where: Any) -> None:
    """List the models that would be served, and the files that would not."""
    config = config_with_found_models(source_of(**where), patience=float("inf"))
    room = room_in(config.settings.routing.router.settings.budget.devices)
    models = [_row(spec, room) for _, spec in sorted(config.models.items()) if not spec.is_absent]
    index().save()
    if as_json:
        skipped = [skipped._asdict() for skipped in config.findings.skipped]
        print_json({"models": models, "skipped": skipped})
    elif not models and config.settings.discover.is_on:
        click.echo(nothing_found(config).message)
    else:
        rows = [
            list((row | {"size": row["size"] and amount_text(row["size"])}).values())
            for row in models
        ]
        print_table(["NAME", "SIZE", "QUANT", "CONTEXT", "FITS", "FROM"], rows)
        click.echo("".join(f"\n{remark}" for remark in config.findings.remarks()))


def _row(spec: ModelSpec, room: Room) -> dict[str, Any]:
    files, context = describe(spec), (from_files.read(spec) | as_written(spec)).context
    return {
        "name": spec.id,
        "size": files.size or None,
        "quantisation": files.quantisation or None,
        "context": context,
        "fits": room.verdict(files.summary, files.size, context or 0) if files.size else None,
        "from": spec.found.folder if spec.found else "the config",
    }
