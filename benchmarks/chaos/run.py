"""One run: the traffic, the faults, the jobs and the lulls, side by side."""

import asyncio
import random
from collections import Counter, defaultdict
from time import monotonic

import aiohttp

from benchmarks import rig
from benchmarks.chaos import clients, world
from benchmarks.chaos.faults import Faults
from benchmarks.chaos.jobs import Jobs

UNTRACED = "errors that no fault explains"
CLIENTS, _LONGEST_VISIT, _SCOPED_SHARE = 256, 40, 0.1
_BETWEEN_FAULTS, _BETWEEN_LULLS = 2500, 60_000
"""In requests and not in seconds, so that a slow machine gets the same run."""
_LEAST_FAULTS, _ROUNDS_OF_A_HABIT = 12, 10
_A_JOB_AMONG_OTHERS = 20


class Run:
    faults: Faults
    jobs: Jobs

    def __init__(self, its: world.World, server: rig.Server, seed: int, patience: float) -> None:
        self.verdicts: Counter[str] = Counter()
        self.examples: defaultdict[str, list[str]] = defaultdict(list)
        self.answers: Counter[str] = Counter()
        self.under_a_fault = 0
        """Requests for which some error would have been excused."""
        self.megabytes: list[tuple[int, float]] = []
        self._world, self._server, self._patience = its, server, patience
        self._rng, self._begun = random.Random(seed), 0
        self._busy = asyncio.Event()
        """Clear during a lull."""

    async def go(self, count: int) -> None:
        connector = aiohttp.TCPConnector(limit=0)
        async with aiohttp.ClientSession(connector=connector, headers=self._server.headers) as http:
            prober, *crowd = (
                clients.Client(http, self._server, self._rng.random(), self._patience)
                for _ in range(CLIENTS + 1)
            )
            self.faults = Faults(self._world, self._server, http, prober, self._patience)
            self.jobs = Jobs(self._server, http, self.faults)
            try:
                while not await self.faults.answers(world.PEER):
                    await asyncio.sleep(0.05)
                self._busy.set()
                async with asyncio.TaskGroup() as group:
                    group.create_task(self._make_trouble(group, count))
                    group.create_task(self._run_jobs(count))
                    for client in crowd:
                        group.create_task(self._visit(client, count))
            finally:
                self.faults.close()

    async def _visit(self, client: clients.Client, count: int) -> None:
        """A few requests for one name, and then for any other."""
        while self._begun < count:
            name = client.rng.choice([*world.TARGETS, *world.SELECTORS])
            is_scoped = client.rng.random() < _SCOPED_SHARE
            client.key = world.SCOPED_KEY if is_scoped else world.ADMIN_KEY
            for _ in range(client.rng.randint(1, _LONGEST_VISIT)):
                await self._busy.wait()
                if self._begun >= count or await self._ask(client, name) != clients.WHOLE:
                    break

    async def _ask(self, client: clients.Client, name: str) -> str:
        self._begun, asked, targets = self._begun + 1, monotonic(), client.may_reach(name)
        kind, refusal, detail = await client.ask(name)
        self.answers[name] += kind == clients.WHOLE
        self.under_a_fault += self.faults.explain(name, targets, None, asked)
        if refusal and not self.faults.explain(name, targets, refusal.code, asked):
            kind, detail = UNTRACED, f"{refusal.status} {refusal.code} {refusal.message}"
        self.verdicts[kind] += 1
        if detail and len(self.examples[kind]) < 5:
            self.examples[kind].append(f"{name}: {detail[:300]}")
        return kind

    async def _make_trouble(self, group: asyncio.TaskGroup, count: int) -> None:
        due, gap = 0.0, min(count / (_LEAST_FAULTS + 1), _BETWEEN_FAULTS)
        while (due := due + gap) < count:
            while self._begun < due:
                await asyncio.sleep(0.02)
            self.megabytes.append((int(due), self._server.megabytes()))
            group.create_task(self.faults.next())

    async def _run_jobs(self, count: int) -> None:
        """A job is work too, so the lulls come between them."""
        next_lull = 0 if self._world.scheduler == "adaptive" else count
        while self._begun < count:
            if self._begun >= next_lull:
                next_lull += _BETWEEN_LULLS
                await self._lull()
            # Live requests may hold a job off for ever, so in the end they pause for it.
            pause = asyncio.get_running_loop().call_later(_A_JOB_AMONG_OTHERS, self._busy.clear)
            await self.jobs.run_one(_A_JOB_AMONG_OTHERS + self._patience)
            pause.cancel()
            self._busy.set()

    async def _lull(self) -> None:
        """One user keeps to a habit. Once swapyard acts on it, everybody comes back."""
        self._busy.clear()
        guesses = await self._guesses()
        for _ in range(_ROUNDS_OF_A_HABIT):
            for model in "m1", "m3", "m2", "m0":
                await self.faults.answers(model)
            for _ in range(20):
                await asyncio.sleep(0.04)
                if await self._guesses() > guesses:
                    return self._busy.set()
        return self._busy.set()

    async def _guesses(self) -> float:
        return await asyncio.to_thread(self._server.metric, "swapyard_guesses_total")
