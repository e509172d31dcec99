"""Processes that outlive the command which started them, until swapyard itself ends."""

import asyncio

import psutil

from proxy.core.tasks import Tasks
from proxy.engines.launchers.process_group import ProcessGroup
from proxy.engines.launchers.watchdog import Watchdog

_LOOK_EVERY = 5.0


class Survivors:
    """Keeps the process groups that a stop has spared, and ends them when swapyard ends."""

    def __init__(self, watchdog: Watchdog) -> None:
        self._watchdog = watchdog
        self._models: dict[ProcessGroup, str] = {}
        self._watchers = Tasks()

    async def add(self, model: str, group: ProcessGroup, grace: float) -> None:
        """Take charge of a model's group, which will get `grace` seconds to end when asked."""
        self._models[group] = model
        await asyncio.to_thread(self._watchdog.watch, group.pid, (), {}, None)
        self._watchers.spawn(self._watch_until_gone(group, grace))
        await asyncio.sleep(0)  # A task that has not begun would skip its clean-up.

    def __bool__(self) -> bool:
        return bool(self._models)

    def processes_of(self, model: str) -> list[psutil.Process]:
        """List the processes that a model has left behind. This blocks."""
        groups = [group for group, owner in list(self._models.items()) if owner == model]
        return [process for group in groups for process in group.members()]

    async def close(self) -> None:
        await self._watchers.close()

    async def _watch_until_gone(self, group: ProcessGroup, grace: float) -> None:
        """Wait until a group has ended by itself. If cancelled first, end it."""
        try:
            while await group.has_members():
                await asyncio.sleep(_LOOK_EVERY)
        finally:
            group.tree.ask_to_end()
            if not await group.wait(grace):
                await group.kill()
            del self._models[group]
            await asyncio.to_thread(self._watchdog.forget, group.pid)
