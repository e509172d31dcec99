"""Which of the processes that share a store are alive. Every call blocks.

Each holds a lock on a file of its own, which the system drops however the process ends. So a claim
is known to be stale at once, and a slow line is never taken for a dead one.
"""

import fcntl
import os
import secrets
from contextlib import suppress
from pathlib import Path


class Workers:
    def __init__(self, store: Path) -> None:
        self.me = secrets.token_hex(8)
        self._store = store
        self._lock: int | None = None

    def join(self) -> None:
        if self._lock is None:
            lock = os.open(self._path(self.me), os.O_CREAT | os.O_RDWR, 0o600)
            fcntl.flock(lock, fcntl.LOCK_EX)
            self._lock = lock

    def leave(self) -> None:
        if self._lock is not None:
            self._path(self.me).unlink(missing_ok=True)
            os.close(self._lock)
            self._lock = None

    def is_alive(self, worker: str) -> bool:
        with suppress(FileNotFoundError), self._path(worker).open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
            self._path(worker).unlink()
        return False

    def _path(self, worker: str) -> Path:
        return Path(f"{self._store.resolve()}-worker-{worker}")
