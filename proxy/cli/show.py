"""`swapyard show`: all that is known of one model."""

import json
from collections.abc import Iterator
from typing import Any

import click

from proxy.cli.assignments import short_key
from proxy.cli.catalogs import id_of, models_for
from proxy.cli.client import server_options
from proxy.cli.completion import complete_model
from proxy.cli.options import config_options
from proxy.cli.tables import print_json
from proxy.cli.terminal import say
from proxy.memory.catalog import Json
from swappers.budget import amount_text

_LABEL_WIDTH = 14


@click.command()
@click.argument("model", shell_complete=complete_model)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@server_options
@config_options
def show(model: str, as_json: bool, url: str, api_key: str | None, **source_options: Any) -> None:
    """Show a model's files, abilities, memory, settings and command."""
    models = models_for(url, api_key, source_options)
    details = models.details(id_of(model, models))
    if as_json:
        print_json(details)
        return
    sections = {
        "aliases": details["aliases"],
        "architecture": [details["architecture"]],
        "quantisation": [details["quantisation"]],
        "abilities": [", ".join(details["abilities"])],
        "context": [context_text(details)],
        "memory": [memory_text(details)],
        "files": [f"{file['path']} ({amount_text(file['size'])})" for file in details["files"]],
        "settings": list(setting_lines(details["settings"])),
        "command": [details["command"]],
        "note": [details["caveat"]],
    }
    print_sections(details["name"], sections)


def print_sections(title: str, sections: dict[str, list[Any]]) -> None:
    """Print labelled lines under a title, and leave out those that are empty."""
    say(title)
    for label, lines in sections.items():
        for number, line in enumerate(filter(None, lines)):
            shown_label = "" if number else label
            say(f"  {shown_label:{_LABEL_WIDTH}}{line}")


def context_text(details: Json) -> str:
    if not details["context"]:
        return ""
    text = f"{details['context']:,} tokens"
    if details["trained_context"]:
        text += f", of the {details['trained_context']:,} that it was trained for"
    return text


def memory_text(details: Json) -> str:
    if details["lacks"]:
        return f"it does not fit: {details['lacks']}"
    parts = [f"{amount_text(size)} of {device}" for device, size in details["memory"].items()]
    if details["runs_on"]:
        parts.append(f"runs on: {details['runs_on']}")
    return ", ".join(parts)


def setting_lines(settings: Json, prefix: str = "") -> Iterator[str]:
    """Yield each setting as `swapyard set` takes it."""
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from setting_lines(value, f"{prefix}{key}.")
        else:
            yield f"{short_key(prefix + key)}={json.dumps(value, ensure_ascii=False)}"
