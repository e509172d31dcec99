"""Processes that outlive the command which started them, until swapyard itself ends."""

import asyncio

import psutil

from proxy.core.tasks import Tasks
from proxy.engines.launchers.process_group import ProcessGroup
from proxy.engines.launchers.watchdog import Watchdog

_LOOK_EVERY = 5.0


class Spared:
    def __init__(self, watchdog: Watchdog) -> None:
        self._watchdog = watchdog
        self._models: dict[ProcessGroup, str] = {}
        self._keepers = Tasks()

    async def add(self, model: str, group: ProcessGroup, grace: float) -> None:
        self._models[group] = model
        await asyncio.to_thread(self._watchdog.watch, group.pid, (), {}, None)
        self._keepers.spawn(self._keep(group, grace))
        await asyncio.sleep(0)  # A task that has not begun would skip its clean-up.

    def __bool__(self) -> bool:
        return bool(self._models)

    def of(self, model: str) -> list[psutil.Process]:
        """Blocks."""
        groups = [group for group, its in list(self._models.items()) if its == model]
        return [process for group in groups for process in group.members()]

    async def close(self) -> None:
        await self._keepers.close()

    async def _keep(self, group: ProcessGroup, grace: float) -> None:
        try:
            while await group.has_members():
                await asyncio.sleep(_LOOK_EVERY)
        finally:
            group.tree.ask_to_end()
            if not await group.wait(grace):
                await group.kill()
            del self._models[group]
            await asyncio.to_thread(self._watchdog.forget, group.pid)
