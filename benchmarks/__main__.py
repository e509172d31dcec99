import click

from benchmarks.agents import agents
from benchmarks.batches import batches
from benchmarks.chaos.command import chaos
from benchmarks.conversations import conversations
from benchmarks.discovery import discovery
from benchmarks.foresight import foresight
from benchmarks.loading import loading
from benchmarks.neighbours import neighbours
from benchmarks.overhead import overhead
from benchmarks.planning import planning
from benchmarks.pulling import pulling
from benchmarks.scaling import queue, scaling
from benchmarks.swaps import swaps
from benchmarks.throughput import throughput
from benchmarks.workloads import simulate


@click.group(
    commands=[
        overhead,
        swaps,
        loading,
        simulate,
        throughput,
        batches,
        planning,
        discovery,
        pulling,
        foresight,
        conversations,
        agents,
        scaling,
        queue,
        neighbours,
        chaos,
    ]
)
def benchmarks() -> None:
    """Each command exits with 1 if it misses a target."""


benchmarks(prog_name="scripts/bench")
