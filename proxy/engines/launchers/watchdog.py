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
    """Tells a separate process which engines run, so that it can stop them if we are killed."""

    def __init__(self, *, detached: bool) -> None:
        """A `detached` watchdog is no child of ours, and is not replaced if somebody kills it."""
        self._detached = detached
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._lines: dict[int | str, bytes] = {}
        """These messages still hold, and are sent again to a new watchdog."""

    def start(self) -> None:
        """Start the watchdog, or start it again if somebody killed it."""
        with self._lock:
            if self._process and (self._process.poll() is None or self._detached):
                return
            self._close()
            argv = [sys.executable, "-I", "-S", watchdog_main.__file__]
            if self._detached:
                argv.append("--detach")
            self._process = subprocess.Popen(
                argv,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                **system.DETACHED,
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
        """Have a process group and its container stopped, should we be killed before `forget`.

        With `needs_pid`, `stop_argv` names the pid, and so is run only while the group lives.
        """
        engine = {
            "pid": pid,
            "birth": ProcessTree.start_time_of(pid),
            "stop": stop_argv,
            "env": env,
            "container": container,
            "needs_pid": needs_pid,
        }
        self._remember(pid, engine)

    @contextmanager
    def expecting(self, marker: str) -> Iterator[None]:
        """Cover the moment between a spawn and `watch`, by a `marker` in the new environment."""
        self._remember(marker, {"pid": marker, "stop": [], "marker": marker})
        try:
            yield
        finally:
            self.forget(marker)

    def keep_hook(self, name: str, stop_argv: Sequence[str], env: Mapping[str, str]) -> None:
        """Have `stop_argv` run for a server that is not our process. `forget` takes its `name`."""
        self.start()
        self._remember(name, {"pid": name, "stop": stop_argv, "env": env})

    def forget(self, pid: int | str) -> None:
        """Tell the watchdog that a group, a marker or a hook needs no more watching."""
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
        """End the watchdog's input, and wait until it has stopped what was left and exited."""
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
