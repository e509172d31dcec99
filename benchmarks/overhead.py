"""What a proxy costs: CPU, time and memory."""

from collections.abc import Mapping

import click

from benchmarks import instructions, relay_cost, rig, swap_cost
from benchmarks.results import Results

PARTS = ["relay", "instructions", "readiness", "swap", "memory"]


@click.command()
@click.option(
    "--other",
    metavar="COMMAND",
    help='Another proxy, such as "llama-swap --config {config} --listen {listen}".',
)
@click.option("--release", metavar="COMMIT", help="An earlier swapyard, to compare with.")
@click.option("--only", "parts", type=click.Choice(PARTS), multiple=True, default=PARTS)
@click.option("--rounds", default=15, show_default=True)
@click.option(
    "--seconds", default=1, show_default=True, help="Of a round; thrice that for streams."
)
def overhead(
    other: str | None, release: str | None, parts: list[str], rounds: int, seconds: int
) -> None:
    """swapyard beside nginx and a direct connection."""
    results = Results()
    commands = {"swapyard": rig.SWAPYARD_COMMAND} | ({"other": other} if other else {})
    if release:
        folder = click.get_current_context().with_resource(rig.scratch())
        commands["release"] = rig.command_at(release, folder)
    if "relay" in parts:
        relay_cost.measure(results, commands, rounds, seconds)
    if "instructions" in parts:
        instructions.measure(results, commands)
    if "readiness" in parts:
        swap_cost.measure_readiness(results, commands)
    if "swap" in parts:
        swap_cost.measure_real_swap(results, commands)
    if "memory" in parts:
        _measure_memory(results, commands)
    results.exit()


def _measure_memory(results: Results, commands: Mapping[str, str]) -> None:
    results.section("Resident memory when idle after 100 requests, engines aside")
    totals = {}
    for name, command in commands.items():
        with rig.proxy(command, models={"a": rig.fake("a")}) as server:
            engine = max(server.chat("a")["pid"] for _ in range(100))
            server.call("/metrics")
            own = [p for p in (server.status, *server.status.children(True)) if p.pid != engine]
            totals[name] = sum(process.memory_info().rss for process in own) / 1e6
            results.show(name, f"{totals[name]:.0f} MB in {len(own)} processes")
    results.at_most("all its processes", totals["swapyard"], 100, " MB")
