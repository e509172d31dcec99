"""The latest requests: in memory for the dashboard, and saved now and then for the next start."""

import asyncio
from collections import Counter, defaultdict, deque
from contextlib import suppress
from itertools import groupby, islice
from operator import attrgetter

from proxy.store import activity
from proxy.store.activity import Entry
from proxy.store.database import Database, StoreError

_SAVE_EVERY = 2.0


class Activity:
    """Keeps an entry for each of the latest requests that have ended, and each model's totals."""

    def __init__(self, store: Database) -> None:
        self.entries: deque[Entry] = deque(maxlen=0)
        self.added = 0
        """This counts the entries added since swapyard started."""
        self.totals: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """Each model's requests and tokens add up here, even once they drop out of `entries`."""
        self._count_before_start = 0
        self._store = store
        self._saved = 0
        """This many of the added entries are in the store, or on their way there."""

    def resize(self, size: int) -> None:
        """Keep only the newest `size` entries from now on."""
        self.entries = deque(self.entries, maxlen=size)

    def extend(self, entries: list[Entry]) -> None:
        self.entries.extend(entries)
        self.added += len(entries)
        self._add_to_totals(entries)

    @property
    def last_number(self) -> int:
        """The newest entry's number. Numbers go from 1 as requests end, and ids go by arrival."""
        return self._count_before_start + self.added

    def numbered(self) -> list[tuple[int, Entry]]:
        """List the entries with their numbers, the oldest first."""
        first_number = self.last_number - len(self.entries) + 1
        return list(enumerate(self.entries, first_number))

    def newest(self, count: int) -> list[Entry]:
        """List at most `count` entries, the newest first."""
        return list(islice(reversed(self.entries), count))

    async def open(self) -> None:
        """Load the entries that earlier runs saved, and go on from their numbers."""
        with suppress(StoreError):
            self.entries.extend(await self._store.read(activity.latest, self.entries.maxlen or 0))
            self._add_to_totals(list(self.entries))
            self._count_before_start = await self._store.read(activity.count_so_far)

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_EVERY)
            await self.save()

    async def save(self) -> None:
        """Write the new entries to the store. If that fails, the next call tries them again."""
        saved_before = self._saved
        self._saved = self.added
        if unsaved := self.newest(self.added - saved_before):
            try:
                await self._store.write(activity.add, unsaved[::-1], self.entries.maxlen or 0)
            except StoreError:
                self._saved = saved_before

    def _add_to_totals(self, entries: list[Entry]) -> None:
        for model, group in groupby(entries, attrgetter("model")):
            model_entries = list(group)
            totals = self.totals[model]
            totals["requests"] += len(model_entries)
            for name in ("prompt_tokens", "completion_tokens", "cached_tokens"):
                totals[name] += sum(map(attrgetter(name), model_entries))
