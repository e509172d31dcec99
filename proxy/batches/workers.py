"""Which of the processes that share a store are alive. Every call blocks.

Each holds a lock on a file of its own, which the system drops however the process ends. So a claim
is known to be stale at once, and a slow line is never taken for a dead one.
"""

import fcntl
import glob
import os
import secrets
import tempfile
import threading
from contextlib import suppress
from pathlib import Path


class Workers:
    def __init__(self, store: Path) -> None:
        self.me = secrets.token_hex(8)
        self._store = store.resolve()
        self._joining = threading.Lock()
        self._lock: int | None = None

    def join(self) -> None:
        """Before the first claim. Also clears away what killed processes left."""
        with self._joining:
            if self._lock is None:
                for path in self._store.parent.glob(f"{glob.escape(self._store.name)}-worker-*"):
                    self.is_alive(path.name.rpartition("-")[2])
                # Locked before it has its name, or another process could take it for a dead one's.
                lock, draft = tempfile.mkstemp(dir=self._store.parent, prefix=".worker-")
                fcntl.flock(lock, fcntl.LOCK_EX)
                os.rename(draft, self._path(self.me))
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
        return Path(f"{self._store}-worker-{worker}")
