import click

from benchmarks.overhead import overhead


@click.group(commands=[overhead])
def benchmarks() -> None:
    """Each command exits with 1 if it misses a target."""


benchmarks(prog_name="scripts/bench")
