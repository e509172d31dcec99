"""One SQLite connection, on a thread of its own."""

import asyncio
import os
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from proxy.machine.caches import make_private_folder
from proxy.machine.system import system
from proxy.store.migrations import NewerSchemaError, migrate

_P = ParamSpec("_P")
_T = TypeVar("_T")
_BUSY_TIMEOUT = 10.0
_INCREMENTAL_VACUUM = 2
"""This is SQLite's number for `auto_vacuum = INCREMENTAL`."""
_PAGES_PER_VACUUM = 2048


class StoreError(Exception):
    """The store cannot be used just now, as when the disk is full. Nothing was half written."""


class StoreFull(StoreError):
    """The store has reached `store.maxSize`."""


class Database:
    """Runs functions on the store, each in one transaction, without blocking the event loop.

    Such a function takes the connection as its first argument. SQLite's errors and the system's
    are raised as `StoreError`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.max_size = 0
        """`grow` keeps the store within so many bytes. 0 means no limit."""
        self._thread = ThreadPoolExecutor(1, "store")
        self._connection: sqlite3.Connection | None = None

    @property
    def is_open(self) -> bool:
        return self._connection is not None

    async def open(self) -> None:
        """Create or open the file, and migrate it. Raises `StoreError` or `NewerSchemaError`."""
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
        """Call `work` in one transaction, which does not take the write lock."""
        return await self._on_thread(lambda: self._transact("BEGIN", work, *args, **named))

    async def write(
        self,
        work: Callable[Concatenate[sqlite3.Connection, _P], _T],
        *args: _P.args,
        **named: _P.kwargs,
    ) -> _T:
        """Call `work` in one transaction, which holds the write lock from its start."""
        return await self._on_thread(
            lambda: self._transact("BEGIN IMMEDIATE", work, *args, **named)
        )

    async def grow(
        self,
        work: Callable[Concatenate[sqlite3.Connection, _P], _T],
        *args: _P.args,
        **named: _P.kwargs,
    ) -> _T:
        """Write what a user adds, or undo it and raise `StoreFull` if it passes `max_size`."""

        def within_the_limit(db: sqlite3.Connection) -> _T:
            bytes_before = _used_bytes(db)
            result = work(db, *args, **named)
            if _used_bytes(db) > max(self.max_size, bytes_before):
                limit = f"{self.max_size:,} bytes (store.maxSize)"
                raise StoreFull(f"the store may hold {limit}; delete some files, or raise that")
            return result

        if self.max_size:
            return await self.write(within_the_limit)
        return await self.write(work, *args, **named)

    async def give_space_back(self) -> bool:
        """Return some of the space of deleted rows to the system, and tell whether more is left."""
        return await self._on_thread(self._vacuum_some)

    def _vacuum_some(self) -> bool:
        """Free some pages, or truncate the log if none remain. Tell whether more is left to do."""
        db = self._connection
        assert db is not None
        if _pragma(db, "auto_vacuum") != _INCREMENTAL_VACUUM:
            # A store that an older version made needs this once. Deleted text still lies in it.
            db.execute("VACUUM")
        db.executescript(f"PRAGMA incremental_vacuum({_PAGES_PER_VACUUM})")
        if _pragma(db, "freelist_count"):
            return True
        is_blocked = db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
        return bool(is_blocked)

    async def _on_thread(self, work: Callable[[], _T]) -> _T:
        """Call `work` on the store's thread, and turn a failure of the disk into `StoreError`."""
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except (sqlite3.Error, OSError) as error:
            reason = getattr(error, "strerror", None) or error
            raise StoreError(f"{self.path}: {reason}") from error

    def _open(self) -> None:
        """Connect to the file, making it private if it is new, and bring its schema up to date."""
        make_private_folder(self.path.parent)
        if not self.path.exists():
            os.close(os.open(self.path, os.O_CREAT, 0o600))  # SQLite's side files copy the mode.
            system.make_private(self.path)
        db = sqlite3.connect(self.path, _BUSY_TIMEOUT, isolation_level=None)
        self._connection = db
        db.row_factory = sqlite3.Row
        try:
            db.execute("PRAGMA secure_delete = ON")
            db.execute(f"PRAGMA auto_vacuum = {_INCREMENTAL_VACUUM}")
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
        """Call `work` after the statement `begin`. Commit if it returns, and roll back if not."""
        if self._connection is None:
            raise StoreError(f"{self.path} could not be opened at the start")
        with self._connection as db:
            db.execute(begin)
            return work(db, *args, **named)


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


def _used_bytes(db: sqlite3.Connection) -> int:
    used_pages = _pragma(db, "page_count") - _pragma(db, "freelist_count")
    return used_pages * _pragma(db, "page_size")


def peek(store: Path, read: Callable[[sqlite3.Connection], _T]) -> _T | None:
    """Call `read` on a read-only connection, or give None if the store cannot be read.

    It is for a command that runs beside the server. It creates and migrates nothing, and blocks.
    """
    address = f"{store.absolute().as_uri()}?mode=ro"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as db:
        return read(db)
    return None
