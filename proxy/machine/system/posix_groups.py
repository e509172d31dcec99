"""A command with all that it starts, as a process group."""

from __future__ import annotations

import os
import select
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

assert sys.platform != "win32"

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

_READ_SIZE = 64 * 1024


class ProcessTree:
    """Starts a command in a process group of its own, reads its output, and signals the group."""

    def __init__(
        self, argv: Sequence[str], env: Mapping[str, str], stdin: int = subprocess.DEVNULL
    ) -> None:
        """Start the command, with `env` as all of its environment.

        It blocks, and raises `OSError` or `ValueError`.
        """
        self.leader = subprocess.Popen(
            argv,
            env=env,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        assert self.leader.stdout is not None
        self.pid = self.leader.pid
        self._output = self.leader.stdout
        self._gone = False
        os.set_blocking(self._output.fileno(), False)

    def exists(self) -> bool:
        """Whether any process of the group is left."""
        return self._signal(0)

    def pids(self, candidates: Sequence[int]) -> Iterator[int]:
        """Yield those of `candidates` that are in the group."""
        for pid in candidates:
            with suppress(OSError):
                if os.getpgid(pid) == self.pid:
                    yield pid

    def ask_to_end(self) -> None:
        self._signal(signal.SIGTERM)

    def pause(self) -> None:
        self._signal(signal.SIGSTOP)

    def resume(self) -> None:
        self._signal(signal.SIGCONT)

    def kill(self) -> None:
        self._signal(signal.SIGKILL)

    def close(self) -> None:
        """Kill what is left, such as a worker that was forked just now, and close the output."""
        self.kill()
        self._gone = True
        self._output.close()

    def read(self, patience: float = 0) -> bytes | None:
        """Read some output, waiting at most `patience` seconds for it.

        Gives None if there is nothing yet, and no bytes at the end of the output.
        """
        if patience:
            poll = select.poll()  # select() cannot take the high descriptors of a busy server.
            poll.register(self._output, select.POLLIN)
            poll.poll(patience * 1000)
        with suppress(BlockingIOError):
            return os.read(self._output.fileno(), _READ_SIZE)
        return None

    def follow(self, loop: AbstractEventLoop, read: Callable[[], None]) -> Callable[[], object]:
        """Have `read` called when there may be output, until what this returns is called."""
        descriptor = self._output.fileno()
        loop.add_reader(descriptor, read)
        return lambda: loop.remove_reader(descriptor)

    @staticmethod
    def describe_exit(code: int) -> str:
        """Put a return code into words that can follow the name of what has ended."""
        if code >= 0:
            return f"exited with code {code}"
        return f"was ended by signal {-code} ({signal.strsignal(-code)})"

    @staticmethod
    def start_time_of(pid: int) -> str | None:
        """Give a process's start time, if /proc has it. A later one with its pid has another."""
        with suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as stat:
            fields_after_the_name = stat.read().rpartition(b")")[2].split()
            return fields_after_the_name[19].decode()
        return None

    @classmethod
    def signal_orphans(cls, pid: int, birth: str | None, name: str = "") -> bool:
        """Send the signal `name` to a group that swapyard has left behind, for the watchdog.

        With no `name` it only looks. Gives False once the group is gone.
        """
        # A pid is not reused while its group lives, so a new owner means that the group is gone.
        if birth is not None and cls.start_time_of(pid) not in (None, birth):
            return False
        number = signal.Signals[name] if name else 0
        with suppress(OSError):
            os.killpg(pid, number)
            return True
        return False

    @staticmethod
    def kill_marked(marker: str) -> None:
        """Kill each process that /proc shows with `marker` in its environment, for the watchdog."""
        for environment in Path("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                if marker.encode() in environment.read_bytes().split(b"\0"):
                    os.kill(int(environment.parent.name), signal.SIGKILL)

    @staticmethod
    def run_and_forget(argv: Sequence[str], env: Mapping[str, str]) -> None:
        subprocess.Popen(argv, env=env)

    def _signal(self, number: int) -> bool:
        """Send the group a signal, and say whether it still exists.

        Once it is gone its number may be anyone's, so nothing more is sent.
        """
        if not self._gone:
            try:
                os.killpg(self.pid, number)
            except ProcessLookupError:
                self._gone = True
            except PermissionError:
                pass  # Only another user's are left, as under sudo. On macOS, zombies count so too.
        return not self._gone
