"""Runs pending lines, one model at a time and a few at once."""

import asyncio
import logging
import math
from collections import defaultdict
from contextlib import suppress
from sqlite3 import Row

from proxy.batches import formats
from proxy.batches.attempt import Attempt, Evidence
from proxy.batches.service import BatchService
from proxy.core.clock import monotonic
from proxy.core.errors import Failure
from proxy.core.tasks import cancel, wait_for_all
from proxy.machine import disk
from proxy.store import jobs, lines
from proxy.store.database import StoreError
from proxy.store.lines import LineGroup, LineResult

log = logging.getLogger("swapyard")

_REFRESH_INTERVAL = 0.25


class LineRunner:
    """Claims pending lines from the store, runs them, and saves their results.

    Lines come in groups, each of one job and one model.
    """

    def __init__(self, service: BatchService) -> None:
        self._service = service
        self._running: dict[asyncio.Task[LineResult], Attempt] = {}
        self._unsaved: list[LineResult] = []
        self._jobs: dict[int, Row] = {}
        """These are the jobs in progress, by their `seq`."""
        self._groups: list[LineGroup] = []
        """These have pending lines that this server can run."""
        self._refreshed_at = -math.inf
        self._model = ""
        self._retrying = asyncio.Lock()
        self._paused_until: dict[str, float] = {}
        self._evidence: defaultdict[str, Evidence] = defaultdict(Evidence)
        self._pause_reasons: dict[LineGroup, str] = {}
        self._unservable: dict[LineGroup, str] = {}

    async def run(self) -> None:
        """Run lines until cancelled, and then put those that were running back."""
        try:
            await self._service.repeat(self._step, self._service.wake_runner)
        finally:
            await cancel(*self._running)
            with suppress(StoreError):
                await self._save_results()

    async def _step(self) -> None:
        """Save what has finished, choose a model, and begin as many of its lines as may run."""
        await self._save_results()
        began = monotonic()
        if not self._groups or began - self._refreshed_at > _REFRESH_INTERVAL:
            await self._refresh()
        self._model = await self._choose_model()
        for group in self._groups:
            if group.model == self._model and not self._is_paused(group.model):
                await self._begin_lines(group)
        if not self._running and self._groups and self._refreshed_at < began:
            self._refreshed_at = -math.inf  # This model has run dry, so look for the next at once.
            self._service.wake_runner.set()

    async def _begin_lines(self, group: LineGroup) -> None:
        """Claim and start as many of a group's lines as there is room for, unless a retry runs."""
        service = self._service
        job = self._jobs[group.job]
        if any(map(_is_retry, self._running.values())):
            return
        room = await self._concurrency(job) - len(self._running)
        if room <= 0:
            return
        for line in await service.store.write(lines.claim, group, service.workers.me, room):
            attempt = Attempt(service, job, line, self._evidence[group.model])
            task = asyncio.create_task(self._run_attempt(attempt))
            task.add_done_callback(lambda _: service.wake_runner.set())
            self._running[task] = attempt

    async def _run_attempt(self, attempt: Attempt) -> LineResult:
        """Run a first try at once, and a retry only when it is alone.

        Otherwise a line that kills its engine would take others along each time.
        """
        if not _is_retry(attempt):
            return await attempt.run()
        await wait_for_all(*(task for task, other in self._running.items() if not _is_retry(other)))
        async with self._retrying:
            return await attempt.run()

    async def _save_results(self) -> None:
        """Write the results of finished attempts to the store.

        They stay in memory until the store has them, and no more lines begin meanwhile.
        """
        finished = [task for task in self._running if task.done()]
        for task in finished:
            attempt = self._running.pop(task)
            self._unsaved.append(self._take_result(task, attempt))
        if not self._unsaved:
            return
        await self._service.store.grow(lines.settle, self._service.workers.me, list(self._unsaved))
        self._unsaved.clear()
        if not self._running:
            self._service.wake_manager.set()

    def _take_result(self, task: asyncio.Task[LineResult], attempt: Attempt) -> LineResult:
        """Give a finished attempt's result, and pause its model if the attempt found that away."""
        if task.cancelled():
            return attempt.unchanged()
        if error := task.exception():
            return formats.failed(attempt.line, "internal_error", repr(error))
        group = LineGroup(attempt.line["job"], attempt.line["model"])
        if attempt.outage:
            self._paused_until[group.model] = monotonic() + attempt.pause
            self._set_pause_reason(group, attempt.outage.message)
        else:
            self._clear_pause_reason(group)
        return task.result()

    def _set_pause_reason(self, group: LineGroup, reason: str) -> None:
        """Show why a group waits, and log that when its wait begins."""
        if group not in self._pause_reasons and group.job in self._jobs:
            log.warning("%s waits for %s: %s", self._jobs[group.job]["id"], group.model, reason)
        self._pause_reasons[group] = reason
        self._publish_pause_reasons()

    def _clear_pause_reason(self, group: LineGroup) -> None:
        if self._pause_reasons.pop(group, None):
            self._publish_pause_reasons()

    def _publish_pause_reasons(self) -> None:
        self._service.pauses = {group.job: reason for group, reason in self._pause_reasons.items()}

    async def _refresh(self) -> None:
        """Read the jobs and their pending groups anew, and cancel the lines of jobs that ended."""
        store = self._service.store
        self._refreshed_at = monotonic()
        unfinished = await store.read(jobs.unfinished)
        self._jobs = {job["seq"]: job for job in unfinished if job["status"] == "in_progress"}
        groups: list[LineGroup] = []
        if self._jobs:
            groups = await store.read(lines.pending_groups)
        else:
            self._evidence.clear()
        if groups:
            await disk.shared(self._service.workers, self._service.workers.join)
        await self._keep_servable([group for group in groups if group.job in self._jobs])
        of_ended_jobs = [
            task for task, attempt in self._running.items() if attempt.line["job"] not in self._jobs
        ]
        await cancel(*of_ended_jobs)

    async def _keep_servable(self, groups: list[LineGroup]) -> None:
        """Keep the groups that this server can run, and show why each of the others waits."""
        unservable = {}
        for group in groups:
            if reason := await self._why_unservable(group):
                unservable[group] = reason
        self._groups = [group for group in groups if group not in unservable]
        of_ended_jobs = [group for group in self._pause_reasons if group.job not in self._jobs]
        servable_again = self._unservable.keys() - unservable.keys()
        for group in [*of_ended_jobs, *servable_again]:
            self._clear_pause_reason(group)
        for group, reason in unservable.items():
            self._set_pause_reason(group, reason)
        self._unservable = unservable

    async def _why_unservable(self, group: LineGroup) -> str | None:
        """Say why this server must leave a group's lines alone, or give None if it may run them.

        Another server on this store may have the model or the key that this one lacks.
        """
        service = self._service
        job = self._jobs[group.job]
        if group.model not in service.gateway.names.bindings:
            return f'"{group.model}" is not in the config'
        is_from_elsewhere = job["server"] not in (None, service.server)
        try:
            key = await service.key_of(job)
        except Failure as failure:
            return failure.message if is_from_elsewhere else None
        if is_from_elsewhere and key and not key.may_use(group.model):
            return f'its key may not use "{group.model}" here'
        return None

    async def _choose_model(self) -> str:
        """Stay with a model until its lines are done; then take a loaded one, or a free one."""
        current = self._model
        models = [group.model for group in self._groups if not self._is_paused(group.model)]
        if any(attempt.request.granted for attempt in self._running.values()):
            return current
        if self._is_warm(current) and (self._running or current in models):
            return current
        if self._running and not self._is_kept_out(current):
            return current
        best = min(models, key=self._warm_then_free, default="")
        if self._running and (not best or self._is_kept_out(best)):
            return current
        await cancel(*self._running)  # These lines only wait, and others could run meanwhile.
        return best

    def _warm_then_free(self, model: str) -> tuple[bool, bool]:
        """Rank a model: loaded ones come first, and then those that no person is in the way of."""
        return not self._is_warm(model), self._is_kept_out(model)

    def _is_kept_out(self, model: str) -> bool:
        """Whether its lines would have to wait for a person to be done with another model."""
        target = self._service.gateway.targets.get(model)
        return target is not None and target.is_kept_out

    def _is_warm(self, model: str) -> bool:
        target = self._service.gateway.targets.get(model)
        return target is not None and target.is_warm

    def _is_paused(self, model: str) -> bool:
        return monotonic() < self._paused_until.get(model, 0)

    async def _concurrency(self, job: Row) -> int:
        """Tell how many of a job's lines may be open at once on the current model.

        That is no more than can run, so that a person never waits for lines that only wait.
        """
        gateway = self._service.gateway
        per_instance = gateway.config.settings.batches.concurrency
        if target := gateway.targets.get(self._model):
            limits = [per_instance * target.instances, target.slots]
        else:
            limits = [per_instance]
        keys = await self._service.keys_by_owner()
        if key := keys.get(job["owner"]):
            limits.append(key.max_in_flight)
        return min(limit for limit in limits if limit)  # Zero stands for no limit.


def _is_retry(attempt: Attempt) -> bool:
    return bool(attempt.line["attempts"])
