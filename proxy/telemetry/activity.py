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
    def __init__(self, store: Database) -> None:
        self.entries: deque[Entry] = deque(maxlen=0)
        self.added = 0
        self.totals: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """By model. Entries that have dropped out of the list still count."""
        self._earlier = 0
        self._store = store
        self._saved = 0

    def resize(self, size: int) -> None:
        self.entries = deque(self.entries, maxlen=size)

    def extend(self, entries: list[Entry]) -> None:
        self.entries.extend(entries)
        self.added += len(entries)
        self._add_up(entries)

    @property
    def last_number(self) -> int:
        """Entries are numbered from 1 as their requests end, while ids go by arrival."""
        return self._earlier + self.added

    def numbered(self) -> list[tuple[int, Entry]]:
        return list(enumerate(self.entries, self.last_number - len(self.entries) + 1))

    def newest(self, count: int) -> list[Entry]:
        return list(islice(reversed(self.entries), count))

    async def open(self) -> None:
        with suppress(StoreError):
            self.entries.extend(await self._store.read(activity.latest, self.entries.maxlen or 0))
            self._add_up(list(self.entries))
            self._earlier = await self._store.read(activity.count_so_far)

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_EVERY)
            await self.save()

    async def save(self) -> None:
        saved, self._saved = self._saved, self.added
        if unsaved := self.newest(self.added - saved):
            try:
                await self._store.write(activity.add, unsaved[::-1], self.entries.maxlen or 0)
            except StoreError:
                self._saved = saved

    def _add_up(self, entries: list[Entry]) -> None:
        for model, run in groupby(entries, attrgetter("model")):
            some, totals = list(run), self.totals[model]
            totals["requests"] += len(some)
            for name in ("prompt_tokens", "completion_tokens", "cached_tokens"):
                totals[name] += sum(map(attrgetter(name), some))
