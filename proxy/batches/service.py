"""What the job manager, the line runner and the routes share."""

import asyncio
import hashlib
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from sqlite3 import Row

from proxy.batches.workers import Workers
from proxy.config.schema import ApiKey
from proxy.core.errors import Blame, Failure
from proxy.gateway.gateway import Gateway
from proxy.store import owners
from proxy.store.database import Database, StoreError, StoreFull

log = logging.getLogger("swapyard")

_PAUSE, _LOOK_EVERY, _WITH_NO_JOB = 1.0, 0.5, 3.0
_NO_STORE = "the store cannot be written, perhaps as its disk is full"


class BatchService:
    def __init__(self, store: Database, gateway: Gateway) -> None:
        self.store = store
        self.gateway = gateway
        self.workers = Workers(store.path)
        self.for_manager, self.for_runner = asyncio.Event(), asyncio.Event()
        """Set when there is news. Both also look now and then, for other processes' work."""
        self.has_jobs = True
        self.server = ""
        """What tells this server from others on its store, and lasts through a restart."""
        self.pauses: dict[int, str] = {}
        """Why each job that is held up here does not go on."""
        self._trouble: str | None = None
        self._owners: dict[tuple[str, str], str] = {}

    async def owner_of(self, key: ApiKey | None) -> str:
        if key is None:
            return ""
        if (known := (key.key, key.own_name)) not in self._owners:
            digest = hashlib.sha256(key.key.encode()).hexdigest()
            owner, is_on_record = await self.store.read(owners.find, digest, key.own_name)
            if not is_on_record:
                await self.store.write(owners.record, digest, key.own_name, owner)
            self._owners[known] = owner
        return self._owners[known]

    async def keys_by_owner(self) -> dict[str, ApiKey]:
        return {await self.owner_of(key): key for key in self.gateway.config.settings.api_keys}

    async def key_of(self, job: Row) -> ApiKey | None:
        keys = await self.keys_by_owner()
        if keys and job["owner"] and job["owner"] not in keys:
            message = "the key that made this batch has been removed"
            raise Failure(401, "invalid_api_key", message, Blame.PERMANENT)
        return keys.get(job["owner"])

    def why_paused(self, job: Row) -> str | None:
        is_unfinished = job["status"] in ("validating", "in_progress")
        return (self._trouble or self.pauses.get(job["seq"])) if is_unfinished else None

    async def repeat(self, step: Callable[[], Awaitable[None]], news: asyncio.Event) -> None:
        """A step that the store refuses is tried again, so a full disk only pauses the work."""
        trouble = None
        while True:
            news.clear()
            try:
                await step()
            except (StoreError, OSError) as error:
                if str(error) != trouble:
                    log.warning("batches are paused until the store can be used: %s", error)
                trouble = str(error)
                self._trouble = trouble if isinstance(error, StoreFull) else _NO_STORE
                await asyncio.sleep(_PAUSE)
            except Exception:  # One bad step must not end all jobs until the next restart.
                log.exception("a batch step failed")
                await asyncio.sleep(_PAUSE)
            else:
                if trouble:
                    trouble = self._trouble = None
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LOOK_EVERY if self.has_jobs else _WITH_NO_JOB):
                        await news.wait()
