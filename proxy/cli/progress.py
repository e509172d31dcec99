"""Showing how downloads get on."""

from rich import progress as rich
from rich.console import Console
from rich.table import Column

from proxy.cli.terminal import say
from proxy.core.clock import monotonic
from proxy.core.text import printable
from proxy.machine.downloads import Progress
from swappers.budget import amount_text

_SECONDS_BETWEEN_LINES = 2.0


class ProgressBars(rich.Progress):
    """One bar for each file. Where there is no terminal, a line now and then takes their place."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        super().__init__(
            rich.TextColumn(
                "{task.description}", markup=False, table_column=Column(overflow="fold")
            ),
            rich.BarColumn(),
            rich.DownloadColumn(binary_units=True, table_column=Column(no_wrap=True)),
            rich.TransferSpeedColumn(Column(no_wrap=True)),
            rich.TextColumn("ETA"),
            rich.TimeRemainingColumn(),
            console=console,
            disable=not console.is_terminal,
        )
        self._task_by_url: dict[str, rich.Task] = {}
        self._last_line_at = 0.0

    def show(self, progress: Progress) -> None:
        """Update a file's bar, which starts over when work on that file enters a new stage."""
        file = progress.file
        if not file.url:  # No file is known yet, and a warning has told of the wait.
            return
        if file.url not in self._task_by_url:
            self.add_task("", total=file.size)
            self._task_by_url[file.url] = self.tasks[-1]
        task = self._task_by_url[file.url]
        description = printable(f"{progress.doing} {file.name}")
        is_new_stage = task.description != description
        has_just_ended = progress.done == file.size and task.completed != file.size
        if is_new_stage:
            self.reset(task.id, description=description, completed=progress.done)
        self.update(task.id, completed=progress.done)

        if self.disable:
            is_due = monotonic() > self._last_line_at + _SECONDS_BETWEEN_LINES
            if is_new_stage or has_just_ended or is_due:
                self._print_line(task, file.size)

    def _print_line(self, task: rich.Task, size: int) -> None:
        """Print a file's progress as a plain line, in place of its bar."""
        self._last_line_at = monotonic()
        seconds_left = task.time_remaining
        eta = "unknown"
        if seconds_left is not None:
            eta = f"{seconds_left // 60:.0f}m{seconds_left % 60:02.0f}s"
        share = f"{task.percentage:.0f}% of {amount_text(size)}"
        say(f"{task.description}: {share}, ETA {eta}", err=True)
