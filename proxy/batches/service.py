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

_PAUSE = 1.0
_POLL_INTERVAL = 0.5
_IDLE_POLL_INTERVAL = 3.0
_NO_STORE = "the store cannot be written, perhaps as its disk is full"


class BatchService:
    """Holds the store and the gateway for jobs, and knows who owns a job and why it is paused."""

    def __init__(self, store: Database, gateway: Gateway) -> None:
        self.store = store
        self.gateway = gateway
        self.workers = Workers(store.path)
        self.wake_manager = asyncio.Event()
        self.wake_runner = asyncio.Event()
        """These wake the manager and the runner. Both also poll, for other processes' work."""
        self.has_jobs = True
        self.server = ""
        """This tells this server from others on its store, and lasts through a restart."""
        self.pauses: dict[int, str] = {}
        """This says why each job that is held up here does not go on."""
        self._store_trouble: str | None = None
        self._owners: dict[tuple[str, str], str] = {}

    async def owner_of(self, key: ApiKey | None) -> str:
        """Give the id under which a key's jobs and files are stored, recording it if it is new."""
        if key is None:
            return ""
        identity = key.key, key.own_name
        if identity not in self._owners:
            digest = hashlib.sha256(key.key.encode()).hexdigest()
            owner, is_on_record = await self.store.read(owners.find, digest, key.own_name)
            if not is_on_record:
                await self.store.write(owners.record, digest, key.own_name, owner)
            self._owners[identity] = owner
        return self._owners[identity]

    async def keys_by_owner(self) -> dict[str, ApiKey]:
        return {await self.owner_of(key): key for key in self.gateway.config.settings.api_keys}

    async def key_of(self, job: Row) -> ApiKey | None:
        """Find the key that a job runs under, if any. Raises `Failure` if it has been removed."""
        keys = await self.keys_by_owner()
        if keys and job["owner"] and job["owner"] not in keys:
            message = "the key that made this batch has been removed"
            raise Failure(401, "invalid_api_key", message, Blame.PERMANENT)
        return keys.get(job["owner"])

    def why_paused(self, job: Row) -> str | None:
        if job["status"] not in ("validating", "in_progress"):
            return None
        return self._store_trouble or self.pauses.get(job["seq"])

    async def repeat(self, step: Callable[[], Awaitable[None]], wake_up: asyncio.Event) -> None:
        """Run `step` for ever: whenever `wake_up` is set, and now and then besides.

        A step that the store refuses is tried again, so a full disk only pauses the work.
        """
        last_error = None
        while True:
            wake_up.clear()
            try:
                await step()
            except (StoreError, OSError) as error:
                if str(error) != last_error:
                    log.warning("batches are paused until the store can be used: %s", error)
                last_error = str(error)
                self._store_trouble = last_error if isinstance(error, StoreFull) else _NO_STORE
                await asyncio.sleep(_PAUSE)
            except Exception:  # One bad step must not end all jobs until the next restart.
                log.exception("a batch step failed")
                await asyncio.sleep(_PAUSE)
            else:
                if last_error:
                    last_error = None
                    self._store_trouble = None
                interval = _POLL_INTERVAL if self.has_jobs else _IDLE_POLL_INTERVAL
                with suppress(TimeoutError):
                    async with asyncio.timeout(interval):
                        await wake_up.wait()
