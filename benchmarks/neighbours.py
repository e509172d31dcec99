"""Whether a swap costs the same, whatever else runs on the machine."""

import socket
import struct
import subprocess
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from statistics import median

import click

from benchmarks import rig
from benchmarks.results import Results, median_ratio, shuffled
from proxy.machine.system import system

CONNECTIONS, PROCESSES = 8000, 2000
ROUNDS, SWAPS = 5, 10
QUIET = "a quiet machine"
# Each model takes all of the memory, so that the two must swap.
BUDGET = {"router": {"use": "budget", "settings": {"budget": {"devices": {"ram": "1GB"}}}}}


@contextmanager
def _idle_connections() -> Iterator[None]:
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        for _ in range(CONNECTIONS):
            client = stack.enter_context(socket.create_connection(listener.getsockname()))
            # A reset leaves no socket that lingers into the next round.
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            stack.push(listener.accept()[0])
            stack.callback(client.close)
        yield


@contextmanager
def _idle_processes() -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(PROCESSES):
            process = stack.enter_context(subprocess.Popen(["sleep", "600"]))
            stack.callback(process.kill)
        yield


NEIGHBOURS: dict[str, Callable[[], AbstractContextManager[None]]] = {
    QUIET: nullcontext,
    f"{CONNECTIONS:,} idle connections": _idle_connections,
    f"{PROCESSES:,} idle processes": _idle_processes,
}


def _cpu_of_a_swap(server: rig.Server) -> float:
    """The engines' own is left out."""
    before = server.precise_cpu_seconds()
    for number in range(SWAPS):
        server.chat("ab"[number % 2])
    return (server.precise_cpu_seconds() - before) / SWAPS


def _measure(results: Results, swapper: str, server: rig.Server) -> None:
    results.section(f"swapyard's CPU for a swap, with the {swapper} swapper")
    costs: dict[str, list[float]] = {name: [] for name in NEIGHBOURS}
    _cpu_of_a_swap(server)
    for _ in range(ROUNDS):
        for name, neighbour in shuffled(NEIGHBOURS):
            with neighbour():
                costs[name].append(_cpu_of_a_swap(server))
    for name, cost in costs.items():
        results.show(f"beside {name}".replace("beside a", "on a"), f"{median(cost) * 1000:.1f} ms")
    quiet = costs.pop(QUIET)
    for name, cost in costs.items():
        results.at_most(f"{name} to quiet", median_ratio(cost, quiet), 1.3)


@click.command()
def neighbours() -> None:
    """A swap beside other programs' connections and processes, against one on a quiet machine."""
    system.allow_many_connections()
    results = Results()
    with rig.proxy(models={name: rig.fake(name) for name in "ab"}) as server:
        _measure(results, "group", server)
    models = {name: rig.fake(name, memory={"ram": "1GB"}) for name in "ab"}
    with rig.proxy(models=models, routing=BUDGET) as server:
        _measure(results, "budget", server)
    results.exit()
