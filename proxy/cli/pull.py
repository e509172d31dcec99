"""`swapyard pull`: downloading a model from Hugging Face, and showing the progress."""

from pathlib import Path

import click
from rich import progress as rich
from rich.console import Console

from proxy.cli.options import config_with_found_models, source_for_found_models
from proxy.config.writing import quoted
from proxy.core.clock import monotonic
from proxy.models.files import named_paths
from proxy.models.hub import pull as hub
from proxy.models.hub.client import PullError, Reference
from swappers.budget import amount_text

_SECONDS_BETWEEN_LINES = 2.0


@click.command()
@click.argument("name", metavar="ORG/REPO[:QUANT]")
def pull(name: str) -> None:
    """Fetch a GGUF model from Hugging Face. HF_TOKEN and HF_ENDPOINT apply."""
    try:
        reference = Reference.parse(name)
        with _ProgressBars() as bars:
            file = hub.pull(reference, bars.show)
    except PullError as error:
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


class _ProgressBars(rich.Progress):
    """One bar for each file. Where there is no terminal, a line now and then takes their place."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        super().__init__(
            rich.TextColumn("{task.description}", markup=False),
            rich.BarColumn(),
            rich.DownloadColumn(binary_units=True),
            rich.TransferSpeedColumn(),
            rich.TextColumn("ETA"),
            rich.TimeRemainingColumn(),
            console=console,
            disable=not console.is_terminal,
        )
        self._task_by_path: dict[str, rich.Task] = {}
        self._last_line_at = 0.0

    def show(self, progress: hub.Progress) -> None:
        """Update a file's bar, which starts over when work on that file enters a new stage."""
        file = progress.file
        if file.path not in self._task_by_path:
            self.add_task("", total=file.size)
            self._task_by_path[file.path] = self.tasks[-1]
        task = self._task_by_path[file.path]
        description = f"{progress.doing} {file.name.name}"
        is_new_stage = task.description != description
        if is_new_stage:
            self.reset(task.id, description=description, completed=progress.done)
        self.update(task.id, completed=progress.done)

        if self.disable:
            is_due = monotonic() > self._last_line_at + _SECONDS_BETWEEN_LINES
            if is_new_stage or progress.done == file.size or is_due:
                self._print_line(task, file.size)

    def _print_line(self, task: rich.Task, size: int) -> None:
        """Print a file's progress as a plain line, in place of its bar."""
        self._last_line_at = monotonic()
        seconds_left = task.time_remaining
        eta = "unknown"
        if seconds_left is not None:
            eta = f"{seconds_left // 60:.0f}m{seconds_left % 60:02.0f}s"
        share = f"{task.percentage:.0f}% of {amount_text(size)}"
        click.echo(f"{task.description}: {share}, ETA {eta}", err=True)
