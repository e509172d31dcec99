"""One engine on its node. Ray holds the resources for as long as this lives."""

import asyncio
from dataclasses import replace

import ray

from proxy.engines.launchers.base import ExitStatus, Launch, StopOrder
from proxy.engines.launchers.local import LocalLauncher
from proxy.engines.launchers.local_process import LocalProcess
from proxy.engines.launchers.ray.messages import node_name

_MOST_UNREAD = 256 * 1024
_TIME_TO_GATHER_OUTPUT = 0.05


class EngineActor:
    """The Ray actor that runs one `LocalProcess` on its node, for the driver."""

    async def start(self, name: str, launch: Launch) -> tuple[str, dict[str, str]]:
        """Start the engine, and give its node's name and its macros.

        The engine inherits the GPUs that Ray made visible to us.
        """
        self._unread = bytearray()
        self._news = asyncio.Event()
        # Ray kills an actor's children as it exits, and the watchdog has to outlive that.
        self._launcher = LocalLauncher(detach_watchdog=True)
        address = ray.util.get_node_ip_address()
        launch = replace(launch, macros={**launch.macros, "HOST": address})
        self._process = LocalProcess(
            name, launch, self._output, self._launcher.watchdog, self._launcher.survivors
        )
        self._process.exited.add_done_callback(lambda _: self._news.set())
        macros = dict(await self._process.start())
        return node_name(address, ray.get_runtime_context().get_node_id()), macros

    async def news(self) -> tuple[bytes, ExitStatus | None]:
        """Wait for output or the end, and give the unread output and any exit status."""
        await self._news.wait()
        await asyncio.sleep(_TIME_TO_GATHER_OUTPUT)
        self._news.clear()
        data = bytes(self._unread)
        self._unread = bytearray()
        exited = self._process.exited
        status = exited.result() if exited.done() else None
        return data, status

    async def ask(self, method: str, arguments: list[object]) -> object:
        """Call one of the process's methods by its name."""
        return await getattr(self._process, method)(*arguments)

    async def stop(self, order: StopOrder) -> None:
        await self._process.stop(order)
        await self._launcher.close()

    def _output(self, data: bytes) -> None:
        """Keep the engine's latest output until `news` fetches it."""
        self._unread += data
        del self._unread[:-_MOST_UNREAD]
        self._news.set()
