"""`swapyard pull`: downloading a model from Hugging Face, and showing the progress."""

from pathlib import Path

import click

from proxy.cli.options import config_with_found_models, source_for_found_models
from proxy.cli.progress import ProgressBars
from proxy.config.writing import quoted
from proxy.machine.downloads import DownloadError
from proxy.models.files import named_paths
from proxy.models.hub import pull as hub
from proxy.models.hub.client import Reference


@click.command()
@click.argument("name", metavar="ORG/REPO[:QUANT]")
def pull(name: str) -> None:
    """Fetch a GGUF model from Hugging Face. HF_TOKEN and HF_ENDPOINT apply."""
    try:
        reference = Reference.parse(name)
        with ProgressBars() as bars:
            file = hub.pull(reference, bars.show)
    except DownloadError as error:
        raise click.ClickException(str(error)) from None
    except KeyboardInterrupt:
        raise click.ClickException("stopped; the same command goes on from here") from None
    _print_how_to_use(file)


def _print_how_to_use(file: Path) -> None:
    """Print where a fetched file lies, and the command that chats with its model."""
    name = _served_name(file)
    click.echo(f"Fetched {file}")
    if not name:
        click.echo('It is not served as a model; "swapyard ls" says why.')
        return
    if Path("config.yaml").exists():
        click.echo(
            "For the config.yaml here to serve it, that needs discover: {stores: [huggingface]}"
        )
    click.echo(f"Chat with it:  swapyard run {quoted(name)}")


def _served_name(file: Path) -> str | None:
    """Find the name under which swapyard, with no config, serves the model in this file."""
    config = config_with_found_models(source_for_found_models(folders=(), context=None))
    for model in config.models.values():
        paths = named_paths(model)
        if paths and paths[0] == file:
            return model.id
    return None
