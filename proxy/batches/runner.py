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
from proxy.core.tasks import cancel, finish
from proxy.machine import disk
from proxy.store import jobs, lines
from proxy.store.database import StoreError
from proxy.store.lines import Group, Result

log = logging.getLogger("swapyard")

_SURVEY_EVERY = 0.25


class LineRunner:
    def __init__(self, service: BatchService) -> None:
        self._service = service
        self._running: dict[asyncio.Task[Result], Attempt] = {}
        self._unsaved: list[Result] = []
        self._jobs: dict[int, Row] = {}
        self._groups: list[Group] = []
        self._surveyed = -math.inf
        self._model = ""
        self._retrying = asyncio.Lock()
        self._paused_until: dict[str, float] = {}
        self._evidence: defaultdict[str, Evidence] = defaultdict(Evidence)
        self._reasons: dict[Group, str] = {}
        self._unservable: dict[Group, str] = {}

    async def run(self) -> None:
        try:
            await self._service.repeat(self._step, self._service.for_runner)
        finally:
            await cancel(*self._running)
            with suppress(StoreError):
                await self._save()

    async def _step(self) -> None:
        await self._save()
        began = monotonic()
        if not self._groups or began - self._surveyed > _SURVEY_EVERY:
            await self._survey()
        self._model = await self._choose_model()
        for group in self._groups:
            if group.model == self._model and not self._is_paused(group.model):
                await self._begin_lines(group)
        if not self._running and self._groups and self._surveyed < began:
            self._surveyed = -math.inf  # This model has run dry, so look for the next at once.
            self._service.for_runner.set()

    async def _begin_lines(self, group: Group) -> None:
        service, job = self._service, self._jobs[group.job]
        if any(attempt.line["attempts"] for attempt in self._running.values()):
            return
        if (room := await self._concurrency(job) - len(self._running)) > 0:
            for line in await service.store.write(lines.claim, group, service.workers.me, room):
                attempt = Attempt(service, job, line, self._evidence[group.model])
                task = asyncio.create_task(self._try(attempt))
                task.add_done_callback(lambda _: service.for_runner.set())
                self._running[task] = attempt

    async def _try(self, attempt: Attempt) -> Result:
        """A retry runs alone, or a line that kills its engine would take others along."""
        if not attempt.line["attempts"]:
            return await attempt.run()
        await finish(*(task for task, other in self._running.items() if not other.line["attempts"]))
        async with self._retrying:
            return await attempt.run()

    async def _save(self) -> None:
        """Results stay in memory until the store has them, and no more lines begin meanwhile."""
        for task in [task for task in self._running if task.done()]:
            self._unsaved.append(self._result_of(task, self._running.pop(task)))
        if self._unsaved:
            await self._service.store.grow(
                lines.settle, self._service.workers.me, list(self._unsaved)
            )
            self._unsaved.clear()
            if not self._running:
                self._service.for_manager.set()

    def _result_of(self, task: asyncio.Task[Result], attempt: Attempt) -> Result:
        if task.cancelled():
            return attempt.unchanged()
        if error := task.exception():
            return formats.failed(attempt.line, "internal_error", repr(error))
        result, model, job = task.result(), attempt.line["model"], attempt.line["job"]
        if attempt.away:
            self._paused_until[model] = monotonic() + attempt.pause
            self._note_pause(Group(job, model), attempt.away.message)
        else:
            self._note_pause(Group(job, model), None)
        return result

    def _note_pause(self, group: Group, reason: str | None) -> None:
        if reason and group not in self._reasons and group.job in self._jobs:
            log.warning("%s waits for %s: %s", self._jobs[group.job]["id"], group.model, reason)
        if reason:
            self._reasons[group] = reason
        elif not self._reasons.pop(group, None):
            return
        self._service.pauses = {group.job: reason for group, reason in self._reasons.items()}

    async def _why_not_here(self, group: Group) -> str | None:
        """Another server on this store may have what this one lacks."""
        service, job = self._service, self._jobs[group.job]
        if group.model not in service.gateway.names.bindings:
            return f'"{group.model}" is not in the config'
        try:
            key = await service.key_of(job)
        except Failure as failure:
            return None if job["server"] in (None, service.server) else failure.message
        is_barred = (
            key and not key.may_use(group.model) and job["server"] not in (None, service.server)
        )
        return f'its key may not use "{group.model}" here' if is_barred else None

    async def _survey(self) -> None:
        store, self._surveyed = self._service.store, monotonic()
        self._jobs = {
            job["seq"]: job
            for job in await store.read(jobs.unfinished)
            if job["status"] == "in_progress"
        }
        groups = await store.read(lines.pending_groups) if self._jobs else []
        if groups:
            await disk.shared(self._service.workers, self._service.workers.join)
        elif not self._jobs:
            self._evidence.clear()
        unservable = {
            g: why for g in groups if g.job in self._jobs and (why := await self._why_not_here(g))
        }
        self._groups = [g for g in groups if g.job in self._jobs and g not in unservable]
        for group in [g for g in self._reasons if g.job not in self._jobs] + [
            *self._unservable.keys() - unservable.keys()
        ]:
            self._note_pause(group, None)
        for group, why in unservable.items():
            self._note_pause(group, why)
        self._unservable = unservable
        await cancel(
            *(t for t, attempt in self._running.items() if attempt.line["job"] not in self._jobs)
        )

    async def _choose_model(self) -> str:
        """Stay with a model until its lines are done; then take a loaded one, or a free one."""
        under_way = any(attempt.request.granted for attempt in self._running.values())
        models = [group.model for group in self._groups if not self._is_paused(group.model)]
        if under_way or (self._is_warm(self._model) and (self._running or self._model in models)):
            return self._model
        if self._running and not self._is_kept_out(self._model):
            return self._model
        best = min(models, key=lambda m: (not self._is_warm(m), self._is_kept_out(m)), default="")
        if self._running and (not best or self._is_kept_out(best)):
            return self._model
        await cancel(*self._running)  # They only wait, and others could run meanwhile.
        return best

    def _is_kept_out(self, model: str) -> bool:
        target = self._service.gateway.targets.get(model)
        return target is not None and target.is_kept_out

    def _is_warm(self, model: str) -> bool:
        target = self._service.gateway.targets.get(model)
        return target is not None and target.is_warm

    def _is_paused(self, model: str) -> bool:
        return monotonic() < self._paused_until.get(model, 0)

    async def _concurrency(self, job: Row) -> int:
        """No more than can run at once, so that a person never waits for lines that only wait."""
        config = self._service.gateway.config
        limits = [config.settings.batches.concurrency]
        if target := self._service.gateway.targets.get(self._model):
            limits = [limits[0] * target.instances, target.slots]
        if key := (await self._service.keys_by_owner()).get(job["owner"]):
            limits.append(key.max_in_flight)
        return min(filter(None, limits))
