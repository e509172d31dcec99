"""What goes wrong in a chaos run, and which errors each fault may cause."""

import asyncio
import fcntl
import math
import random
import signal
import subprocess
import sys
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import monotonic

import aiohttp
import psutil

from benchmarks import rig
from benchmarks.chaos import clients, world
from proxy.config.writing import as_yaml

DISK = "the disk"
_TARGETS = {"peer away": [world.PEER], "full disk": [DISK], "abandoned load": [world.SLOW]}
_LONGEST_HANG = 40
"""The kernel ends a lease after 45 seconds."""
_OF_A_DEATH = ("engine_error", "start_failed", "backing_off")
_ON_ITS_WAY = 0.5
"""An error may reach its client this long after its fault has healed."""


@dataclass
class Fault:
    codes: Collection[str]
    began: float
    healed: float = math.inf


class Faults:
    """A fault lasts until its cause is gone and its target has answered again, by itself."""

    def __init__(
        self,
        its: world.World,
        server: rig.Server,
        http: aiohttp.ClientSession,
        prober: clients.Client,
        patience: float,
    ) -> None:
        self.counts: Counter[str] = Counter()
        self.unhealed: list[str] = []
        self._world, self._server, self._http = its, server, http
        self._prober, self._patience = prober, patience
        self._rng = random.Random(prober.rng.random())
        self._by_target: defaultdict[str, list[Fault]] = defaultdict(list)
        self._peer = self._start_the_peer()
        self._kinds: dict[str, tuple[Callable[[str], Awaitable[None]], Collection[str]]] = {
            "kill": (partial(self._signal, signal.SIGKILL), _OF_A_DEATH),
            "freeze": (partial(self._signal, signal.SIGSTOP), _OF_A_DEATH),
            "sicken": (partial(self._signal, signal.SIGUSR1), (*_OF_A_DEATH, "its own")),
            "fail at start": (self._fail_at_start, ("start_failed", "backing_off")),
            "unload": (partial(self._unload, False), ("model_unloaded",)),
            "drain": (partial(self._unload, True), ()),
            "reload": (self._reload, ()),
            "stall": (prober.stall, ()),
            "peer away": (self._take_the_peer_away, ("engine_error", "backing_off")),
            "full disk": (self._fill_the_disk, ("store_unavailable",)),
            "hung disk": (self._hang_its_disk, ("start_failed", "backing_off")),
            "abandoned load": (self._abandon_a_load, ()),
        }
        self._order = self._rng.sample(list(self._kinds), len(self._kinds))

    async def next(self) -> None:
        kind = self._order[self.counts.total() % len(self._order)]
        cause, codes = self._kinds[kind]
        self.counts[kind] += 1
        while not (targets := self._open_to(kind)):
            await asyncio.sleep(0.05)
        target = self._rng.choice(targets)
        self._by_target[target].append(fault := Fault(codes, monotonic()))
        try:
            async with asyncio.timeout(self._patience):
                await cause(target)
                while target in world.TARGETS and not await self.answers(target):
                    await asyncio.sleep(0.1)
        except TimeoutError:
            self.unhealed.append(f"{kind} {target}")
        fault.healed = monotonic()

    def explain(self, name: str, targets: list[str], code: str | None, asked: float) -> bool:
        """Whether a fault that can cause this error is acting on one of these targets now."""
        for target in targets:
            for fault in self._by_target[target][-3:]:
                may_cause = code in fault.codes or (code is None and fault.codes)
                # A selector has a way round a peer that was away before the request came.
                is_avoidable = target == world.PEER != name and asked > fault.began + _ON_ITS_WAY
                if may_cause and not is_avoidable and monotonic() < fault.healed + _ON_ITS_WAY:
                    return True
        return self._struck_in_turn(name, targets, code, asked)

    def _struck_in_turn(
        self, name: str, targets: list[str], code: str | None, asked: float
    ) -> bool:
        """A selector whose peer was away, and whose other target failed later, tells the first."""
        others = [target for target in targets if target != world.PEER]
        if others == targets or not others:
            return False
        away = self._by_target[world.PEER][-3:]
        met_it = any(code in fault.codes and asked < fault.healed for fault in away)
        return met_it and self.explain(name, others, None, asked)

    async def answers(self, target: str) -> bool:
        return (await self._prober.ask(target, plainly=True)).kind == clients.WHOLE

    def close(self) -> None:
        self._peer.kill()
        self._peer.wait()

    def _open_to(self, kind: str) -> list[str]:
        targets = _TARGETS.get(kind, world.MODELS)
        if kind in ("kill", "freeze", "sicken"):
            targets = sorted(self._engines().keys() - {world.SLOW}) or targets
        return [t for t in targets if all(f.healed < math.inf for f in self._by_target[t][-1:])]

    def _engines(self) -> dict[str, psutil.Process]:
        found = {}
        for child in self._server.status.children():
            with suppress(psutil.Error, ValueError):
                words = child.cmdline()
                found[words[words.index("--name") + 1]] = child
        return found

    async def _signal(self, number: int, model: str) -> None:
        """It is for swapyard to notice, and to end that engine."""
        with suppress(KeyError, psutil.NoSuchProcess):
            (victim := self._engines()[model]).send_signal(number)
            while victim.status() != psutil.STATUS_ZOMBIE:
                await asyncio.sleep(0.05)

    async def _fail_at_start(self, model: str) -> None:
        self._world.marker_for(model).touch()
        try:
            await asyncio.sleep(1)
        finally:
            self._world.marker_for(model).unlink()
        await asyncio.sleep(_ON_ITS_WAY)  # A start may have seen it, and have yet to end.

    async def _unload(self, drains: bool, model: str) -> None:
        await self._post(f"/api/models/unload/{model}?drain={drains}")

    async def _reload(self, model: str) -> None:
        self._world.versions[model] += 1
        draft = self._server.config_file.with_suffix(".draft")
        draft.write_text(as_yaml(self._world.config()))
        draft.replace(self._server.config_file)
        await self._post("/api/reload")

    async def _take_the_peer_away(self, _: str) -> None:
        self.close()
        await asyncio.sleep(1.5)
        self._peer = self._start_the_peer()

    async def _fill_the_disk(self, _: str) -> None:
        limit = partial(self._server.status.rlimit, psutil.RLIMIT_FSIZE)
        limit((0, psutil.RLIM_INFINITY))
        try:
            await asyncio.sleep(2.5)  # Longer than swapyard waits between two saves.
        finally:
            limit((psutil.RLIM_INFINITY, psutil.RLIM_INFINITY))

    async def _hang_its_disk(self, model: str) -> None:
        """Whoever opens a leased file hangs in the kernel. The other models must go on loading."""
        weights = self._world.weights_of(model)
        others = [other for other in world.LEFT if other != model]
        with weights.with_suffix(".leased").open("wb") as leased:
            leased.write(weights.read_bytes())
            leased.flush()
            fcntl.fcntl(leased, fcntl.F_SETSIG, signal.SIGURG)  # SIGIO would end this process.
            fcntl.fcntl(leased, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            weights.with_suffix(".leased").replace(weights)
            async with asyncio.timeout(_LONGEST_HANG), asyncio.TaskGroup() as group:
                await self._unload(True, model)
                retries = [group.create_task(self.answers(model)) for _ in range(8)]
                await asyncio.sleep(1)
                for _ in others:
                    while not await self.answers(self._rng.choice(others)):
                        await asyncio.sleep(0.1)
                for retry in retries:
                    retry.cancel()

    async def _abandon_a_load(self, model: str) -> None:
        """Its only client leaves once its engine runs, and then others need its room."""
        await self._unload(False, model)
        async with asyncio.TaskGroup() as group:
            asking = group.create_task(self.answers(model))
            while model not in self._engines() and not asking.done():
                await asyncio.sleep(0.02)
            asking.cancel()
        await asyncio.gather(*map(self.answers, world.LEFT))

    async def _post(self, path: str) -> None:
        (await self._http.post(self._server.url + path, raise_for_status=True)).release()

    def _start_the_peer(self) -> subprocess.Popen[bytes]:
        flags = "--name", "far", "--quotes", "--port", str(self._world.peers_port)
        return subprocess.Popen([sys.executable, "-IS", rig.FAKE_ENGINE, *flags])
