"""`swapyard search` and `swapyard pull`: finding a model on Hugging Face, and fetching it."""

import os
from pathlib import Path

import click
import msgspec

from proxy.app.found_engine import search_the_hub
from proxy.cli.options import config_with_found_models, source_for_found_models, source_of
from proxy.cli.progress import ProgressBars
from proxy.cli.tables import print_json, print_table
from proxy.cli.terminal import can_ask, say, warnings_shown
from proxy.config import Config, ConfigError
from proxy.config.findings import why_skipped
from proxy.config.loader import resolve
from proxy.config.schema import Settings
from proxy.config.writing import quoted
from proxy.machine.downloads import DownloadError
from proxy.models.files import model_in
from proxy.models.hub import pull as hub
from proxy.models.hub.client import Reference
from proxy.models.hub.search import Offer
from proxy.models.stores.places import HUGGING_FACE
from swappers.budget import amount_text


@click.command()
@click.argument("words", nargs=-1, required=True)
@click.option("--limit", type=click.IntRange(1, 50), default=10, help="How many to list.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def search(words: tuple[str, ...], limit: int, as_json: bool) -> None:
    """Look for GGUF models on Hugging Face.

    Each is listed with the quantisation that suits this machine, the most downloaded first.
    """
    offers = _search(" ".join(words), limit)
    if as_json:
        print_json({"offers": msgspec.to_builtins(offers)})
        return
    _print_offers(offers)
    say(f"\nFetch one:  swapyard pull {quoted(offers[0].name)}")


@click.command()
@click.argument("name")
def pull(name: str) -> None:
    """Fetch a GGUF model from Hugging Face.

    NAME is org/repository[:QUANT], or an address there. Any other name, such as llama3.2, is
    searched for. HF_TOKEN and HF_ENDPOINT apply.
    """
    file = fetch(name)
    say(f"Fetched {file}")
    served_name = pulled_name(file)
    if not served_name:
        say('It is not served as a model; "swapyard ls" says why.')
        return
    if not _config_here_serves_pulled_models():
        say("For the config.yaml here to serve it, that needs discover: {stores: [huggingface]}")
    say(f"Chat with it:  swapyard run {quoted(served_name)}")


def fetch(name: str) -> Path:
    """Fetch the model of that name, or else one that a search offers, and give its first file."""
    if "/" not in name:
        name = _choose(name)
    try:
        with warnings_shown(), ProgressBars() as bars:
            return hub.pull(Reference.parse(name), bars.show)
    except DownloadError as error:
        if not why_skipped(name, _found_in_the_stores().findings.skipped):
            raise click.ClickException(str(error)) from None
    except KeyboardInterrupt:
        raise click.ClickException("stopped; the same command goes on from here") from None
    # Ollama has such a model under one of its users' names, in a form that we must skip.
    return fetch(name.rpartition("/")[2])


def pulled_name(file: Path) -> str | None:
    """Give the name under which the model in a fetched file is served, if it is one."""
    return model_in(file, _found_in_the_stores())


def _choose(name: str) -> str:
    """Show what a search for a name finds, and have the user pick one."""
    offers = _search(name, limit=10)
    say(f'Hugging Face has these for "{name}":')
    _print_offers(offers, numbered=True)
    if not can_ask():
        raise click.ClickException(f"name one, as in: swapyard pull {quoted(offers[0].name)}")
    number: int = click.prompt("Which one?", 1, type=click.IntRange(1, len(offers)), err=True)
    return offers[number - 1].name


def _search(query: str, limit: int) -> list[Offer]:
    """Search the hub for models that suit this machine, or end the command if there is none."""
    try:
        with warnings_shown():
            offers = search_the_hub(Settings(), query, limit)
    except DownloadError as error:
        raise click.ClickException(str(error)) from None
    if not offers:
        raise click.ClickException(f'Hugging Face has no GGUF model for "{query}"; try fewer words')
    return offers


def _print_offers(offers: list[Offer], *, numbered: bool = False) -> None:
    headings = ["NAME", "SIZE", "FITS", "DOWNLOADS"]
    rows: list[list[object]] = [
        [offer.name, amount_text(offer.size), offer.fits, f"{offer.downloads:,}"]
        for offer in offers
    ]
    if numbered:
        headings = ["#", *headings]
        rows = [[number, *row] for number, row in enumerate(rows, 1)]
    print_table(headings, rows, droppable=["DOWNLOADS", "FITS", "SIZE"])


def _found_in_the_stores() -> Config:
    return config_with_found_models(source_for_found_models(folders=(), context=None))


def _config_here_serves_pulled_models() -> bool:
    try:
        config, _ = resolve(source_of().read(), os.environ)
    except ConfigError:
        return False
    return HUGGING_FACE in config.settings.discover.stores
