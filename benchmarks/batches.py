"""Offline jobs: their time and memory as they grow, and what live requests feel of them."""

import json
import subprocess
import time

import click

from benchmarks import rig
from benchmarks.results import Results, percentile

_PROBE_EVERY = 0.01


def _probe(server: rig.Server) -> float:
    time.sleep(_PROBE_EVERY)
    began = time.monotonic()
    server.chat("a")
    return (time.monotonic() - began) * 1000


@click.command()
def batches() -> None:
    """Jobs of 10,000 and 100,000 lines, with live requests beside them."""
    results, per_line, peaks = Results(), {}, {}
    results.section("`swapyard batch run` on an engine that answers at once; 100 live requests/s")
    for count in (10_000, 100_000):
        with rig.scratch() as folder, rig.proxy(models={"a": rig.instant()}) as server:
            with (folder / "in").open("w") as file:
                file.writelines(
                    json.dumps({"prompt": f"{n} " + "word " * 40}) + "\n" for n in range(count)
                )
            server.chat("a")
            quiet, busy, peak = [_probe(server) for _ in range(300)], [], 0.0
            command = [
                rig.SWAPYARD,
                "batch",
                "run",
                "in",
                "-o",
                "out",
                "--model",
                "a",
                "--url",
                server.url,
            ]
            began = time.monotonic()
            with subprocess.Popen(
                command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            ) as job:
                while job.poll() is None:
                    busy.append(_probe(server))
                    peak = max(peak, server.megabytes())
            elapsed = time.monotonic() - began
            with (folder / "out").open() as output:
                results.none(
                    "lines missing or failed",
                    count - sum('"status_code":200' in line for line in output),
                )
        per_line[count], peaks[count] = elapsed / count, peak
        latency = (
            f"live p99 {percentile(busy, 0.99):.1f} ms ({percentile(quiet, 0.99):.1f} with no job)"
        )
        results.show(f"{count:,} lines", f"{elapsed:.1f} s, peak {peak:.0f} MB, {latency}")
    results.at_most("time for each line, large to small", per_line[100_000] / per_line[10_000], 1.3)
    results.at_most("peak memory, large to small", peaks[100_000] / peaks[10_000], 1.15)
    results.exit()
