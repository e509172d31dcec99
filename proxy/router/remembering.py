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


class LearntStore:
    """Saves what the scheduler learns, and gives it back after a restart."""

    def __init__(self, router: Router, store: Database) -> None:
        self._router = router
        self._store = store
        self._saved: dict[str, object] = {}
        """Each model's data as it was last saved, without its age, which changes all the time."""

    async def open(self) -> None:
        """Restore what earlier runs have learnt, as far as it can be read."""
        with suppress(StoreError):
            for model, saved_at, data in await self._store.read(learnt.load_all):
                with suppress(ValueError, LookupError, TypeError):  # It can be learnt again.
                    exported_at = monotonic() - max(time.time() - saved_at, 0)
                    self._router.board.learnt.restore(model, json.loads(data), exported_at)

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_EVERY)
            await self.save()

    async def save(self) -> None:
        """Save only the models whose data has changed, so that an idle server writes nothing."""
        known = self._router.board.learnt.export(self._router.config.models, monotonic())
        ageless = {model: {**data, "age": None} for model, data in known.items()}
        changed = {
            model: data for model, data in known.items() if ageless[model] != self._saved.get(model)
        }
        if changed:
            with suppress(StoreError):
                await self._store.write(learnt.save, changed, time.time())
                self._saved |= ageless
