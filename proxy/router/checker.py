"""The check of a stopped model, which the scheduler starts once for all who wait for it."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from proxy.config import ModelSpec
from proxy.core.tasks import Tasks
from proxy.machine import disk
from proxy.memory.tracker import MemoryTracker
from proxy.models.checks import why_it_cannot_start
from schedulers import Refusal, RefusalKind

log = logging.getLogger("swapyard")

_LONGEST_WAIT_FOR_A_DRY_RUN = 10.0


class Checker:
    """Runs models' checks.

    They keep anything from being evicted for a model that cannot start, or has no known size.
    """

    def __init__(
        self, memory: MemoryTracker, on_checked: Callable[[str, Refusal | None], None]
    ) -> None:
        self._memory = memory
        self._on_checked = on_checked
        self._tasks = Tasks()
        self._under_way: dict[str, asyncio.Task[None]] = {}
        self._last_logged: dict[str, str] = {}
        self._have_passed: set[str] = set()

    def start(self, spec: ModelSpec) -> None:
        """Begin a model's check, in place of any that is still under way for it."""
        if outdated := self._under_way.get(spec.id):
            outdated.cancel()
        self._under_way[spec.id] = self._tasks.spawn(self._check(spec))

    async def close(self) -> None:
        await self._tasks.close()

    async def _check(self, spec: ModelSpec) -> None:
        """Check a model's files, wait for its dry run, and report the result."""
        refusal = None
        try:
            refusal = await self._check_files(spec)
            if not refusal and self._memory.sizer.decides_swaps:
                await self._wait_for_its_dry_run(spec)
        except Exception:  # Those who wait must hear of the end, and the engine may yet start.
            log.exception("%s could not be checked", spec.id)
        del self._under_way[spec.id]
        self._on_checked(spec.id, refusal)

    async def _check_files(self, spec: ModelSpec) -> Refusal | None:
        """Give a refusal if the model's files rule out a start, or cannot be read in time.

        A disk that has to spin up gets as long as the load itself would. After that, and until the
        disk answers, each further check fails at once.
        """
        find_cause = partial(why_it_cannot_start, spec)
        try:
            cause = await disk.shared(("check", spec.key), find_cause, spec.start_timeout or None)
        except TimeoutError:
            cause = f"its files cannot be read in {spec.start_timeout:g}s (healthCheckTimeout)"
            return self._refusal(spec, f"{cause}; is their disk there?", is_permanent=False)
        if cause is None:
            self._have_passed.add(spec.id)
            return None
        # Files that were there before may be on a disk that comes back, or be pulled again.
        was_deleted = spec.is_absent and spec.id in self._have_passed
        may_come_back = was_deleted or bool(self._memory.load_time(spec.id))
        return self._refusal(spec, cause, is_permanent=not may_come_back)

    async def _wait_for_its_dry_run(self, spec: ModelSpec) -> None:
        with suppress(TimeoutError):  # A slow dry run is no reason to refuse the model.
            async with asyncio.timeout(_LONGEST_WAIT_FOR_A_DRY_RUN):
                await self._memory.sizer.wait_for(spec.id)

    def _refusal(self, spec: ModelSpec, cause: str, *, is_permanent: bool) -> Refusal:
        """Make the refusal for a model that cannot start, and log it unless it is a repeat."""
        message = f'"{spec.id}" cannot start: {cause}'
        if self._last_logged.get(spec.id) != message:
            self._last_logged[spec.id] = message
            log.error("%s", message)
        return Refusal(RefusalKind.START_FAILED, message, is_permanent=is_permanent)
