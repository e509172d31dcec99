"""What embedding batches and instance pools gain."""

import asyncio
import time
from statistics import median
from typing import Any

import aiohttp
import click
import uvloop

from benchmarks import rig
from benchmarks.results import Results
from benchmarks.swaps import real_llama, timed
from proxy.cli.demo_model import fetch_model

EMBEDDINGS = "/v1/embeddings"


def latencies(
    server: rig.Server, path: str, model: str, clients: int, seconds: float
) -> list[float]:
    """From clients that each ask again at once, until the time is up."""
    taken = []

    async def client(session: aiohttp.ClientSession, number: int, until: float) -> None:
        while (began := time.monotonic()) < until:
            body = {"model": model, "input": f"Wagon {number} is number {len(taken)} today."}
            async with session.post(path, json=body, raise_for_status=True) as response:
                await response.read()
            taken.append(time.monotonic() - began)

    async def run() -> None:
        async with aiohttp.ClientSession(server.url) as session:
            until = time.monotonic() + seconds
            await asyncio.gather(*(client(session, n, until) for n in range(clients)))

    server.call(f"/api/models/load/{model}", {})
    uvloop.run(run())
    return taken


def rate(server: rig.Server, path: str, model: str, clients: int, seconds: float) -> float:
    latencies(server, path, model, clients, 1)  # To warm up.
    elapsed, taken = timed(latencies, server, path, model, clients, seconds)
    return len(taken) / elapsed


def _merging_gain(results: Results, model: dict[str, Any], seconds: int) -> float:
    rates = {"plain": 0.0, "merged": 0.0}
    with rig.proxy(models={"plain": model, "merged": model | {"batching": {}}}) as server:
        for name in [*rates, *rates]:
            rates[name] += rate(server, EMBEDDINGS, name, 64, seconds) / 2
    results.show("requests/s", "{plain:.0f} unmerged, {merged:.0f} merged".format(**rates))
    return rates["merged"] / rates["plain"]


@click.command()
def throughput() -> None:
    """Embedding batches and instance pools."""
    results, fixed_cost = Results(), rig.fake("e", "--serial", "--answer", 0.02)
    results.section("64 clients; an engine that takes 20 ms a call, one call at a time")
    results.at_least("merged to unmerged", _merging_gain(results, fixed_cost, 4), 8)

    results.section("A lone client; an engine that answers at once")
    models = {"plain": rig.fake("e"), "merged": rig.fake("e", batching={})}
    with rig.proxy(models=models) as server:
        lone = {name: median(latencies(server, EMBEDDINGS, name, 1, 3)) * 1000 for name in models}
    results.show("median", "{plain:.2f} ms unmerged, {merged:.2f} ms merged".format(**lone))
    results.at_most("added", lone["merged"] - lone["plain"], 1, " ms")

    results.section("16 clients; engines that take 20 ms a call, one call at a time")
    rates = {}
    for count in (1, 2, 4):
        with rig.proxy(models={"a": fixed_cost | {"instances": count}}) as server:
            rates[count] = rate(server, rig.CHAT, "a", 16, 4)
        results.show(
            f"instances: {count}", f"{rates[count]:.0f} requests/s, {rates[count] / rates[1]:.2f}x"
        )
    results.at_least("four to one", rates[4] / rates[1], 3.6)

    results.section("64 clients; real llama.cpp, which batches across its slots by itself")
    gain = _merging_gain(results, real_llama(fetch_model(), "--embeddings --pooling mean"), 10)
    results.show("merged to unmerged", f"{gain:.2f}x")
    results.exit()
