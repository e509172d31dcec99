"""The instructions that a request and a streamed chunk cost, counted by valgrind.

CPU time on a shared machine varies by a third between rounds, and this count by about 1%.
"""

import asyncio
import json
import re
import subprocess
from collections.abc import Mapping
from pathlib import Path

import aiohttp
import uvloop

from benchmarks import instant_engine, rig
from benchmarks.results import Results

CONNECTIONS = 32
# The unit, whether it streams, and how many requests each connection sends.
LOADS = [("request", False, 100), ("chunk", True, 8)]


async def _send(server: rig.Server, stream: bool, count: int) -> None:
    messages = [{"role": "user", "content": "word " * 185}]
    body = json.dumps({"model": "a", "stream": stream, "messages": messages}).encode()

    async def client(session: aiohttp.ClientSession) -> None:
        for _ in range(count):
            async with session.post(rig.CHAT, data=body, raise_for_status=True) as response:
                await response.read()

    async with aiohttp.ClientSession(server.url) as session:
        # A chunk that waits is relayed with the next, so streams go one or two at a time.
        await asyncio.gather(*(client(session) for _ in range(2 if stream else CONNECTIONS)))


def _count(server: rig.Server, folder: Path, stream: bool, count: int) -> float:
    def control(*flags: str) -> None:
        command = ["callgrind_control", *flags, str(server.process.pid)]
        subprocess.run(command, check=True, capture_output=True)

    uvloop.run(_send(server, stream, max(count // 5, 1)))
    control("--zero")
    uvloop.run(_send(server, stream, count))
    control("--dump")
    dump = max(folder.glob("out.*"), key=lambda file: file.stat().st_mtime)
    total = int(re.findall(r"^summary: (\d+)", dump.read_text(), re.MULTILINE)[0])
    return total / (2 * instant_engine.CHUNKS if stream else CONNECTIONS) / count


def measure(results: Results, commands: Mapping[str, str]) -> None:
    results.section("Instructions in user space")
    counts: dict[str, dict[str, float]] = {unit: {} for unit, _, _ in LOADS}
    for name, command in commands.items():
        with rig.scratch() as folder:
            tool = (
                f"valgrind -q --tool=callgrind --instr-atstart=no --callgrind-out-file={folder}/out"
            )
            counted = re.sub(
                r"^(env \S+ )?", lambda start, tool=tool: f"{start[0]}{tool} ", command
            )
            models = {"a": rig.instant(concurrencyLimit=1000)}
            with rig.proxy(counted, models=models, performance={"every": "1h"}) as server:
                server.chat("a")
                on = ["callgrind_control", "--instr=on", str(server.process.pid)]
                subprocess.run(on, check=True, capture_output=True)
                for unit, stream, count in LOADS:
                    counts[unit][name] = _count(server, folder, stream, count)
    for unit, by_name in counts.items():
        for name, each in by_name.items():
            results.show(name, f"{each:,.0f} for a {unit}")
        if "release" in by_name:
            results.at_most(
                f"a {unit}, to the release", by_name["swapyard"] / by_name["release"], 1
            )
