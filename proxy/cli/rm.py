"""`swapyard rm`: deleting models that were pulled."""

from collections.abc import Sequence
from typing import Any

import click

from proxy.cli.catalogs import Models, id_of, models_for
from proxy.cli.client import server_options
from proxy.cli.completion import complete_model
from proxy.cli.options import config_options
from proxy.cli.terminal import confirm, say
from proxy.models.removal import CannotRemove, plan_removal_of_unfinished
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
    try:
        _remove(names, models_for(url, api_key, source_options), yes=yes)
    except CannotRemove as reason:
        raise click.ClickException(str(reason)) from None


def _remove(names: Sequence[str], models: Models, *, yes: bool) -> None:
    unfinished = {name: plan_removal_of_unfinished(name) for name in names}
    ids = [id_of(name, models, to_delete=True) for name in names if not unfinished[name]]
    for name, removal in unfinished.items():
        if removal:
            _ask(name, removal.files, removal.size, yes=yes)
            removal.carry_out()
            say(f"Deleted {name}, and freed {amount_text(removal.size)}")
    for model in dict.fromkeys(ids):
        details = models.details(model)
        if reason := details["why_not_removable"]:
            raise click.ClickException(f'"{model}" is not deleted: {reason}')
        _ask(model, details["deletes"], details["frees"], yes=yes)
        say(f"Deleted {model}, and freed {amount_text(models.remove(model))}")
        models.rescan()  # A projector that it shared may now belong to the next model alone.


def _ask(name: str, files: Sequence[object], size: int, *, yes: bool) -> None:
    """Show what is to be deleted, and end the command unless the user agrees."""
    if yes:
        return
    for file in files:
        say(f"  {file}", dim=True, err=True)
    if not confirm(f"Delete {name}, and free {amount_text(size)}?", default=False):
        raise click.ClickException(f'"{name}" is not deleted')
