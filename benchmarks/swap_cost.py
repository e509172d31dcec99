"""The time that a proxy adds to a swap."""

import itertools
import json
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from statistics import median

from benchmarks import rig
from benchmarks.results import Results, median_ratio, shuffled
from proxy.cli.demo_model import fetch_model
from proxy.config.writing import quoted
from proxy.engines.llama_cpp.programs import llama_command

LOAD_TIMES = [0.15, 0.23, 0.37, 0.51, 0.68, 0.83, 1.07, 1.31, 1.62, 2.0]
SWAPS = 101
BARE = "bare stop, start and ask"
ENGINE_FLAGS = ["-c", 2048, "--host", "127.0.0.1"]


def measure_readiness(results: Results, commands: Mapping[str, str]) -> None:
    results.section("From engine ready to client answered (loads of 0.15-2 s)")
    medians = {}
    for name, command in commands.items():
        with rig.scratch() as folder:
            journal, delays = folder / "journal", []
            models = {f"m{s}": rig.fake("m", "--load", s, "--journal", journal) for s in LOAD_TIMES}
            with rig.proxy(command, models=models) as server:
                for model in models:
                    server.chat(model)
                    answered = time.monotonic()
                    events = map(json.loads, journal.read_text().splitlines())
                    ready = max(event["at"] for event in events if event["event"] == "ready")
                    delays.append((answered - ready) * 1000)
        medians[name] = median(delays)
        results.show(name, f"median {medians[name]:.1f} ms, worst {max(delays):.1f} ms")
    results.at_most("median", medians["swapyard"], 25, " ms")


@contextmanager
def _bare(argv: list[object]) -> Iterator[Callable[[], None]]:
    with ExitStack() as engine:

        def swap() -> None:
            engine.close()
            port = rig.free_port()
            engine.enter_context(rig.running([*argv, "--port", port], port)).chat("a", max_tokens=1)

        yield swap


def _alternating(server: rig.Server) -> Callable[[], None]:
    models = itertools.cycle("ab")
    return lambda: server.chat(next(models), max_tokens=1)


def measure_real_swap(results: Results, commands: Mapping[str, str]) -> None:
    engine, weights = llama_command() or [], fetch_model()
    results.section(f"A swap and one token, with {engine[-1]} (median of {SWAPS}, interleaved)")
    argv = [*engine, "-m", weights, *ENGINE_FLAGS]
    models = dict.fromkeys("ab", {"cmd": f"{quoted(*argv)} --port ${{PORT}}"})  # noqa: RUF024
    with ExitStack() as stack:
        ways = {BARE: stack.enter_context(_bare(argv))}
        for index, (name, command) in enumerate(commands.items()):
            port = rig.ENGINE_PORT + 10 * index
            server = stack.enter_context(rig.proxy(command, models=models, startPort=port))
            ways[name] = _alternating(server)
        if shutil.which("llama-server"):
            folder, port = stack.enter_context(rig.scratch()), rig.free_port()
            for model in models:
                (folder / f"{model}.gguf").symlink_to(weights)
            router = ["llama-server", "--models-dir", folder, "--models-max", 1, "--offline"]
            server = stack.enter_context(
                rig.running([*router, *ENGINE_FLAGS, "--port", port], port)
            )
            ways["llama.cpp's router mode"] = _alternating(server)

        times: dict[str, list[float]] = {name: [] for name in ways}
        for _ in range(SWAPS + 1):
            for name, swap in shuffled(ways):
                began = time.monotonic()
                swap()
                times[name].append(time.monotonic() - began)
    to_bare = {name: median_ratio(taken[1:], times[BARE][1:]) for name, taken in times.items()}
    for name, taken in times.items():
        results.show(name, f"{median(taken[1:]) * 1000:.0f} ms, {to_bare[name]:.3f}x")
    results.at_most("to bare", to_bare["swapyard"], 1.02)
