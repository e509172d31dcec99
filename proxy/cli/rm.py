"""`swapyard rm`: deleting models that were pulled."""

from typing import Any

import click

from proxy.cli.catalogs import id_of, models_for
from proxy.cli.client import server_options
from proxy.cli.completion import complete_model
from proxy.cli.options import config_options
from proxy.cli.terminal import confirm, say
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
    for model in dict.fromkeys([id_of(name, models) for name in names]):
        details = models.details(model)
        if reason := details["why_not_removable"]:
            raise click.ClickException(f'"{model}" is not deleted: {reason}')
        question = f"Delete {model}, and free {amount_text(details['frees'])}?"
        if not (yes or confirm(question, default=False)):
            raise click.ClickException(f'"{model}" is not deleted')
        say(f"Deleted {model}, and freed {amount_text(models.remove(model))}")
        models.rescan()  # A projector that it shared may now belong to the next model alone.
