"""The instructions that a request and a streamed chunk cost, counted by valgrind.

CPU time on a shared machine varies by a third between rounds, and this count by about 1%.
"""

import asyncio
import re
import subprocess
from collections.abc import Mapping
from pathlib import Path

import aiohttp
import uvloop

from benchmarks import instant_engine, rig
from benchmarks.loads import LOADS, Load
from benchmarks.results import Results

# A chunk that waits is relayed with the next, so few streams go at a time.
STREAMS, CONNECTIONS = 4, 32
CHUNKS, BYTES, MOST_REQUESTS = 6000, 100 * 10**6, 3200


async def _send(server: rig.Server, load: Load, each: int) -> None:
    body = load.body.encode()

    async def client(session: aiohttp.ClientSession) -> None:
        for _ in range(each):
            async with session.post(load.path, data=body, raise_for_status=True) as response:
                await response.read()

    async with aiohttp.ClientSession(server.ollama_url if load.is_ollamas else server.url) as http:
        await asyncio.gather(*map(client, [http] * (STREAMS if load.streams else CONNECTIONS)))


def _count(server: rig.Server, folder: Path, load: Load) -> float:
    def control(*flags: str) -> None:
        command = ["callgrind_control", *flags, str(server.process.pid)]
        subprocess.run(command, check=True, capture_output=True)

    at_once = STREAMS * instant_engine.CHUNKS if load.streams else CONNECTIONS
    each = (CHUNKS if load.streams else min(BYTES // len(load.body), MOST_REQUESTS)) // at_once
    uvloop.run(_send(server, load, each // 5))
    control("--zero")
    uvloop.run(_send(server, load, each))
    control("--dump")
    dump = max(folder.glob("out.*"), key=lambda file: file.stat().st_mtime)
    total = int(re.findall(r"^summary: (\d+)", dump.read_text(), re.MULTILINE)[0])
    return total / at_once / each


def measure(results: Results, commands: Mapping[str, str]) -> None:
    results.section("Instructions in user space")
    counts: dict[str, dict[str, float]] = {load.name: {} for load in LOADS}
    for name, command in commands.items():
        with rig.scratch() as folder:
            tool = (
                f"valgrind -q --tool=callgrind --instr-atstart=no --callgrind-out-file={folder}/out"
            )
            counted = re.sub(
                r"^(env \S+ )?", lambda start, tool=tool: f"{start[0]}{tool} ", command
            )
            models = {"a": rig.instant(concurrencyLimit=1000)}
            settings = {"performance": {"every": "1h"}, **rig.with_ollama(name)}
            with rig.proxy(counted, None, models=models, **settings) as server:
                server.chat("a")
                on = ["callgrind_control", "--instr=on", str(server.process.pid)]
                subprocess.run(on, check=True, capture_output=True)
                for load in LOADS:
                    if server.ollama_url or not load.is_ollamas:
                        counts[load.name][name] = _count(server, folder, load)
    for load in LOADS:
        by_name = counts[load.name]
        results.show(load.name, ", ".join(f"{name}: {n:,.0f}" for name, n in by_name.items()))
        if load.to_release and "release" in by_name:
            ratio = by_name["swapyard"] / by_name["release"]
            results.at_most("  to the release", ratio, load.to_release)
