"""`swapyard rm`: deleting models that were pulled."""

from typing import Any

import click

from proxy.cli.catalogs import Models, id_of, models_for
from proxy.cli.client import server_options
from proxy.cli.completion import complete_model
from proxy.cli.options import config_options
from proxy.cli.terminal import confirm, say, warn
from proxy.models.stores.folders import UNFINISHED_TAG
from swappers.budget import amount_text


@click.command()
@click.argument("names", metavar="MODEL...", nargs=-1, required=True, shell_complete=complete_model)
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
@server_options
@config_options
def rm(
    names: tuple[str, ...], yes: bool, url: str, api_key: str | None, **source_options: Any
) -> None:
    """Delete models from the Hugging Face cache.

    A model that is loaded finishes its requests first. Files that another model needs are kept.
    """
    models = models_for(url, api_key, source_options)
    unfinished = [name for name in names if name.endswith(UNFINISHED_TAG)]
    ids = [id_of(name, models, to_delete=True) for name in names if name not in unfinished]
    for name in dict.fromkeys([*unfinished, *ids]):
        if not (yes or _is_agreed(name, models)):
            raise click.ClickException(f'"{name}" is not deleted')
        say(f"Deleted {name}, and freed {amount_text(models.remove(name))}")
        models.rescan()  # A projector that it shared may now belong to the next model alone.
        if any(model["name"] == name for model in models.listing()["models"]):
            warn(f"{name} now means another copy, such as one on another branch")


def _is_agreed(name: str, models: Models) -> bool:
    """Show what is to be deleted, and ask. A model that cannot be deleted ends the command."""
    if name.endswith(UNFINISHED_TAG):
        return confirm(f"Delete {name}?", default=False)
    details = models.details(name)
    if reason := details["why_not_removable"]:
        raise click.ClickException(f'"{name}" is not deleted: {reason}')
    for file in details["deletes"]:
        say(f"  {file}", dim=True, err=True)
    return confirm(f"Delete {name}, and free {amount_text(details['frees'])}?", default=False)
