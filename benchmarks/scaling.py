"""Whether cost grows in line with the work: ten times as much should cost about ten times."""

import asyncio
import json
import time
from collections.abc import Callable
from itertools import pairwise
from statistics import median

import aiohttp
import click
import uvloop

from benchmarks import parsers, rig
from benchmarks.loads import LOADS
from benchmarks.relay_cost import load_with_wrk
from benchmarks.results import Results, median_ratio, shuffled
from proxy.machine.system import system

Cost = tuple[float, str]
"""CPU seconds, and what else was seen."""


def models(count: int) -> Cost:
    entries = {"a": rig.instant()} | {
        f"m{n}": rig.fake("m", aliases=[f"alias{n}"]) for n in range(count - 1)
    }
    with rig.proxy(models=entries) as server:
        cpu = server.cpu_seconds()
        for _ in range(5):
            server.call("/api/reload", {})
            for path in ("/v1/models", "/metrics", "/api/state"):
                server.call(path)
        cpu = (server.cpu_seconds() - cpu) / 5
        server.chat("a")
        before = server.cpu_seconds()
        load_with_wrk(server, LOADS[0], 32, 3)
        each = (server.cpu_seconds() - before) / server.metric("swapyard_requests_total")
        return cpu, f"a request costs {each * 1e6:.0f} us; {server.megabytes():.0f} MB"


def listed_models(count: int) -> Cost:
    with rig.proxy(models={f"m{n}": rig.fake("m") for n in range(count)}) as server:
        server.call("/v1/models")
        cpu = server.precise_cpu_seconds()
        for _ in range(20):
            server.call("/v1/models")
        return server.precise_cpu_seconds() - cpu, "20 calls of /v1/models"


def queued_requests(count: int, command: str = rig.SWAPYARD_COMMAND) -> Cost:
    async def run(server: rig.Server) -> None:
        async with aiohttp.ClientSession(
            server.url, connector=aiohttp.TCPConnector(limit=0)
        ) as session:

            async def ask(model: str, **fields: object) -> None:
                async with session.post(
                    rig.CHAT, json={"model": model, **fields}, raise_for_status=True
                ) as response:
                    await response.read()

            async def queue_holds(number: int) -> None:
                while await asyncio.to_thread(server.metric, "swapyard_queue_depth") < number:
                    await asyncio.sleep(0.05)

            blocker, waiters = asyncio.create_task(ask("blocker", delay=1000)), []
            await asyncio.sleep(0.1)
            while len(waiters) < count:
                waiters += [asyncio.create_task(ask(f"m{n % 8}")) for n in range(1000)]
                await queue_holds(len(waiters))
            blocker.cancel()
            await asyncio.gather(*waiters)

    entries = {f"m{n}": rig.instant(concurrencyLimit=8) for n in range(8)} | {
        "blocker": rig.fake("b")
    }
    routing = {"scheduler": {"settings": {"fifo": {"maxQueue": 0}}}}
    with rig.proxy(command, models=entries, routing=routing) as server:
        server.chat("blocker")
        cpu = server.cpu_seconds()
        uvloop.run(run(server))
        return server.cpu_seconds() - cpu, f"{server.megabytes():.0f} MB"


def open_streams(count: int) -> Cost:
    async def run(server: rig.Server) -> None:
        async with aiohttp.ClientSession(
            server.url, connector=aiohttp.TCPConnector(limit=0)
        ) as session:

            async def stream(delay: float) -> None:
                await asyncio.sleep(delay)
                body = {"model": "a", "stream": True, "chunks": 20, "gap": 0.5}
                async with session.post(rig.CHAT, json=body) as response:
                    assert (await response.read()).endswith(b"[DONE]\n\n")

            await asyncio.gather(*(stream(2 * n / count) for n in range(count)))

    with rig.proxy(models={"a": rig.fake("a")}) as server:
        server.chat("a")
        cpu = server.cpu_seconds()
        uvloop.run(run(server))
        return server.cpu_seconds() - cpu, f"{server.megabytes():.0f} MB"


def megabytes_of_body(size: int) -> Cost:
    """Many small values, which is slowest to read, and a filter, so that it is rewritten too."""
    body = json.dumps({"model": "a", "input": [0.5] * (size * 200_000)}).encode()

    async def longest_gap(server: rig.Server) -> float:
        async with aiohttp.ClientSession(server.url) as session:
            async with session.post(rig.CHAT, json={"model": "a", "stream": True}) as response:
                sending = asyncio.create_task(asyncio.to_thread(server.call, rig.CHAT, body))
                times = [time.monotonic() async for _ in response.content.iter_any()]
            await sending
        return max(later - earlier for earlier, later in pairwise(times))

    with rig.proxy(models={"a": rig.instant(filters={"setParams": {"x": 1}})}) as server:
        server.chat("a")
        cpu = sum(server.status.cpu_times()[:4])  # With the helpers that have ended.
        GAPS[size] = median(uvloop.run(longest_gap(server)) for _ in range(5)) * 1000
        cpu = (sum(server.status.cpu_times()[:4]) - cpu) / 5
    return cpu, f"longest gap in another's 10 ms stream: {GAPS[size]:.0f} ms"


GAPS: dict[int, float] = {}
SIZES: dict[Callable[[int], Cost], int] = {
    models: 100,
    listed_models: 500,
    queued_requests: 1000,
    open_streams: 200,
    megabytes_of_body: 5,
}


@click.command()
@click.option("--against", "commit", default="67c373a", show_default=True)
@click.option("--rounds", default=7, show_default=True)
def queue(commit: str, rounds: int) -> None:
    """The CPU for 10,000 queued requests, beside that of another commit."""
    system.allow_many_connections()
    results = Results()
    with rig.scratch() as folder:
        commands = {"swapyard": rig.SWAPYARD_COMMAND, commit: rig.command_at(commit, folder)}
        costs: dict[str, list[float]] = {name: [] for name in commands}
        for _ in range(rounds):
            for name, command in shuffled(commands):
                costs[name].append(queued_requests(10_000, command)[0])
    results.section("10,000 queued requests for eight models")
    for name, cost in costs.items():
        results.show(name, f"{median(cost):.2f} s of CPU")
    results.at_most(f"to {commit}", median_ratio(costs["swapyard"], costs[commit]), 1)
    results.exit()


@click.command()
def scaling() -> None:
    """Ten times the models, queued requests, open streams, body size and each parser's input."""
    system.allow_many_connections()
    results = Results()
    for measure, small in SIZES.items():
        results.section(measure.__name__.replace("_", " ").capitalize())
        costs = []
        for size in (small, 10 * small):
            cpu, note = measure(size)
            results.show(f"{size:,}", f"{cpu:.2f} s of CPU; {note}")
            costs.append(cpu)
        results.at_most("CPU for ten times the work", costs[1] / costs[0], 15)
    results.at_most("that gap, 50 MB to 5 MB", GAPS[50] / GAPS[5], 3)
    parsers.measure(results)
    results.exit()
