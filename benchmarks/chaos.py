"""Mixed traffic, while all that can go wrong does. The seed fixes the choices, not the timing."""

import asyncio
import itertools
import json
import random
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import aiohttp
import click
import psutil
import uvloop

from benchmarks import chaos_clients as clients
from benchmarks import rig
from benchmarks.results import Results
from proxy.config.writing import as_yaml

MODELS = [f"m{n}" for n in range(8)]
LEFT, RIGHT = MODELS[:4], MODELS[4:7]
GIB = dict(zip(MODELS, [12, 12, 8, 8, 6, 6, 4, 2], strict=True))
CLIENTS = 48
SWAPPER_SETTINGS = {
    "groups": {
        name: {"members": members, "exclusive": False}
        for name, members in {"left": LEFT, "right": RIGHT, "alone": MODELS[7:]}.items()
    },
    "matrix": {"sets": {"all": f"({' | '.join(LEFT)}) & ({' | '.join(RIGHT)}) & m7"}},
    "budget": {"devices": {"vram": "24GiB"}},
}


def _one_of_each(awake: set[str]) -> bool:
    return all(len(awake.intersection(side)) <= 1 for side in (LEFT, RIGHT))


# Each swapper's rule, said again without it.
RULES: dict[str, Callable[[set[str]], bool]] = {
    "group": _one_of_each,
    "matrix": _one_of_each,
    "budget": lambda awake: sum(GIB[model] for model in awake) <= 24,
}


class Run:
    def __init__(self, folder: Path, scheduler: str, swapper: str, seed: int, port: int) -> None:
        self.folder, self.scheduler, self.swapper, self.port = folder, scheduler, swapper, port
        self.rng = random.Random(seed)
        self.versions: Counter[str] = Counter()
        self.verdicts: Counter[str] = Counter()
        self.faults: Counter[str] = Counter()
        self.megabytes: list[tuple[int, float]] = []
        self.favourite = MODELS[0]
        (folder / "roll").mkdir()

    def config(self) -> dict[str, Any]:
        models = {}
        for name in MODELS:
            flags = "--journal", self.folder / "journal", "--roll-call", self.folder / "roll"
            models[name] = rig.fake(name, *flags, "--fail-if", self.folder / f"{name}-fails")
            models[name] |= {"env": [f"VERSION={self.versions[name]}"], "ttl": 5}
            models[name] |= {"memory": f"{GIB[name]}GiB"} if self.swapper == "budget" else {}
        models["m0"] |= {"sleep": {"level": 1}}
        models["m4"] |= {"sleep": {"level": 2, "ttl": 3}, "concurrencyLimit": 4}
        models["m5"] |= {"batching": {}}
        models["m7"] |= {"instances": 2} | ({"memory": "1GiB"} if self.swapper == "budget" else {})
        scheduler = {"use": self.scheduler, "settings": {self.scheduler: {"maxHold": 0.4}}}
        return {
            "startPort": self.port,
            "models": models,
            "routing": {
                "scheduler": scheduler,
                "router": {"use": self.swapper, "settings": SWAPPER_SETTINGS},
            },
            "batches": {"quietFor": 0},
            "unloadTimeout": 1,
            "healthCheckTimeout": 5,
            "frozenTimeout": 1,
            "clientStallTimeout": 0.3,
        }

    def journal(self, event: str) -> list[dict[str, Any]]:
        entries = map(json.loads, (self.folder / "journal").read_text().split("\n")[:-1])
        return [entry for entry in entries if entry["event"] == event]

    async def traffic(self, server: rig.Server, count: int) -> None:
        numbers = iter(range(count))

        async def client(rng: random.Random) -> None:
            for _ in numbers:
                model = rng.choice(MODELS) if rng.random() < 0.004 else self.favourite
                self.verdicts[await clients.one_request(session, rng, model)] += 1

        async with aiohttp.ClientSession(server.url) as session, asyncio.TaskGroup() as group:
            trouble = group.create_task(self._make_trouble(server, session, group, count))
            await asyncio.gather(
                *(client(random.Random(self.rng.random())) for _ in range(CLIENTS))
            )
            trouble.cancel()
        for marker in self.folder.glob("*-fails"):
            marker.unlink()

    async def _make_trouble(
        self,
        server: rig.Server,
        session: aiohttp.ClientSession,
        group: asyncio.TaskGroup,
        count: int,
    ) -> None:
        kinds = ["kill", "freeze", "fail at start", "reload", "unload"]
        for kind in itertools.cycle(self.rng.sample(kinds, len(kinds))):
            # By progress rather than time, so that a slow machine gets the same run.
            due = self.verdicts.total() + self.rng.uniform(0.5, 1.5) * min(count / 25, 800)
            while self.verdicts.total() < due:
                await asyncio.sleep(0.02)
            self.megabytes.append((self.verdicts.total(), server.megabytes()))
            self.faults[kind] += 1
            self.favourite, model = self.rng.choices(MODELS, k=2)
            if kind == "fail at start":
                marker = self.folder / f"{model}-fails"
                marker.touch()
                asyncio.get_running_loop().call_later(1, marker.unlink, True)
            elif kind == "reload":
                self.versions[model] += 1
                server.config_file.write_text(as_yaml(self.config()))
                server.process.send_signal(signal.SIGHUP)
            elif kind == "unload":
                group.create_task(self._unload(session, model, self.rng.random() < 0.5))
            elif engines := _engines_of(server):
                with suppress(psutil.NoSuchProcess):
                    self.rng.choice(engines).send_signal(
                        signal.SIGKILL if kind == "kill" else signal.SIGSTOP
                    )

    async def _unload(self, session: aiohttp.ClientSession, model: str, drain: bool) -> None:
        async with asyncio.timeout(clients.PATIENCE):
            (
                await session.post(
                    f"/api/models/unload/{model}?drain={drain}", raise_for_status=True
                )
            ).release()

    def start_job(self, server: rig.Server, lines: int) -> subprocess.Popen[bytes]:
        requests = ({"prompt": f"{n} of {lines}", "model": MODELS[n % 8]} for n in range(lines))
        (self.folder / "in").write_text("\n".join(map(json.dumps, requests)))
        command = [rig.SWAPYARD, "batch", "run", "in", "-o", "out", "--url", server.url]
        return subprocess.Popen(
            command, cwd=self.folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )

    def bad_job_lines(self, lines: int) -> int:
        output = [json.loads(text) for text in (self.folder / "out").read_text().splitlines()]
        return abs(lines - len(output)) + sum(
            result["custom_id"] != str(n + 1)
            or not (result["error"] or result["response"]["body"]["engine"] == MODELS[n % 8])
            for n, result in enumerate(output)
        )


def _engines_of(server: rig.Server) -> list[psutil.Process]:
    found = []
    for child in server.status.children():
        with suppress(psutil.Error):
            found += [child] if str(rig.FAKE_ENGINE) in child.cmdline() else []
    return found


def _at_rest(server: rig.Server) -> Counter[str]:
    """The least of several looks, as a look is itself a task and a descriptor."""
    server.call("/unload")
    looks = []
    for _ in range(5):
        time.sleep(0.2)
        status = server.status
        looks.append(
            (len(status.children(True)), status.num_fds(), int(server.metric("swapyard_tasks")))
        )
    return Counter(dict(zip(["processes", "descriptors", "tasks"], map(min, *looks), strict=True)))


def run_one(results: Results, run: Run, count: int) -> None:
    log_file, lines = run.folder / "log", max(count // 100, 40)
    with log_file.open("w") as log, rig.proxy(log=log, **run.config()) as server:
        run.start_job(server, 1).wait(120)
        before, job, began = _at_rest(server), run.start_job(server, lines), time.monotonic()
        try:
            uvloop.run(run.traffic(server, count))
            elapsed = time.monotonic() - began
            job.wait(300)
        finally:
            job.kill()
        leaks, swaps = _at_rest(server) - before, server.metric("swapyard_swaps_total")
    verdicts, awakenings = run.verdicts, run.journal("awake")
    endings = clients.WHOLE, clients.REFUSED, clients.HUNG_UP, clients.STALLED
    results.show(
        f"{verdicts.total():,} requests in {elapsed:.0f} s",
        ", ".join(f"{verdicts[e]:,} {e}" for e in endings),
    )
    results.show(
        f"{swaps:,.0f} swaps, {run.faults.total()} faults",
        ", ".join(f"{n} {kind}" for kind, n in run.faults.items()),
    )
    results.at_least("whole answers", 100 * verdicts[clients.WHOLE] / count, 70, "%")
    results.none(clients.WRONG, verdicts[clients.WRONG])
    results.none(clients.HUNG, verdicts[clients.HUNG])
    results.none(
        "breaches of the swapper's rule",
        sum(not RULES[run.swapper]({e["name"], *e["beside"]}) for e in awakenings),
    )
    results.at_least(
        "engines seen beside another", sum(bool(e["beside"]) for e in awakenings), 1, ""
    )
    results.none("batch lines lost or misplaced", run.bad_job_lines(lines))
    results.none(f"leaks {dict(leaks) or ''}", leaks.total())
    if tracebacks := (text := log_file.read_text()).count("Traceback"):
        click.echo(text[text.index("Traceback") - 300 :][:3000])
    results.none("tracebacks in the log", tracebacks)
    halves = [
        [size for done, size in run.megabytes if low <= done / count < high]
        for low, high in ((0, 0.5), (0.5, 2))
    ]
    if count >= 50_000:  # A short run is all warm-up.
        results.at_most(
            f"peak memory, second half to first ({max(halves[0]):.0f} MB)",
            max(halves[1]) / max(halves[0]),
            1.1,
        )


@click.command()
@click.option("--requests", "count", default=100_000, show_default=True, help="For each pairing.")
@click.option("--seed", default=1, show_default=True)
@click.option("--scheduler", "schedulers", multiple=True, default=["fifo", "adaptive"])
@click.option("--swapper", "swappers", type=click.Choice(RULES), multiple=True, default=list(RULES))
@click.option("--start-port", default=rig.ENGINE_PORT, hidden=True)
def chaos(
    count: int, seed: int, schedulers: list[str], swappers: list[str], start_port: int
) -> None:
    """Eight models under kills, freezes, failed starts, reloads, unloads and a batch job."""
    results = Results()
    for scheduler, swapper in itertools.product(schedulers, swappers):
        results.section(f"{scheduler} with {swapper}, seed {seed}")
        with rig.scratch() as folder:
            run_one(results, Run(folder, scheduler, swapper, seed, start_port), count)
    results.exit()
