"""All that commands print passes through here, so that no name or message can steer a terminal."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from proxy.core.text import printable


def say(text: object = "", *, err: bool = False, dim: bool = False, nl: bool = True) -> None:
    """Print text with its control characters escaped, to standard error if `err`."""
    shown = printable(str(text))
    if dim:
        shown = click.style(shown, dim=True)
    click.echo(shown, err=err, nl=nl)


def say_unchanged(text: str, *, nl: bool = True) -> None:
    """Print what a program may read: exactly into a pipe or a file, and escaped to a terminal."""
    if sys.stdout.isatty():
        say(text, nl=nl)
    else:
        click.echo(text, nl=nl, color=True)


def warn(text: str) -> None:
    say(f"warning: {text}", err=True)


def show_error(error: click.ClickException) -> None:
    say(f"Error: {error.format_message()}", err=True)


class _WarningPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


@contextmanager
def warnings_shown() -> Iterator[None]:
    """Print what swapyard logs as a warning while the block runs."""
    printer = _WarningPrinter(logging.WARNING)
    logging.getLogger("swapyard").addHandler(printer)
    try:
        yield
    finally:
        logging.getLogger("swapyard").removeHandler(printer)


def can_ask() -> bool:
    """Whether a person is there to see a question, and to answer it."""
    return sys.stdin.isatty() and sys.stderr.isatty()


def confirm(question: str, *, default: bool) -> bool:
    return click.confirm(printable(question), default=default, err=True)


@contextmanager
def waiting(text: str) -> Iterator[None]:
    """Show a spinner with this text while the block runs, or a plain line if there is no screen."""
    from rich.console import Console  # It is slow to import.
    from rich.text import Text

    console = Console(stderr=True)
    if not console.is_terminal:
        say(text, err=True)
        yield
        return
    with console.status(Text(printable(text), "dim")):
        yield
