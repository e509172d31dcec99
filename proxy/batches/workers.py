"""Which of the processes that share a store are alive. Every call blocks.

Each holds a file of its own, which the system lets go however the process ends. So a claim
is known to be stale at once, and a slow line is never taken for a dead one.
"""

import glob
import os
import secrets
import threading
from pathlib import Path

from proxy.machine.system import system


class Workers:
    """This process's mark among those that share a store, and a test of the others' marks."""

    def __init__(self, store: Path) -> None:
        self.me = secrets.token_hex(8)
        self._store = store.resolve()
        self._joining = threading.Lock()
        self._lock: int | None = None

    def join(self) -> None:
        """Mark this process as alive, which it must be before its first claim.

        The first call also clears away the files that killed processes left.
        """
        with self._joining:
            if self._lock is None:
                for path in self._store.parent.glob(f"{glob.escape(self._store.name)}-worker-*"):
                    self.is_alive(path.name.rpartition("-")[2])
                self._lock = system.hold(self._path(self.me))

    def leave(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            system.remove_unless_held(self._path(self.me))
            self._lock = None

    def is_alive(self, worker: str) -> bool:
        """Whether a process still holds its file. A dead one's file is removed."""
        return not system.remove_unless_held(self._path(worker))

    def _path(self, worker: str) -> Path:
        return Path(f"{self._store}-worker-{worker}")
