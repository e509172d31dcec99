"""Coding agents: what translation costs, and what the prompt cache saves a real agent."""

import os
import shutil
import subprocess
from pathlib import Path
from statistics import median
from typing import Any

import click
import psutil
from gguf import GGUFReader, GGUFWriter

from benchmarks import rig
from benchmarks.loads import TRANSLATED_CHUNKS, TRANSLATED_REQUESTS, Load
from benchmarks.relay_cost import load_with_wrk
from benchmarks.results import Results, median_ratio, shuffled
from benchmarks.swaps import real_llama
from proxy.cli.demo_model import fetch_model

_CONTEXT = 65536
_TEMPLATE = Path(__file__).parents[1] / "tests/support/strict.jinja"
_CODEX = ["exec", "--skip-git-repo-check"]
_TURNS = {
    "claude": (["-p"], ["--continue", "-p"]),
    "codex": (_CODEX, [*_CODEX, "resume", "--last"]),
    "opencode": (["run"], ["run", "--continue"]),
}
"""Each agent's arguments for a conversation's first turn, and for a later one."""


def _costs(server: rig.Server, loads: list[Load], rounds: int) -> dict[str, list[float]]:
    """Microseconds of CPU for each chunk or request, in each round."""
    engine = rig.Server(rig.ENGINE_PORT, server.process)
    costs: dict[str, list[float]] = {load.name: [] for load in loads}
    for _ in range(rounds):
        for name, load in shuffled({load.name: load for load in loads}):
            sent, cpu = engine.call("/")["sent"], server.cpu_seconds()
            load_with_wrk(server, load, *((128, 3) if load.streams else (32, 1)))
            sent, cpu = engine.call("/")["sent"] - sent, server.cpu_seconds() - cpu
            costs[name].append(cpu / sent * 1e6)
    return costs


def _measure_translation(results: Results, rounds: int) -> None:
    models = {"a": rig.instant(concurrencyLimit=1000, translate="always")}
    with rig.proxy(models=models, **rig.with_ollama("swapyard")) as server:
        server.chat("a")
        for thread in server.status.threads():
            os.sched_setaffinity(thread.id, {rig.CORES[0]})
        for loads in TRANSLATED_CHUNKS, TRANSLATED_REQUESTS:
            results.section(f"CPU for a {loads[0].name} (median of {rounds} rounds)")
            costs = _costs(server, loads, rounds)
            for load in loads:
                results.show(load.name, f"{median(costs[load.name]):.0f} us")
                if load.streams and not load.is_ollamas:
                    ratio = median_ratio(costs[load.name], costs[loads[0].name])
                    results.at_most(f"  {load.path}, to Ollama's", ratio, 1.2)


def _model_for_agents(path: Path) -> Path:
    """SmolLM2, with a strict template and a header that allows an agent's context."""
    reader = GGUFReader(fetch_model())
    writer = GGUFWriter(path, "llama")
    replaced = ("GGUF.", "general.architecture", "llama.context_length", "tokenizer.chat_template")
    for key, field in reader.fields.items():
        if not key.startswith(replaced):
            writer.add_key_value(key, field.contents(), *field.types[:2])
    writer.add_context_length(_CONTEXT)
    writer.add_chat_template(_TEMPLATE.read_text())
    for tensor in reader.tensors:
        writer.add_tensor(tensor.name, tensor.data, raw_dtype=tensor.tensor_type)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def _turn(server: rig.Server, agent: str, arguments: list[str], home: Path) -> dict[str, Any]:
    """Have the agent take one turn, and give the activity of its longest request."""
    command = [rig.SWAPYARD, "launch", agent, "--url", server.url, "--model", "a", "--", *arguments]
    seen = len(server.call("/api/activity")["data"])
    env = {"PATH": os.environ["PATH"], "HOME": str(home), "PWD": str(home)}
    ran = subprocess.run(command, cwd=home, env=env, input="", capture_output=True, text=True)
    if ran.returncode:
        raise click.ClickException(f"{agent} failed:\n{ran.stdout}{ran.stderr}")
    new = server.call("/api/activity")["data"][::-1][seen:]
    return max(new, key=lambda entry: entry["prompt_tokens"])


def _measure_cache(results: Results, agent: str) -> None:
    opening, going_on = _TURNS[agent]
    # The small model would ramble, and agents go on with an answer that a limit has cut off.
    short = {"setParams": {"logit_bias": [["Hello", 100], [".", 90]], "presence_penalty": 50}}
    short["setParams"] |= {"stop": ["."], "temperature": 0}
    for is_on in True, False:
        results.section(f"{agent} on real llama.cpp, {'with' if is_on else 'without'} promptCache")
        with rig.scratch() as home:
            weights = _model_for_agents(home / "a.gguf")
            models = {"a": real_llama(weights, f"-c {_CONTEXT}", filters=short), "b": rig.fake("b")}
            with rig.proxy(models=models, promptCache=is_on) as server:
                before = _turn(server, agent, [*opening, "Say hello."], home)
                _show(results, "the first turn", before)
                for name, swaps in ("the second turn", False), ("the third, after a swap", True):
                    if swaps:
                        server.chat("b")
                    turn = _turn(server, agent, [*going_on, "Say it again."], home)
                    _show(results, name, turn)
                    if is_on or not swaps:
                        share = 100 * turn["cached_tokens"] / before["prompt_tokens"]
                        results.at_least("  cached, of the turn before", share, 90, "%")
                    before = turn


def _show(results: Results, name: str, turn: dict[str, Any]) -> None:
    tokens = f"{turn['prompt_tokens']:,} tokens, {turn['cached_tokens']:,} cached"
    # The first byte would not do, as llama.cpp sends a ping after 30 s. The answer is one word.
    results.show(name, f"answered after {turn['duration']:.2f} s; {tokens}")


@click.command()
@click.option("--agent", type=click.Choice(list(_TURNS)), help="Also run this agent, from PATH.")
@click.option("--rounds", default=15, show_default=True, help="Of the translation; 0 skips it.")
def agents(agent: str | None, rounds: int) -> None:
    """The cost of translation, and a real agent's prompt cache."""
    if agent and not shutil.which(agent):
        raise click.ClickException(f"{agent} is not on PATH")
    if agent and any(it.isup for name, it in psutil.net_if_stats().items() if name != "lo"):
        raise click.ClickException("agents call home, so run this in a network with only loopback")
    results = Results()
    if rounds:
        _measure_translation(results, rounds)
    if agent:
        _measure_cache(results, agent)
    results.exit()
