"""Standard output, written from a thread: a full pipe or a paused terminal must stop no request."""

import threading
from contextlib import suppress

_MAX_PENDING_BYTES = 2**20


class Console:
    """Queues bytes for a file descriptor, and writes them from a thread of its own."""

    def __init__(self, descriptor: int = 1) -> None:
        self._descriptor = descriptor
        self._pending = bytearray()
        self._dropped = 0
        self._closing = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="console", daemon=True)
        self._thread.start()

    def write(self, data: bytes) -> None:
        """Queue bytes without waiting for the output, or drop them if too many are queued."""
        with self._changed:
            if len(self._pending) < _MAX_PENDING_BYTES:
                self._pending += data
            else:
                self._dropped += len(data)
            self._changed.notify()

    def close(self) -> None:
        """Give the thread up to a second to write what is queued, and let it end."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(timeout=1)

    def _run(self) -> None:
        """Write whatever is queued until the console is closed. This is the thread's work."""
        while data := self._take_pending():
            # Unlike os.write, this shows UTF-8 rightly on a Windows console.
            with suppress(OSError), open(self._descriptor, "wb", 0, closefd=False) as output:
                while data:
                    written = output.write(data)
                    if not written:  # An output that does not block is full, so the rest is lost.
                        break
                    del data[:written]

    def _take_pending(self) -> bytearray:
        """Wait for queued bytes and take them, with a note of any loss. Empty means closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._pending or self._closing)
            data = self._pending
            self._pending = bytearray()
            if self._dropped:
                data += b"\n[%d bytes of log dropped: nothing was reading]\n" % self._dropped
                self._dropped = 0
            return data
