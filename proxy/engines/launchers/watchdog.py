"""Our end of the pipe to the watchdog. Its methods block, so they run in worker threads."""

import json
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from proxy.engines.launchers import watchdog_main
from proxy.engines.launchers.containers import Container
from proxy.machine.system import ProcessTree, system


class Watchdog:
    def __init__(self, *, detached: bool) -> None:
        """Detached, it is no child of ours, and is not replaced if somebody kills it."""
        self._detached = detached
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._lines: dict[int | str, bytes] = {}

    def start(self) -> None:
        """Start it, or start it again if somebody killed it."""
        with self._lock:
            if self._process is None or (self._process.poll() is not None and not self._detached):
                self._close()
                self._process = subprocess.Popen(
                    [
                        sys.executable,
                        "-I",
                        "-S",
                        watchdog_main.__file__,
                        *["--detach"] * self._detached,
                    ],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    **system.APART,
                )
                if self._detached:
                    self._process.wait()
                self._send(b"".join(self._lines.values()))

    def watch(
        self,
        pid: int,
        stop_argv: Sequence[str],
        env: Mapping[str, str],
        container: Container | None,
        *,
        needs_pid: bool = False,
    ) -> None:
        engine: dict[str, object] = {
            "pid": pid,
            "birth": ProcessTree.birth_of(pid),
            "stop": stop_argv,
            "env": env,
        }
        self._remember(pid, engine | {"container": container, "needs_pid": needs_pid})

    @contextmanager
    def expecting(self, marker: str) -> Iterator[None]:
        """For the moment between a spawn and `watch`. `marker` is in the new environment."""
        self._remember(marker, {"pid": marker, "stop": [], "marker": marker})
        try:
            yield
        finally:
            self.forget(marker)

    def keep_hook(self, name: str, stop_argv: Sequence[str], env: Mapping[str, str]) -> None:
        """For a server that is no process of ours. `forget` takes its name."""
        self.start()
        self._remember(name, {"pid": name, "stop": stop_argv, "env": env})

    def forget(self, pid: int | str) -> None:
        with self._lock:
            self._lines.pop(pid, None)
            self._send(_line({"pid": pid, "gone": True}))

    def close(self) -> None:
        with self._lock:
            self._close()

    def _remember(self, key: int | str, message: Mapping[str, object]) -> None:
        with self._lock:
            self._lines[key] = _line(message)
            self._send(self._lines[key])

    def _close(self) -> None:
        if self._process is not None:
            self._process.communicate()
            self._process = None

    def _send(self, lines: bytes) -> None:
        if self._process and self._process.stdin:
            with suppress(OSError):
                self._process.stdin.write(lines)
                self._process.stdin.flush()


def _line(message: Mapping[str, object]) -> bytes:
    return json.dumps(message).encode() + b"\n"
