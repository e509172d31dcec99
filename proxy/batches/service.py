"""What the job manager, the line runner and the routes share."""

import asyncio
import hashlib
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from proxy.batches.workers import Workers
from proxy.config.schema import ApiKey
from proxy.errors import Blame, Failure
from proxy.gateway.gateway import Gateway
from proxy.store.database import Database, StoreError

log = logging.getLogger("swapyard")

_PAUSE = 1.0


def owner_of(key: ApiKey | None) -> str:
    """The store never holds a key itself."""
    return hashlib.sha256(key.key.encode()).hexdigest() if key else ""


class BatchService:
    def __init__(self, store: Database, gateway: Gateway) -> None:
        self.store = store
        self.gateway = gateway
        self.workers = Workers(store.path)
        self.for_manager, self.for_runner = asyncio.Event(), asyncio.Event()
        """Set when there is news. Both also look now and then, for other processes' work."""

    def key_of(self, owner: str) -> ApiKey | None:
        keys = self.gateway.config.settings.api_keys
        found = next((key for key in keys if owner_of(key) == owner), None)
        if keys and owner and not found:
            message = "the key that made this batch has been removed"
            raise Failure(401, "invalid_api_key", message, Blame.PERMANENT)
        return found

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
                await asyncio.sleep(_PAUSE)
            except Exception:  # One bad step must not end all jobs until the next restart.
                log.exception("a batch step failed")
                await asyncio.sleep(_PAUSE)
            else:
                trouble = None
                with suppress(TimeoutError):
                    async with asyncio.timeout(_PAUSE / 2):
                        await news.wait()
