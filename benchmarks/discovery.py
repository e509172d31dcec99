"""By how much a full store of models delays the start."""

import os
import statistics
import time
from pathlib import Path

import click

from benchmarks import rig
from benchmarks.results import Results
from proxy.cli.demo_model import fetch_model

FILES, ROUNDS = 500, 5


def _starts(folder: Path, count: int) -> tuple[float, float]:
    """Seconds to the first answer of /health, the first time and the second."""
    weights, times = fetch_model(), []
    for number in range(count):
        snapshot = folder / f"hub/models--org--m{number // 5}/snapshots/{'0' * 40}"
        snapshot.mkdir(parents=True, exist_ok=True)
        (snapshot / f"m-Q{number % 5 + 2}_K.gguf").symlink_to(weights)
    places = ["HOME", "XDG_STATE_HOME", "XDG_CACHE_HOME", "HF_HOME", "OLLAMA_MODELS"]
    env = os.environ | dict.fromkeys(places, str(folder))
    for _ in range(2):
        port, began = rig.free_port(), time.monotonic()
        with rig.running([rig.SWAPYARD, "--listen", port], port, env=env, cwd=folder) as server:
            times.append(time.monotonic() - began)
            assert len(server.call("/v1/models")["data"]) == count
    return times[0], times[1]


@click.command()
def discovery() -> None:
    """The start with no config: 500 model files against one."""
    results, rounds = Results(), []
    for _ in range(ROUNDS):
        with rig.scratch() as few, rig.scratch() as many:
            rounds.append((*_starts(few, 1), *_starts(many, FILES)))
    one, one_again, full, full_again = map(statistics.median, zip(*rounds, strict=True))
    results.section(f"The start with {FILES} model files")
    results.show("with one file", f"{one:.2f}s, and then {one_again:.2f}s")
    results.at_most("added the first time", full - one, 2, "s")
    results.at_most("added the second time", full_again - one_again, 0.5, "s")
    results.exit()
