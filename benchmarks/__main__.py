import click

from benchmarks.batches import batches
from benchmarks.overhead import overhead
from benchmarks.simulator import simulate
from benchmarks.swaps import swaps
from benchmarks.throughput import throughput


@click.group(commands=[overhead, swaps, simulate, throughput, batches])
def benchmarks() -> None:
    """Each command exits with 1 if it misses a target."""


benchmarks(prog_name="scripts/bench")
