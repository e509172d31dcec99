"""How much rarer and cheaper swaps get, each feature beside its absence."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

import click

from benchmarks import rig
from benchmarks.results import Results
from benchmarks.vllm import vllm
from proxy.cli.demo_model import fetch_model
from proxy.config.writing import quoted
from proxy.engines.llama_cpp.programs import llama_command


def timed(work: Callable[..., Any], *arguments: Any, **named: Any) -> tuple[float, Any]:
    began = time.monotonic()
    result = work(*arguments, **named)
    return time.monotonic() - began, result


def real_llama(weights: Path, flags: str = "", **settings: Any) -> dict[str, Any]:
    command = quoted(*llama_command() or [], "-m", weights, "-c", 4096)
    return {"cmd": f"{command} {flags} --port ${{PORT}}", **settings}


def _agent(server: rig.Server, model: str, until: float) -> int:
    done = 0
    while server.chat(model) and time.monotonic() < until:
        done += 1
        time.sleep(0.05)
    return done


def agents(results: Results) -> None:
    results.section("Two agents on two models for 18 s (load 0.6 s, answer 0.2 s, pause 0.05 s)")
    models, done = {name: rig.fake(name, "--load", 0.6, "--answer", 0.2) for name in "ab"}, {}
    for scheduler in ("fifo", "adaptive"):
        routing = {"scheduler": {"use": scheduler}}
        with rig.proxy(models=models, routing=routing) as server, ThreadPoolExecutor() as pool:
            done[scheduler] = list(
                pool.map(_agent, [server] * 2, models, [time.monotonic() + 18] * 2)
            )
        results.show(scheduler, "{} + {} requests".format(*done[scheduler]))
    results.at_least("adaptive to fifo", sum(done["adaptive"]) / sum(done["fifo"]), 2.5)
    gains = map(int.__truediv__, done["adaptive"], done["fifo"])
    results.at_least("the agent that gains less", min(gains), 1.01)


def cache(results: Results) -> None:
    results.section("Back to a conversation on real llama.cpp, swap included (median of 3)")
    story = " ".join(f"Wagon {n} left the yard with coal." for n in range(182))
    weights, taken = fetch_model(), {}
    for enabled in (False, True):
        model = real_llama(weights, "--slot-save-path ${CACHE_DIR}", promptCache=enabled)
        with rig.proxy(models=dict.fromkeys("ab", model)) as server:
            times = []
            for turn in range(4):
                seconds, answer = timed(server.chat, "a", f"{story} Question {turn}?", max_tokens=1)
                times.append(seconds)
                server.chat("b", max_tokens=1)
        taken[enabled], tokens = median(times[1:]), answer["usage"]["prompt_tokens"]
        results.show(
            f"{'with' if enabled else 'without'} promptCache",
            f"{taken[enabled]:.2f} s for {tokens} tokens",
        )
    results.at_least("faster", taken[False] / taken[True], 10)


def sleep(results: Results) -> None:
    results.section("Back to real vLLM, to its first token")
    if "SWAPYARD_VLLM_PYTHON" not in os.environ:
        results.show("skipped", "docs/architecture.md says how to set up vLLM")
        return
    taken, answers = {}, set()
    for name, settings in {
        "restart": {},
        "wake from level 1": {"sleep": {"level": 1}},
        "wake from level 2": {"sleep": {"level": 2}},
    }.items():
        with rig.proxy(models={"v": vllm(**settings), "other": rig.fake("other")}) as server:
            for _ in range(2):
                server.chat("other")
                taken[name], _ = timed(server.chat, "v", max_tokens=1)
                answer = server.chat("v", "Name three colours.", max_tokens=16, temperature=0)
                answers.add(answer["choices"][0]["message"]["content"])
        results.show(name, f"{taken[name]:.2f} s, {taken['restart'] / taken[name]:.0f}x")
    results.at_least("faster from level 1", taken["restart"] / taken["wake from level 1"], 20)
    results.none("answers that differ", len(answers) - 1)


def drop_from_page_cache(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def prefetch(results: Results) -> None:
    results.section(
        "From the end of a 3 s drain to an answer, with a cold page cache (median of 5)"
    )
    with rig.scratch() as folder, ThreadPoolExecutor() as pool:
        small, large = folder / "small.gguf", folder / "large.gguf"
        small.write_bytes(fetch_model().read_bytes())
        with large.open("wb") as file:
            file.writelines(os.urandom(10**7) for _ in range(200))
        cases = {
            "real llama.cpp, 98 MB": (small, real_llama(small)),
            "a fake that reads 2 GB": (large, rig.fake("b", "--model", large)),
        }
        for name, (weights, model) in cases.items():
            taken = {}
            for enabled in (False, True):
                with rig.proxy(models={"a": rig.fake("a"), "b": model}, prefetch=enabled) as server:
                    times = []
                    for _ in range(5):
                        server.chat("a")
                        drop_from_page_cache(weights)
                        drained = pool.submit(
                            lambda s=server: s.chat("a", delay=3) and time.monotonic()
                        )
                        time.sleep(0.1)
                        server.chat("b", max_tokens=1)
                        times.append(time.monotonic() - drained.result())
                taken[enabled] = median(times)
            results.show(
                name, f"{taken[False]:.2f} s without prefetch, {taken[True]:.2f} s with it"
            )
        results.at_least("faster, for 2 GB", taken[False] / taken[True], 1.1)


PARTS = {part.__name__: part for part in (agents, cache, sleep, prefetch)}


@click.command()
@click.option("--only", "parts", type=click.Choice(PARTS), multiple=True, default=list(PARTS))
def swaps(parts: list[str]) -> None:
    """The adaptive scheduler, the prompt cache, sleep and prefetch."""
    results = Results()
    for part in parts:
        PARTS[part](results)
    results.exit()
