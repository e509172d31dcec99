"""What a chaos run must show. `planted.py` has a bug for each check."""

import subprocess
import time
from collections import Counter
from collections.abc import Sequence

import uvloop

from benchmarks import rig
from benchmarks.chaos import clients, world
from benchmarks.chaos.run import UNTRACED, Run
from benchmarks.results import Results

ANSWERED, SWAPS, GUESSES = "share of whole answers", "evictions in 1,000 requests", "guessed loads"
UNHEALED, BREACHES = "faults that never healed", "breaches of the swapper's rule"
BAD_LINES, TRACEBACKS = "batch lines lost, or failed in vain", "tracebacks in the log"
LEAKS = {kind: f"leaked {kind}" for kind in ("processes", "descriptors", "tasks")}
FAVOURITE, GROWTH = "answers for the busiest name", "memory, last quarter to second"
CALLED_OFF = "abandoned loads that gave way"
_LONG_ENOUGH_TO_SETTLE = 100_000


def run_and_check(
    results: Results, its: world.World, command: str, count: int, seed: int, patience: float
) -> None:
    # Through a pipe, as a full disk must not hide a traceback.
    copier = subprocess.Popen(["cp", "/dev/stdin", its.folder / "log"], stdin=subprocess.PIPE)
    with copier, rig.proxy(command, copier.stdin, **its.config()) as server:
        server.headers = {"Authorization": f"Bearer {world.ADMIN_KEY}"}
        _warm_up(its, server)
        before, began = _at_rest(server), time.monotonic()
        uvloop.run((run := Run(its, server, seed, patience)).go(count))
        elapsed, leaks = time.monotonic() - began, _at_rest(server) - before
        swaps, guesses = (server.metric(f"swapyard_{n}_total") for n in ("swaps", "guesses"))
        evictions = server.metric('swapyard_evictions_total.*reason="swap')
        called_off = server.metric('swapyard_evictions_total.*reason="abandoned')

    def none(name: str, number: int, examples: Sequence[str] = ()) -> None:
        results.none(name, number)
        for example in examples[:5]:
            results.show("", example)

    _describe(results, run, elapsed, swaps)
    results.at_least(ANSWERED, 100 * run.verdicts[clients.WHOLE] / count, 85, "%")
    results.at_most(
        FAVOURITE, 100 * max(run.answers.values()) / (run.answers.total() or 1), 30, "%"
    )
    results.at_least(SWAPS, 1000 * evictions / count, 1, "")
    results.at_least(CALLED_OFF, called_off, 1, "")
    if its.scheduler == "adaptive":
        results.at_least(GUESSES, guesses, 1, "")
    for kind in clients.WRONG, clients.HUNG, clients.LET_IN, UNTRACED:
        none(kind, run.verdicts[kind], run.examples[kind])
    none(UNHEALED, len(run.faults.unhealed), run.faults.unhealed)
    breaches = [" ".join(seats) for seats in its.sightings() if not its.allows(seats)]
    none(BREACHES, len(breaches), breaches)
    none(BAD_LINES, len(run.jobs.complaints), run.jobs.complaints)
    for kind, name in LEAKS.items():
        none(name, leaks[kind])
    _, *tracebacks = (its.folder / "log").read_text().split("Traceback")
    none(TRACEBACKS, len(tracebacks), [text[:2000] for text in tracebacks[:1]])
    second, last = (
        max(size for done, size in run.megabytes if int(4 * done / count) == quarter)
        for quarter in (1, 3)
    )
    results.show("peak memory", f"{second:.1f} MB in the second quarter, {last:.1f} in the last")
    results.at_most(GROWTH, last / second, 1.03 if count >= _LONG_ENOUGH_TO_SETTLE else 1.25)


def _describe(results: Results, run: Run, elapsed: float, swaps: float) -> None:
    def listed(counts: Counter[str]) -> str:
        return ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common())

    total, faults = run.verdicts.total(), run.faults.counts
    results.show(f"{total:,} requests in {elapsed:.0f} s", listed(run.verdicts))
    results.show(f"{faults.total():,} faults", listed(faults))
    results.show(f"{swaps:,.0f} swaps", f"{run.jobs.lines:,} batch lines")
    results.show("requests that ended under a fault", f"{run.under_a_fault / total:.0%}")


def _warm_up(its: world.World, server: rig.Server) -> None:
    """The first engine and the first job leave a watchdog and a lock file, which stay."""
    (its.folder / "in").write_text('{"model": "m0", "prompt": "Hi"}')
    flags = "--url", server.url, "--api-key", world.ADMIN_KEY
    command = [rig.SWAPYARD, "batch", "run", "in", "-o", "out", *flags]
    subprocess.run(command, cwd=its.folder, capture_output=True, timeout=120)


def _at_rest(server: rig.Server) -> Counter[str]:
    """The least of several looks, as a look is itself a task and a descriptor."""
    server.call("/unload")
    looks = []
    for _ in range(5):
        time.sleep(0.2)
        status, tasks = server.status, int(server.metric("swapyard_tasks"))
        looks.append((len(status.children(True)), status.num_fds(), tasks))
    return Counter(dict(zip(LEAKS, map(min, *looks), strict=True)))
