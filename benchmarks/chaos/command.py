import itertools
import shlex
import sys

import click

from benchmarks import rig
from benchmarks.chaos.checks import run_and_check
from benchmarks.chaos.planted import BUGS
from benchmarks.chaos.world import SWAPPERS, World
from benchmarks.results import Results


@click.command()
@click.option("--requests", "count", default=100_000, show_default=True, help="For each pairing.")
@click.option("--seed", default=1, show_default=True)
@click.option("--scheduler", "schedulers", multiple=True, default=["fifo", "adaptive"])
@click.option("--swapper", "swappers", type=click.Choice(SWAPPERS), multiple=True, default=SWAPPERS)
@click.option("--patience", default=60.0, show_default=True, help="Seconds until a wait is a hang.")
@click.option(
    "--plant",
    "bugs",
    type=click.Choice(BUGS),
    multiple=True,
    help="Run with this bug, and exit with 1 unless its check fails.",
)
@click.option("--start-port", default=rig.ENGINE_PORT, hidden=True)
def chaos(
    count: int,
    seed: int,
    schedulers: list[str],
    swappers: list[str],
    patience: float,
    bugs: list[str],
    start_port: int,
) -> None:
    """Eight models and a peer under constant swaps, twelve kinds of fault and batch jobs."""
    results, command = Results(), rig.SWAPYARD_COMMAND
    if bugs:
        program = [sys.executable, "-m", "benchmarks.chaos.planted", ",".join(bugs)]
        command = command.replace(shlex.quote(rig.SWAPYARD), shlex.join(program))
    for scheduler, swapper in itertools.product(schedulers, swappers):
        results.section(f"{scheduler} with {swapper}, seed {seed}")
        with rig.scratch() as folder:
            world = World(folder, scheduler, swapper, start_port)
            run_and_check(results, world, command, count, seed, patience)
    if bugs:
        missed, results = results.missed, Results()
        results.section("Checks that passed in spite of their bug")
        for bug in bugs:
            results.none(bug, int(BUGS[bug].check not in missed))
    results.exit()
