"""Tables for a terminal, and JSON for a program."""

import json
import sys

import click
from rich.console import Console
from rich.table import Table
from rich.text import Text

_STATE_COLOURS = {"ready": "green", "starting": "yellow", "failed": "red", "sleeping": "magenta"}


def print_json(data: object) -> None:
    """Print indented JSON, with all but ASCII escaped if the output is not Unicode."""
    is_unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    click.echo(json.dumps(data, indent=2, ensure_ascii=not is_unicode))


def print_table(headings: list[str], rows: list[list[object]]) -> None:
    """Print a table with no borders. A cell that is None, 0 or False is left blank."""
    table = Table(*headings, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(_cell_text, row))
    console = Console()
    # In a pipe or a file, no line should be wrapped.
    console.width = console.width if console.is_terminal else 1000
    console.print(table)


def _cell_text(cell: object) -> Text:
    """Render a cell, in colour if it names a model's state.

    In a `Text`, unlike a string, the brackets in a name are not taken for markup.
    """
    return Text(str(cell or ""), _STATE_COLOURS.get(str(cell), ""))
