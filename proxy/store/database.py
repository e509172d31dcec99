"""One SQLite connection, on a thread of its own."""

import asyncio
import os
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from proxy.store.migrations import NewerSchemaError, migrate

_P = ParamSpec("_P")
_T = TypeVar("_T")
_BUSY_TIMEOUT = 10.0


class StoreError(Exception):
    """The store cannot be used just now, as when the disk is full. Nothing was half written."""


class Database:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._thread = ThreadPoolExecutor(1, "store")
        self._connection: sqlite3.Connection | None = None

    @property
    def is_open(self) -> bool:
        return self._connection is not None

    async def open(self) -> None:
        """Raises `StoreError` or `NewerSchemaError`."""
        await self._on_thread(self._open)

    async def close(self) -> None:
        if self._connection:
            await self._on_thread(self._connection.close)
        self._thread.shutdown(wait=False)

    async def read(
        self,
        work: Callable[Concatenate[sqlite3.Connection, _P], _T],
        *args: _P.args,
        **named: _P.kwargs,
    ) -> _T:
        return await self._on_thread(lambda: self._transact("BEGIN", work, *args, **named))

    async def write(
        self,
        work: Callable[Concatenate[sqlite3.Connection, _P], _T],
        *args: _P.args,
        **named: _P.kwargs,
    ) -> _T:
        """In one transaction, which holds the write lock from its start."""
        return await self._on_thread(
            lambda: self._transact("BEGIN IMMEDIATE", work, *args, **named)
        )

    async def _on_thread(self, work: Callable[[], _T]) -> _T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except (sqlite3.Error, OSError) as error:
            raise StoreError(f"{self.path}: {getattr(error, 'strerror', None) or error}") from error

    def _open(self) -> None:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not self.path.exists():
            os.close(os.open(self.path, os.O_CREAT, 0o600))  # SQLite's side files copy the mode.
        db = self._connection = sqlite3.connect(self.path, _BUSY_TIMEOUT, isolation_level=None)
        db.row_factory = sqlite3.Row
        try:
            self._transact("BEGIN IMMEDIATE", migrate)
            db.execute("PRAGMA journal_mode = WAL")
            # A commit survives our being killed. A power cut may undo the last ones, no more.
            db.execute("PRAGMA synchronous = NORMAL")
            db.execute("PRAGMA journal_size_limit = 67108864")
        except (sqlite3.Error, NewerSchemaError):
            self._connection = None
            db.close()
            raise

    def _transact(self, begin: str, work: Callable[..., _T], *args: object, **named: object) -> _T:
        if self._connection is None:
            raise StoreError(f"{self.path} could not be opened at the start")
        with self._connection as db:
            db.execute(begin)
            return work(db, *args, **named)
