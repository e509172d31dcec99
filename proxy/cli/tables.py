"""Tables for a terminal."""

from rich.console import Console
from rich.table import Table
from rich.text import Text

_COLOURS = {"ready": "green", "starting": "yellow", "failed": "red", "sleeping": "magenta"}


def print_table(headings: list[str], rows: list[list[object]]) -> None:
    table = Table(*headings, box=None, pad_edge=False)
    for row in rows:
        # Text, so that brackets in a name are not taken for markup.
        table.add_row(*(Text(str(cell or ""), _COLOURS.get(str(cell), "")) for cell in row))
    console = Console()
    console.width = console.width if console.is_terminal else 1000
    console.print(table)
