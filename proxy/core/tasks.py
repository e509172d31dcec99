"""An owner for background tasks."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any, TypeVar

log = logging.getLogger("swapyard")
T = TypeVar("T")


class Tasks:
    """Keeps tasks alive, logs their failures and ends them on `close`.

    Unlike a `TaskGroup`, one failure leaves the others running.
    """

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    async def wait(self, timeout: float) -> None:
        """For those that run now."""
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=timeout)

    async def close(self) -> None:
        await cancel(*self._tasks)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("%s failed", task.get_coro(), exc_info=error)


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    """Cancel tasks and wait until they have ended."""
    for task in tasks:
        task.cancel()
    await finish(*tasks)
    for task in tasks:
        if not task.cancelled():
            task.exception()  # It failed first, and whoever cares can still ask it.


async def finish(*tasks: asyncio.Future[Any]) -> None:
    """Wait for work that others own, which goes on if the waiter is cancelled."""
    if tasks:
        await asyncio.wait(tasks)


async def first_of(*tasks: asyncio.Future[Any]) -> None:
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
