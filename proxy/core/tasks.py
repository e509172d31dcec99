"""An owner for background tasks."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

log = logging.getLogger("swapyard")
T = TypeVar("T")

_PAUSE_AFTER_A_FAILURE = 5.0


class Tasks:
    """Keeps tasks alive, logs their failures and ends them on `close`.

    Unlike a `TaskGroup`, one failure leaves the others running.
    """

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run `work` in the background, until it ends or `close` is called."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._on_task_done)
        return task

    def keep_running(self, loop: Callable[..., Awaitable[None]], *args: object) -> None:
        """Run an endless `loop(*args)` in the background, and start it anew if it fails."""
        self.spawn(_run_until_it_ends_well(loop, *args))

    async def wait(self, timeout: float) -> None:
        """Wait up to `timeout` seconds for the tasks that are running now to end."""
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=timeout)

    async def close(self) -> None:
        await cancel(*self._tasks)

    def _on_task_done(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if task.cancelled():
            return
        if error := task.exception():
            log.error("%s failed", task.get_coro(), exc_info=error)


async def _run_until_it_ends_well(loop: Callable[..., Awaitable[None]], *args: object) -> None:
    while True:
        try:
            return await loop(*args)
        except MemoryError:
            log.warning("%s had too little memory, and will start anew", loop.__qualname__)
        except Exception:
            log.exception("%s failed, and will start anew", loop.__qualname__)
        await asyncio.sleep(_PAUSE_AFTER_A_FAILURE)


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    """Cancel tasks and wait until they have ended."""
    for task in tasks:
        task.cancel()
    await wait_for_all(*tasks)
    for task in tasks:
        if not task.cancelled():
            # It may have failed first. This keeps asyncio from logging an unread error, and
            # whoever cares can still ask the task for it.
            task.exception()


async def wait_for_all(*tasks: asyncio.Future[Any]) -> None:
    """Wait for work that others own, which goes on if the waiter is cancelled."""
    if tasks:
        await asyncio.wait(tasks)


async def wait_for_any(*tasks: asyncio.Future[Any]) -> None:
    """Wait until any one of the tasks has ended, and leave the others running."""
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
