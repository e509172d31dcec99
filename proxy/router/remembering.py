"""What the scheduler has learnt, kept in the store for the next start."""

import asyncio
import json
import time
from contextlib import suppress

from proxy.core.clock import monotonic
from proxy.router.router import Router
from proxy.store import learnt
from proxy.store.database import Database, StoreError

_SAVE_EVERY = 5.0


class Notebook:
    def __init__(self, router: Router, store: Database) -> None:
        self._router = router
        self._store = store
        self._saved: dict[str, object] = {}

    async def open(self) -> None:
        with suppress(StoreError):
            for model, saved_at, data in await self._store.read(learnt.load_all):
                with suppress(ValueError, LookupError, TypeError):  # It can be learnt again.
                    then = monotonic() - max(time.time() - saved_at, 0)
                    self._router.board.learnt.restore(model, json.loads(data), then)

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_EVERY)
            await self.save()

    async def save(self) -> None:
        """Only what has changed, so that an idle server leaves the disk alone."""
        known = self._router.board.learnt.export(self._router.config.models, monotonic())
        ageless = {model: {**data, "age": None} for model, data in known.items()}
        if news := {m: data for m, data in known.items() if ageless[m] != self._saved.get(m)}:
            with suppress(StoreError):
                await self._store.write(learnt.save, news, time.time())
                self._saved |= ageless
