"""A command, with all the workers that it starts, as one process group."""

import asyncio
import os
import signal
import subprocess
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress

import psutil

from proxy.launchers.base import OnOutput
from proxy.tasks import finish

_READ_SIZE = 64 * 1024
_POLL = 0.01


def spawn(
    argv: Sequence[str], env: Mapping[str, str], stdin: int = subprocess.DEVNULL
) -> subprocess.Popen[bytes]:
    """Blocks. asyncio's own subprocesses would wait on a pipe that any worker can keep open."""
    return subprocess.Popen(
        argv,
        env={**os.environ, **env},
        stdin=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
    )


class ProcessGroup:
    def __init__(self, leader: subprocess.Popen[bytes], on_output: OnOutput) -> None:
        assert leader.stdout is not None
        self.pid = leader.pid
        self._loop = asyncio.get_running_loop()
        self.exit_code: asyncio.Future[int] = self._loop.create_future()
        self._output = leader.stdout
        self._on_output = on_output
        self._gone = False
        os.set_blocking(self._output.fileno(), False)
        self._loop.add_reader(self._output.fileno(), self._read)
        threading.Thread(target=self._wait_for, args=[leader], daemon=True).start()

    def signal(self, number: int) -> bool:
        """False once the group is gone. After that its number may be anyone's, and is left be."""
        if not self._gone:
            try:
                os.killpg(self.pid, number)
            except ProcessLookupError:
                self._gone = True
            except PermissionError:
                pass  # Only members of another user are left, as under sudo.
        return not self._gone

    def members(self) -> list[psutil.Process]:
        """Blocks. Zombies are left out: they hold nothing, and nobody may be there to reap them."""
        found = []
        for pid in psutil.pids():
            with suppress(OSError, psutil.Error):
                if os.getpgid(pid) == self.pid:
                    process = psutil.Process(pid)
                    if process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
                        found.append(process)
        return found

    async def has_members(self) -> bool:
        return self.signal(0) and len(await asyncio.to_thread(self.members)) > 0

    async def wait(self, timeout: float | None) -> bool:
        """Whether the whole group ended in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await finish(self.exit_code)
                while await self.has_members():
                    await asyncio.sleep(_POLL)
                self.signal(signal.SIGKILL)  # For one that was forked while we looked.
                self._gone = True
                self._close_output()
                return True
        return False

    async def kill(self) -> None:
        self.signal(signal.SIGKILL)
        await self.wait(None)

    def _wait_for(self, leader: subprocess.Popen[bytes]) -> None:
        code = leader.wait()
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._exited, code)

    def _exited(self, code: int) -> None:
        self._read()  # Its last words explain the exit, so they come first.
        self.signal(0)
        self.exit_code.set_result(code)

    def _read(self) -> None:
        if self._output.closed:
            return
        with suppress(BlockingIOError):
            if data := os.read(self._output.fileno(), _READ_SIZE):
                self._on_output(data)
            else:
                self._close_output()

    def _close_output(self) -> None:
        if not self._output.closed:
            self._loop.remove_reader(self._output.fileno())
            self._output.close()
