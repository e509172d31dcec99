import click

from benchmarks.overhead import overhead
from benchmarks.simulator import simulate
from benchmarks.swaps import swaps


@click.group(commands=[overhead, swaps, simulate])
def benchmarks() -> None:
    """Each command exits with 1 if it misses a target."""


benchmarks(prog_name="scripts/bench")
