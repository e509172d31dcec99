"""The `Launcher` that sends a model with `ray` to the cluster, and every other to this machine."""

import asyncio
import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import cast

from proxy.config import ModelSpec
from proxy.core.tasks import finish
from proxy.engines.launchers.base import Launch, Launcher, OnOutput, Process, StartError, StopOrder
from proxy.engines.launchers.ray import messages
from proxy.engines.launchers.ray.link import Link
from proxy.engines.launchers.ray.messages import Node
from swappers.budget import amount_text

_TIME_TO_SAY_SO = 0.97
_STOP_GRACE = _REPLY_TIMEOUT = 10.0


class RayLauncher:
    def __init__(
        self, address: str, local: Launcher, on_change: Callable[[Mapping[str, Node]], None]
    ) -> None:
        """`on_change` hears when the nodes or their resources change, or an engine is placed."""
        self.link = Link(address, self._heard, self._lost)
        self.nodes: Mapping[str, Node] = {}
        self.processes: dict[int, RayProcess] = {}
        self._local = local
        self._on_change = on_change
        self._numbers = itertools.count()

    def prepare(self, spec: ModelSpec, launch: Launch, on_output: OnOutput) -> Process:
        if not spec.settings.ray:
            return self._local.prepare(spec, launch, on_output)
        return RayProcess(next(self._numbers), spec, launch, on_output, self)

    def _heard(self, report: messages.Report) -> None:
        if isinstance(report, messages.Nodes):
            self._see(report.nodes)
            for process in self.processes.values():
                process.submit()
        elif found := self.processes.get(report.engine):
            found.hear(report)
            if isinstance(report, messages.Started):
                self._on_change(self.nodes)

    def _lost(self) -> None:
        how = f"was lost, as {self.link.complaint}"
        for number, process in list(self.processes.items()):
            process.hear(messages.Ended(number, how))
            process.hear(messages.Stopped(number))
        self._see({})

    def _see(self, nodes: Mapping[str, Node]) -> None:
        if nodes != self.nodes:
            self.nodes = nodes
            self._on_change(nodes)


class RayProcess:
    def __init__(
        self,
        number: int,
        spec: ModelSpec,
        launch: Launch,
        on_output: OnOutput,
        cluster: RayLauncher,
    ) -> None:
        assert spec.settings.ray is not None
        loop = asyncio.get_running_loop()
        self.exited: asyncio.Future[str] = loop.create_future()
        self.node: str | None = None
        self._spec, self._needs = spec, spec.settings.ray.amounts
        self._number, self._launch, self._on_output, self._cluster = (
            number,
            launch,
            on_output,
            cluster,
        )
        self._submitted = False
        self._outcome: asyncio.Future[messages.Started | messages.Ended] = loop.create_future()
        self._stopped = asyncio.Event()
        self._replies: dict[str, asyncio.Future[object]] = {}

    async def start(self) -> Mapping[str, str]:
        self._cluster.processes[self._number] = self
        self.submit()
        try:
            async with asyncio.timeout(self._spec.start_timeout * _TIME_TO_SAY_SO or None):
                await finish(self._outcome)
        except TimeoutError:
            raise StartError(self._why_unplaced()) from None
        if isinstance(outcome := self._outcome.result(), messages.Ended):
            raise StartError(f"it {outcome.how}" if outcome.how.startswith("was ") else outcome.how)
        return outcome.macros

    async def memory(self) -> Mapping[str, float]:
        return {}  # It counts for what it has reserved.

    async def cpu_seconds(self, port: int) -> float | None:
        return cast(float | None, await self._ask("cpu_seconds", port))

    async def downloaded(self) -> int:
        return cast(int, await self._ask("downloaded") or 0)

    async def stranger_on(self, address: str, port: int) -> str | None:
        return cast(str | None, await self._ask("stranger_on", address, port))

    async def _ask(self, method: str, *arguments: object) -> object:
        """None if its node does not answer."""
        reply = self._replies[method] = asyncio.get_running_loop().create_future()
        self._cluster.link.send(messages.Question(self._number, method, list(arguments)))
        await asyncio.wait([reply], timeout=_REPLY_TIMEOUT)
        return reply.result() if reply.done() else None

    async def stop(self, order: StopOrder) -> None:
        submitted, self._submitted = self._submitted, True
        if submitted:
            self._cluster.link.send(messages.Stop(self._number, order))
            with suppress(TimeoutError):
                async with asyncio.timeout(order.longest + _STOP_GRACE):
                    await self._stopped.wait()
        self._cluster.processes.pop(self._number, None)

    def submit(self) -> None:
        """Does nothing until the cluster is in reach, or a second time."""
        if not (self._submitted or self._cluster.link.trouble or self._outcome.done()):
            self._submitted, own = True, dict(self._needs)
            options = {
                "num_cpus": own.pop("CPU", 0),
                "num_gpus": own.pop("GPU", 0),
                "memory": own.pop("memory", None),
            }
            spreads = self._spec.settings.instances > 1
            more = {"resources": own, "scheduling_strategy": "SPREAD" if spreads else "DEFAULT"}
            self._cluster.link.send(
                messages.Start(self._number, self._spec.id, self._launch, options | more)
            )

    def hear(self, report: messages.Report) -> None:
        if isinstance(report, messages.Output):
            self._on_output(report.data)
        elif isinstance(report, messages.Reply):
            if reply := self._replies.pop(report.method, None):
                reply.set_result(report.value)
        elif isinstance(report, messages.Stopped):
            self._stopped.set()
        elif isinstance(report, messages.Started | messages.Ended) and not self._outcome.done():
            self.node = getattr(report, "node", None)
            self._outcome.set_result(report)
        elif isinstance(report, messages.Ended) and not self.exited.done():
            self.exited.set_result(report.how)

    def _why_unplaced(self) -> str:
        if self._cluster.link.trouble:
            return self._cluster.link.complaint
        free = "; ".join(
            f"{name} has {_listed({kind: node.free.get(kind, 0) for kind in self._needs})}"
            for name, node in self._cluster.nodes.items()
        )
        needs = _listed(self._needs)
        return f"Ray found it no place within healthCheckTimeout. It needs {needs}; free: {free}"


def _listed(amounts: Mapping[str, float]) -> str:
    return (
        ", ".join(f"{amount_text(amount)} {name}" for name, amount in amounts.items()) or "a worker"
    )
