"""The `Launcher` that sends a model with `ray` to the cluster, and every other to this machine."""

import asyncio
import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import cast

from proxy.config import ModelSpec
from proxy.core.tasks import wait_for_all
from proxy.engines.launchers.base import (
    ExitStatus,
    Launch,
    Launcher,
    OnOutput,
    Process,
    StartError,
    StopOrder,
)
from proxy.engines.launchers.ray import messages
from proxy.engines.launchers.ray.link import Link
from proxy.engines.launchers.ray.messages import Node
from swappers.budget import amount_text

_SHARE_OF_THE_START_TIMEOUT = 0.97
"""The wait for a node ends a little early, to leave time to tell the client why none was found."""
_STOP_GRACE = 10.0
_REPLY_TIMEOUT = 10.0

_StartOutcome = messages.Started | messages.NotStarted | messages.Ended


class RayLauncher:
    """Makes a `RayProcess` for each engine on the cluster, and hands it the driver's reports."""

    def __init__(
        self, address: str, local: Launcher, on_change: Callable[[Mapping[str, Node]], None]
    ) -> None:
        """`on_change` hears when the nodes or their resources change, or an engine is placed."""
        self.link = Link(address, self._on_report, self._on_loss)
        self.nodes: Mapping[str, Node] = {}
        self.processes: dict[int, RayProcess] = {}
        self._local = local
        self._on_change = on_change
        self._numbers = itertools.count()

    def prepare(self, spec: ModelSpec, launch: Launch, on_output: OnOutput) -> Process:
        if not spec.settings.ray:
            return self._local.prepare(spec, launch, on_output)
        return RayProcess(next(self._numbers), spec, launch, on_output, self)

    def _on_report(self, report: messages.Report) -> None:
        """Pass a report to its process. With a list of nodes, submit the processes that wait."""
        if isinstance(report, messages.Nodes):
            self._update_nodes(report.nodes)
            for process in self.processes.values():
                process.submit()
        elif found := self.processes.get(report.engine):
            found.handle(report)
            if isinstance(report, messages.Started):
                self._on_change(self.nodes)

    def _on_loss(self) -> None:
        """End every process and forget the nodes, as all actors die with their driver."""
        status = ExitStatus(None, f"was lost, as {self.link.complaint}")
        for number, process in list(self.processes.items()):
            process.handle(messages.Ended(number, status))
            process.handle(messages.Stopped(number))
        self._update_nodes({})

    def _update_nodes(self, nodes: Mapping[str, Node]) -> None:
        if nodes != self.nodes:
            self.nodes = nodes
            self._on_change(nodes)


class RayProcess:
    """A `Process` on a node of the cluster, reached through messages to the driver."""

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
        self.exited: asyncio.Future[ExitStatus] = loop.create_future()
        self.node: str | None = None
        self._spec = spec
        self._needs = spec.settings.ray.amounts
        self._number = number
        self._launch = launch
        self._on_output = on_output
        self._cluster = cluster
        self._submitted = False
        self._outcome: asyncio.Future[_StartOutcome] = loop.create_future()
        self._stopped = asyncio.Event()
        self._replies: dict[str, asyncio.Future[object]] = {}

    async def start(self) -> Mapping[str, str]:
        """Wait until Ray has placed and started it, and give its macros. Raises `StartError`."""
        self._cluster.processes[self._number] = self
        self.submit()
        try:
            async with asyncio.timeout(
                self._spec.start_timeout * _SHARE_OF_THE_START_TIMEOUT or None
            ):
                await wait_for_all(self._outcome)
        except TimeoutError:
            raise StartError(self._why_unplaced()) from None
        outcome = self._outcome.result()
        if isinstance(outcome, messages.NotStarted):
            raise StartError(outcome.reason)
        if isinstance(outcome, messages.Ended):
            raise StartError(f"it {outcome.status.description}")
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
        """Call a method of the process on its node. Gives None if the node does not answer."""
        reply: asyncio.Future[object] = asyncio.get_running_loop().create_future()
        self._replies[method] = reply
        self._cluster.link.send(messages.Question(self._number, method, list(arguments)))
        await asyncio.wait([reply], timeout=_REPLY_TIMEOUT)
        return reply.result() if reply.done() else None

    async def stop(self, order: StopOrder) -> None:
        """Have the driver stop it, if it was ever submitted, and wait for that."""
        was_submitted = self._submitted
        self._submitted = True  # It must not be submitted from now on.
        if was_submitted:
            self._cluster.link.send(messages.Stop(self._number, order))
            with suppress(TimeoutError):
                async with asyncio.timeout(order.longest + _STOP_GRACE):
                    await self._stopped.wait()
        self._cluster.processes.pop(self._number, None)

    def submit(self) -> None:
        """Ask the driver to start it, unless that is done or the cluster is out of reach."""
        if self._submitted or self._cluster.link.trouble or self._outcome.done():
            return
        self._submitted = True
        resources = dict(self._needs)
        options = {
            "num_cpus": resources.pop("CPU", 0),
            "num_gpus": resources.pop("GPU", 0),
            "memory": resources.pop("memory", None),
            "resources": resources,
            "scheduling_strategy": "SPREAD" if self._spec.settings.instances > 1 else "DEFAULT",
        }
        self._cluster.link.send(messages.Start(self._number, self._spec.id, self._launch, options))

    def handle(self, report: messages.Report) -> None:
        """Act on one of the driver's reports about this process."""
        if isinstance(report, messages.Output):
            self._on_output(report.data)
        elif isinstance(report, messages.Reply):
            if reply := self._replies.pop(report.method, None):
                reply.set_result(report.value)
        elif isinstance(report, messages.Stopped):
            self._stopped.set()
        elif isinstance(report, _StartOutcome) and not self._outcome.done():
            if isinstance(report, messages.Started):
                self.node = report.node
            self._outcome.set_result(report)
        elif isinstance(report, messages.Ended) and not self.exited.done():
            self.exited.set_result(report.status)

    def _why_unplaced(self) -> str:
        """Explain why it has no node: the cluster is out of reach, or too little is free."""
        if self._cluster.link.trouble:
            return self._cluster.link.complaint
        free = "; ".join(
            f"{name} has {_amounts_text({kind: node.free.get(kind, 0) for kind in self._needs})}"
            for name, node in self._cluster.nodes.items()
        )
        needs = _amounts_text(self._needs)
        return f"Ray found it no place within healthCheckTimeout. It needs {needs}; free: {free}"


def _amounts_text(amounts: Mapping[str, float]) -> str:
    """Write resources as in "1 GPU, 2 CPU". An engine that asks for none still needs a worker."""
    parts = [f"{amount_text(amount)} {name}" for name, amount in amounts.items()]
    return ", ".join(parts) or "a worker"
