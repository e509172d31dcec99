"""swapyard pull"""

from pathlib import Path

import click
from rich import progress as rich
from rich.console import Console

from proxy.cli.options import config_with_found_models, found_in
from proxy.config.writing import quoted
from proxy.core.clock import monotonic
from proxy.models.files import named_paths
from proxy.models.hub import pull as hub
from proxy.models.hub.client import PullError, Reference
from swappers.budget import amount_text

_LINE_EVERY = 2.0


@click.command()
@click.argument("name", metavar="ORG/REPO[:QUANT]")
def pull(name: str) -> None:
    """Fetch a GGUF model from Hugging Face. HF_TOKEN and HF_ENDPOINT apply."""
    try:
        reference = Reference.parse(name)
        with _Bars() as bars:
            file = hub.pull(reference, bars.show)
    except PullError as error:
        raise click.ClickException(str(error)) from None
    except KeyboardInterrupt:
        raise click.ClickException("stopped; the same command goes on from here") from None
    _say_what_it_is_called(file)


def _say_what_it_is_called(file: Path) -> None:
    config = config_with_found_models(found_in((), None))
    name = next((m.id for m in config.models.values() if file in named_paths(m)[:1]), None)
    click.echo(f"Fetched {file}")
    if name:
        if Path("config.yaml").exists():
            click.echo(
                "For the config.yaml here to serve it, that needs discover: {stores: [huggingface]}"
            )
        click.echo(f"Chat with it:  swapyard run {quoted(name)}")
    else:
        click.echo('It is not served as a model; "swapyard ls" says why.')


class _Bars(rich.Progress):
    """Where there is no terminal, a line now and then takes their place."""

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
        self._by_file: dict[str, rich.Task] = {}
        self._last_line = 0.0

    def show(self, progress: hub.Progress) -> None:
        file, done = progress.file, progress.done
        if file.path not in self._by_file:
            self.add_task("", total=file.size)
            self._by_file[file.path] = self.tasks[-1]
        task, text = self._by_file[file.path], f"{progress.doing} {file.name.name}"
        if is_new := task.description != text:
            self.reset(task.id, description=text, completed=done)
        self.update(task.id, completed=done)
        if self.disable and (
            is_new or done == file.size or monotonic() > self._last_line + _LINE_EVERY
        ):
            self._last_line, left = monotonic(), task.time_remaining
            eta = "unknown" if left is None else f"{left // 60:.0f}m{left % 60:02.0f}s"
            share = f"{task.percentage:.0f}% of {amount_text(file.size)}"
            click.echo(f"{text}: {share}, ETA {eta}", err=True)
