"""A command with all the workers that it starts, watched from the event loop."""

import asyncio
import os
import subprocess
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress

import psutil

from proxy.core.clock import monotonic
from proxy.core.tasks import wait_for_all
from proxy.engines.launchers.base import OnOutput
from proxy.machine.system import ProcessTree

_POLL = 0.01
_SEARCH_INTERVAL = 1.0


def spawn(
    argv: Sequence[str], env: Mapping[str, str], stdin: int = subprocess.DEVNULL
) -> ProcessTree:
    """Start a command, with `env` on top of our own variables. This blocks.

    asyncio's own subprocesses would wait on a pipe that any worker can keep open.
    """
    return ProcessTree(argv, {**os.environ, **env}, stdin)


class ProcessGroup:
    """Passes on a running command's output, and tells when it and all its workers have ended."""

    def __init__(self, tree: ProcessTree, on_output: OnOutput) -> None:
        self.tree = tree
        self.pid = tree.pid
        self._loop = asyncio.get_running_loop()
        self.exit_code: asyncio.Future[int] = self._loop.create_future()
        self._on_output = on_output
        self._unfollow = tree.follow(self._loop, self._read)
        self._is_following = True
        self._known_pids = [tree.pid]
        self._next_search = monotonic() + _SEARCH_INTERVAL
        threading.Thread(target=self._wait_for_its_leader, daemon=True).start()

    def members(self) -> list[psutil.Process]:
        """List its living processes. This blocks, and looks at every process of the machine."""
        self._known_pids = list(self.tree.pids(psutil.pids()))
        self._next_search = monotonic() + _SEARCH_INTERVAL
        return self._alive(self._known_pids)

    def known_members(self) -> list[psutil.Process]:
        """List its processes, with at most one search a second while the leader lives.

        This blocks. The caller can find newer members cheaply among the descendants of these.
        """
        if self.exit_code.done() or monotonic() > self._next_search:
            return self.members()
        return self._alive(self._known_pids)

    async def has_members(self) -> bool:
        return self.tree.exists() and len(await asyncio.to_thread(self.members)) > 0

    async def wait(self, timeout: float | None) -> bool:
        """Wait for the whole group to end, and say whether it did so in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await wait_for_all(self.exit_code)
                while await self.has_members():
                    await asyncio.sleep(_POLL)
                self._stop_reading()
                self.tree.close()
                return True
        return False

    async def kill(self) -> None:
        self.tree.kill()
        await self.wait(None)

    def _alive(self, pids: Sequence[int]) -> list[psutil.Process]:
        """List those of `pids` that are living members of the group.

        Zombies are left out: they hold nothing, and nobody may be there to reap them.
        """
        alive = []
        for pid in self.tree.pids(pids):
            with suppress(OSError, psutil.Error):
                process = psutil.Process(pid)
                if process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
                    alive.append(process)
        return alive

    def _wait_for_its_leader(self) -> None:
        """Block a thread until the command's own process exits, and then tell the loop."""
        code = self.tree.leader.wait()
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._exited, code)

    def _exited(self, code: int) -> None:
        self._read()  # Its last words explain the exit, so they come first.
        self.tree.exists()  # If it is gone, it must know before its number is another's.
        self.exit_code.set_result(code)

    def _read(self) -> None:
        """Pass on any output that is waiting, and stop reading at its end."""
        if not self._is_following:
            return
        data = self.tree.read()
        if data:
            self._on_output(data)
        elif data is not None:
            self._stop_reading()

    def _stop_reading(self) -> None:
        if self._is_following:
            self._is_following = False
            self._unfollow()
