"""Tables for a terminal, and JSON for a program."""

import json
import sys
from collections.abc import Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from proxy.cli.terminal import say
from proxy.core.text import printable

_STATE_COLOURS = {"ready": "green", "starting": "yellow", "failed": "red", "sleeping": "magenta"}
_GAP = "  "


def print_json(data: object) -> None:
    """Print indented JSON, with all but ASCII escaped where the output could not show it."""
    text = json.dumps(data, indent=2, ensure_ascii=False)
    is_unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    if not is_unicode or printable(text) != text:
        text = json.dumps(data, indent=2)
    say(text)


def print_table(
    headings: list[str], rows: list[list[object]], *, droppable: Sequence[str] = ()
) -> None:
    """Print a table with no borders, and cut no cell. One that is None, 0 or False is left blank.

    Where a terminal is too narrow, empty columns go first, and then the `droppable` in their order.
    """
    lines = [headings, *([_cell_text(cell) for cell in row] for row in rows)]
    widths = dict(enumerate(max(map(cell_len, column)) for column in zip(*lines, strict=True)))
    console = Console()
    if console.is_terminal:
        empty = [index for index in widths if not any(line[index] for line in lines[1:])]
        for index in [*reversed(empty), *map(headings.index, droppable)]:
            if sum(widths.values()) + len(_GAP) * (len(widths) - 1) > console.width:
                widths.pop(index, None)
    for line in lines:
        text = Text(style="bold" if line is headings else "")
        for index, width in widths.items():
            cell = line[index]
            text.append(cell, _STATE_COLOURS.get(cell))
            text.append(" " * (width - cell_len(cell)) + _GAP)
        text.rstrip()
        console.print(text, soft_wrap=True)


def _cell_text(cell: object) -> str:
    return printable(str(cell or "")).replace("\n", "\\n").replace("\t", "\\t")
