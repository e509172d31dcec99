"""Moves jobs through their states: everything but running their lines."""

import logging
import time
from functools import partial
from sqlite3 import Row

from proxy.batches import formats
from proxy.batches.service import BatchService
from proxy.batches.validator import Validator
from proxy.machine import disk
from proxy.store import files, jobs, lines
from proxy.store.database import StoreError

log = logging.getLogger("swapyard")


class JobManager:
    """Validates new jobs, closes those that have ended, and clears expired files away."""

    def __init__(self, service: BatchService) -> None:
        self._service = service
        self._store = service.store
        self._has_free_space = True
        """The store's file may hold unused space, which can be given back to the disk."""

    async def run(self) -> None:
        await self._service.repeat(self._step, self._service.wake_manager)

    async def _step(self) -> None:
        """Tidy the store, and move each unfinished job on by one step."""
        await self._tidy_store()  # This comes first, as the jobs may be waiting for the space.
        # This puts each key's name on record before its secret can change.
        await self._service.keys_by_owner()
        unfinished = await self._store.read(jobs.unfinished)
        if unfinished and not self._service.has_jobs:
            self._service.wake_runner.set()
        self._service.has_jobs = bool(unfinished)
        for job in unfinished:
            await disk.shared(self._service.workers, self._service.workers.join)
            try:
                if await self._advance(job):
                    self._service.wake_manager.set()
                    self._service.wake_runner.set()
            except StoreError:
                raise
            except Exception:  # The jobs behind it must go on.
                log.exception("%s cannot advance", job["id"])

    async def _tidy_store(self) -> None:
        """Delete some of an expired file, or else give some free space back to the disk."""
        if file := await self._store.read(files.next_expired):
            await self._store.write(files.sweep, file)
            self._has_free_space = True
        elif self._has_free_space:
            self._has_free_space = False
            try:
                self._has_free_space = await self._store.give_space_back()
            except StoreError as error:  # The next deletion tries again.
                log.warning("the store could not give its free space back: %s", error)
        if self._has_free_space:
            self._service.wake_manager.set()

    async def _advance(self, job: Row) -> bool:
        """Do the next thing that a job's state calls for. Returns whether anything changed."""
        status = job["status"]
        if status == "validating":
            return await self._validate(job)
        if status == "finalizing":
            await self._close(job, "completed")
        elif status == "cancelling":
            await self._cut_short(job, "cancelled")
        elif job["done"] + job["failed"] == job["total"] and not job["cut_short"]:
            # A job that was cut short counts its unsent lines as failed, and is not complete.
            await self._store.write(jobs.move, job["seq"], "finalizing")
        elif job["expires_at"] <= time.time():
            await self._cut_short(job, "expired")
        else:
            return await self._free_stale_claims(job)
        return True

    async def _validate(self, job: Row) -> bool:
        """Check a job's input. Returns False if that is left to another live process."""
        me = self._service.workers.me
        if job["checker"] not in (None, me) and await self._is_alive(job["checker"]):
            return False
        if await self._store.write(jobs.claim_check, job, me):
            may_run = await Validator(self._service, job).run()
            if not may_run:
                self._has_free_space = True
        return True

    async def _cut_short(self, job: Row, status: str) -> None:
        """End a job early. What has finished is kept, and the other lines go to the error file."""
        if job["done"] + job["failed"] < job["total"]:
            message = f"the batch was {status} before this request finished"
            result_of = partial(formats.failed, code=f"batch_{status}", message=message)
            await self._store.write(lines.fail_some, job["seq"], result_of)
        else:
            await self._close(job, status)

    async def _close(self, job: Row, status: str) -> None:
        """Give a job its final status."""
        await self._store.write(jobs.close, job["id"], status)
        log.info("%s is %s: %d done, %d failed", job["id"], status, job["done"], job["failed"])

    async def _free_stale_claims(self, job: Row) -> bool:
        """Put the lines that dead processes had claimed back. Returns whether there were any."""
        claimants = await self._store.read(lines.claimants, job["seq"])
        others = set(claimants) - {self._service.workers.me}
        dead = [worker for worker in others if not await self._is_alive(worker)]
        for worker in dead:
            await self._store.write(lines.release, job["seq"], worker)
        return bool(dead)

    async def _is_alive(self, worker: str) -> bool:
        return await disk.run(self._service.workers.is_alive, worker)
