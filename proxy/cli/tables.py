"""Tables for a terminal, and JSON for a program."""

import json
import sys

import click
from rich.console import Console
from rich.table import Table
from rich.text import Text

_COLOURS = {"ready": "green", "starting": "yellow", "failed": "red", "sleeping": "magenta"}


def print_json(data: object) -> None:
    is_unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    click.echo(json.dumps(data, indent=2, ensure_ascii=not is_unicode))


def print_table(headings: list[str], rows: list[list[object]]) -> None:
    table = Table(*headings, box=None, pad_edge=False)
    for row in rows:
        # Text, so that brackets in a name are not taken for markup.
        table.add_row(*(Text(str(cell or ""), _COLOURS.get(str(cell), "")) for cell in row))
    console = Console()
    console.width = console.width if console.is_terminal else 1000
    console.print(table)
