"""How much faster several connections fetch a model, from a hub that limits each one."""

import asyncio
import os
import time
from contextlib import AsyncExitStack
from statistics import median
from unittest.mock import patch

import click

from benchmarks import rig
from benchmarks.results import Results, median_ratio, shuffled
from proxy.machine.downloads import transfer
from proxy.models.hub.client import Reference
from proxy.models.hub.pull import pull
from tests.support.hub import Hub

MIB = 2**20
SIZE = 128 * MIB
LIMIT = 10 * MIB
ROUNDS = 3
REPOSITORY = "org/Model-GGUF"


def _seconds_to_pull(endpoint: str, connections: int) -> float:
    """Time a whole pull into an empty cache, with its checksum and its sync to disk."""
    with rig.scratch() as folder:
        places = {"HF_HOME": str(folder), "HF_HUB_CACHE": str(folder), "HF_ENDPOINT": endpoint}
        with (
            patch.dict(os.environ, places, clear=True),
            patch.object(transfer, "CONNECTIONS", connections),
        ):
            began = time.monotonic()
            pull(Reference(REPOSITORY, ""), lambda progress: None)
            return time.monotonic() - began


async def _measure() -> dict[str, list[float]]:
    rivals = {"one": 1, "four": transfer.CONNECTIONS}
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    hub = Hub()
    hub.repositories[REPOSITORY] = {"model-Q4_K_M.gguf": os.urandom(SIZE)}
    hub.bytes_per_second = LIMIT
    async with AsyncExitStack() as stack:
        endpoint = await hub.serve(stack)
        for _ in range(ROUNDS):
            for name, connections in shuffled(rivals):
                taken = await asyncio.to_thread(_seconds_to_pull, endpoint, connections)
                seconds[name].append(taken)
    return seconds


@click.command()
def pulling() -> None:
    """A pull on four connections against one, from a mock hub that limits each."""
    results = Results()
    seconds = asyncio.run(_measure())
    results.section(f"Pulling {SIZE // MIB} MiB at {LIMIT // MIB} MiB/s for each connection")
    for name, times in seconds.items():
        results.show(f"on {name}", f"{median(times):.2f}s")
    results.at_least("four against one", median_ratio(seconds["one"], seconds["four"]), 3)
    results.exit()
