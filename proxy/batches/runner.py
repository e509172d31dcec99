"""Runs pending lines, one model at a time and a few at once."""

import asyncio
import math
from contextlib import suppress
from sqlite3 import Row
from time import monotonic

from proxy.batches import formats
from proxy.batches.attempt import Attempt
from proxy.batches.desk import Desk
from proxy.store import jobs, lines
from proxy.store.database import StoreError
from proxy.store.lines import Group, Result
from proxy.tasks import cancel
from schedulers import ModelState

_SURVEY_EVERY = 0.25


class Runner:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._running: dict[asyncio.Task[Result], Attempt] = {}
        self._unsaved: list[Result] = []
        self._jobs: dict[int, Row] = {}
        self._groups: list[Group] = []
        self._surveyed = -math.inf
        self._model = ""
        self._paused_until: dict[str, float] = {}

    async def run(self) -> None:
        try:
            await self._desk.repeat(self._step, self._desk.for_runner)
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
            self._desk.for_runner.set()

    async def _begin_lines(self, group: Group) -> None:
        desk, room = self._desk, self._concurrency() - len(self._running)
        for line in (
            await desk.store.write(lines.claim, group, desk.workers.me, room) if room > 0 else ()
        ):
            attempt = Attempt(desk, self._jobs[group.job], line)
            task = asyncio.create_task(attempt.run())
            task.add_done_callback(lambda _: desk.for_runner.set())
            self._running[task] = attempt

    async def _save(self) -> None:
        """Results stay in memory until the store has them, and no more lines begin meanwhile."""
        for task in [task for task in self._running if task.done()]:
            self._unsaved.append(self._result_of(task, self._running.pop(task)))
        if self._unsaved:
            await self._desk.store.write(lines.settle, self._desk.workers.me, list(self._unsaved))
            self._unsaved.clear()
            if not self._running:
                self._desk.for_clerk.set()

    def _result_of(self, task: asyncio.Task[Result], attempt: Attempt) -> Result:
        if task.cancelled():
            return attempt.unchanged()
        if error := task.exception():
            return formats.failed(attempt.line, "internal_error", repr(error))
        if attempt.pause:
            self._paused_until[attempt.line["model"]] = monotonic() + attempt.pause
        return task.result()

    async def _survey(self) -> None:
        store, self._surveyed = self._desk.store, monotonic()
        self._jobs = {
            job["seq"]: job
            for job in await store.read(jobs.unfinished)
            if job["status"] == "in_progress"
        }
        groups = await store.read(lines.pending_groups) if self._jobs else []
        if groups:
            await asyncio.to_thread(self._desk.workers.join)
        self._groups = [group for group in groups if group.job in self._jobs]
        await cancel(
            *(t for t, attempt in self._running.items() if attempt.line["job"] not in self._jobs)
        )

    async def _choose_model(self) -> str:
        """Stay with a model until its lines are done; then take one that is loaded, if any is."""
        models = [group.model for group in self._groups]
        warm = [model for model in models if self._is_warm(model)]
        if self._running:
            queued = self._desk.router.board.queued
            stuck = all(a.trace.ticket and a.trace.ticket in queued for a in self._running.values())
            if stuck and warm and self._model not in warm:
                # Somebody is using another of our models, so its lines can run meanwhile.
                await cancel(*self._running)
            return self._model
        if self._model in warm:
            return self._model
        usable = [model for model in [*warm, *models] if not self._is_paused(model)]
        return next(iter(usable), "")

    def _is_warm(self, model: str) -> bool:
        active = self._desk.router.active.get(model)
        return active is not None and active.state in (ModelState.READY, ModelState.STARTING)

    def _is_paused(self, model: str) -> bool:
        return monotonic() < self._paused_until.get(model, 0)

    def _concurrency(self) -> int:
        """No more than can run at once, so that a person never waits for lines that only wait."""
        router = self._desk.router
        limits = [
            router.config.settings.batches.concurrency,
            router.scheduler.settings.max_per_client,
        ]
        if model := router.config.models.get(self._model):
            limits[0] *= model.settings.instances
            limits.append(model.settings.concurrency_limit * model.settings.instances)
        return min(filter(None, limits))
