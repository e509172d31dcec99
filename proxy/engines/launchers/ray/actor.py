"""One engine on its node. Ray holds the resources for as long as this lives."""

import asyncio
from dataclasses import replace

import ray

from proxy.engines.launchers.base import Launch, StopOrder
from proxy.engines.launchers.local import LocalLauncher
from proxy.engines.launchers.local_process import LocalProcess
from proxy.engines.launchers.ray.messages import node_name

_MOST_UNREAD = 256 * 1024
_GATHER = 0.05


class EngineActor:
    async def start(self, name: str, launch: Launch) -> tuple[str, dict[str, str]]:
        """Its node and its macros. The engine inherits the GPUs that Ray made visible to us."""
        self._unread, self._news = bytearray(), asyncio.Event()
        # Ray kills an actor's children as it exits, and the watchdog has to outlive that.
        self._host = LocalLauncher(detach_watchdog=True)
        address = ray.util.get_node_ip_address()
        launch = replace(launch, macros={**launch.macros, "HOST": address})
        self._process = LocalProcess(
            name, launch, self._output, self._host.watchdog, self._host.spared
        )
        self._process.exited.add_done_callback(lambda _: self._news.set())
        macros = dict(await self._process.start())
        return node_name(address, ray.get_runtime_context().get_node_id()), macros

    async def news(self) -> tuple[bytes, str | None]:
        """Waits for output or the end, and gives both."""
        await self._news.wait()
        await asyncio.sleep(_GATHER)
        self._news.clear()
        data, self._unread, exited = bytes(self._unread), bytearray(), self._process.exited
        return data, exited.result() if exited.done() else None

    async def ask(self, method: str, arguments: list[object]) -> object:
        return await getattr(self._process, method)(*arguments)

    async def stop(self, order: StopOrder) -> None:
        await self._process.stop(order)
        await self._host.close()

    def _output(self, data: bytes) -> None:
        self._unread += data
        del self._unread[:-_MOST_UNREAD]
        self._news.set()
