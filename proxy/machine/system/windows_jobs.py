"""A command with all that it starts, in a Job Object. Windows ends that however swapyard ends."""

from __future__ import annotations

import ctypes
import errno
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

assert sys.platform == "win32"

import _winapi
import msvcrt
from ctypes import wintypes

from proxy.machine.system import command_lines
from proxy.machine.system.windows import find_program, variable_named

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

_kernel, _ntdll = ctypes.WinDLL("kernel32", use_last_error=True), ctypes.WinDLL("ntdll")
_kernel.CreateJobObjectW.restype = wintypes.HANDLE
_SUSPENDED, _KILL_ON_CLOSE = 0x4, 0x2000
_PROCESS_IDS, _EXTENDED_LIMITS = 3, 9
_MOST_PROCESSES = 1024
_PIPE_SIZE, _READ_SIZE, _POLL = 2**20, 256 * 1024, 0.05
_FATAL = 0xC0000000
_CAUSES = {
    0xC0000005: "an access violation",
    0xC000001D: "an instruction that this CPU lacks",
    0xC0000135: "a DLL is missing",
    0xC0000139: "a DLL has the wrong version",
    0xC0000409: "it aborted",
}


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("process_limit", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("classes", wintypes.DWORD * 2),
        ("io", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


class _ProcessIds(ctypes.Structure):
    _fields_ = (
        ("assigned", wintypes.DWORD),
        ("listed", wintypes.DWORD),
        ("ids", ctypes.c_size_t * _MOST_PROCESSES),
    )


class ProcessTree:
    def __init__(
        self, argv: Sequence[str], env: Mapping[str, str], stdin: int = subprocess.DEVNULL
    ) -> None:
        """Blocks. `env` is all of its environment. Raises `OSError` or `ValueError`."""
        self._lock = threading.Lock()
        self._job: wintypes.HANDLE | None = wintypes.HANDLE(
            _checked(_kernel.CreateJobObjectW(None, None))
        )
        # It is read only now and then, and an engine must not have to wait for that.
        self._pipe, theirs = _winapi.CreatePipe(None, _PIPE_SIZE)
        output = msvcrt.open_osfhandle(theirs, 0)
        try:
            limits = _Limits(flags=_KILL_ON_CLOSE)
            _checked(
                _kernel.SetInformationJobObject(self._job, _EXTENDED_LIMITS, *_by_address(limits))
            )
            self.leader = _start(argv, env, stdin, output, _SUSPENDED)
            self._adopt()
        except BaseException:
            self.close()
            raise
        finally:
            os.close(output)
        self.pid = self.leader.pid

    def exists(self) -> bool:
        return any(self.pids(()))

    def pids(self, candidates: Sequence[int]) -> Iterator[int]:
        found = _ProcessIds()
        with self._lock:
            if self._job:
                _kernel.QueryInformationJobObject(
                    self._job, _PROCESS_IDS, *_by_address(found), None
                )
        return iter(found.ids[: found.listed])

    def ask_to_end(self) -> None:
        """Windows has no gentle way to end a program without a window. That is for `cmdStop`."""
        self.kill()

    def pause(self) -> None:
        _ntdll.NtSuspendProcess(self._handle)

    def resume(self) -> None:
        """A suspended process can be ended as it is."""

    def kill(self) -> None:
        with self._lock:
            if self._job:
                _kernel.TerminateJobObject(self._job, 1)

    def close(self) -> None:
        with self._lock:
            if self._job:
                _kernel.CloseHandle(self._job)
                _winapi.CloseHandle(self._pipe)
            self._job = None

    def read(self, patience: float = 0) -> bytes | None:
        """None if there is nothing yet, and empty at the end of its output."""
        with suppress(BrokenPipeError):
            if waiting := _winapi.PeekNamedPipe(self._pipe)[0]:
                return _winapi.ReadFile(self._pipe, min(int(waiting), _READ_SIZE))[0]
            time.sleep(min(patience, _POLL))
            return None
        return b""

    def follow(self, loop: AbstractEventLoop, read: Callable[[], None]) -> Callable[[], object]:
        """No event loop can wait on an anonymous pipe here."""

        def look() -> None:
            timers[0] = loop.call_later(_POLL, look)
            read()

        timers = [loop.call_later(_POLL, look)]
        return lambda: timers[0].cancel()

    @staticmethod
    def describe_exit(code: int) -> str:
        if code < _FATAL:
            return f"exited with code {code}"
        return f"exited with code 0x{code:08X}" + (f" ({_CAUSES[code]})" if code in _CAUSES else "")

    @staticmethod
    def birth_of(pid: int) -> str | None:
        return None

    @classmethod
    def signal_orphans(cls, pid: int, birth: str | None, name: str = "") -> bool:
        """There are none."""
        return False

    @staticmethod
    def kill_marked(marker: str) -> None:
        """A job ends its processes with swapyard, so none is left."""

    @staticmethod
    def run_and_forget(argv: Sequence[str], env: Mapping[str, str]) -> None:
        _start(argv, env, subprocess.DEVNULL, subprocess.DEVNULL, 0)

    @property
    def _handle(self) -> wintypes.HANDLE:
        return wintypes.HANDLE(int(self.leader._handle))  # type: ignore[attr-defined]

    def _adopt(self) -> None:
        """It runs only once it is in the job, so that no child of its is outside."""
        try:
            _checked(_kernel.AssignProcessToJobObject(self._job, self._handle))
        except OSError:
            self.leader.kill()
            raise
        _ntdll.NtResumeProcess(self._handle)


def _start(
    argv: Sequence[str], env: Mapping[str, str], stdin: int, output: int, flags: int
) -> subprocess.Popen[bytes]:
    env = {variable_named(name): value for name, value in env.items()}
    if not (program := find_program(argv[0], env.get("PATH"))):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
    if program.lower().endswith(".ps1"):
        raise ValueError(
            'Windows does not run such a script itself; write "powershell -File" first'
        )
    line = subprocess.list2cmdline([program, *argv[1:]])
    if program.lower().endswith((".bat", ".cmd")):
        shell = os.path.join(os.environ["SYSTEMROOT"], "system32", "cmd.exe")
        program, line = shell, command_lines.for_a_batch_file([program, *argv[1:]])
    flags |= subprocess.CREATE_NO_WINDOW
    return subprocess.Popen(
        line,
        executable=program,
        env=env,
        stdin=stdin,
        stdout=output,
        stderr=output,
        creationflags=flags,
    )


def _by_address(structure: ctypes.Structure) -> tuple[object, int]:
    return ctypes.byref(structure), ctypes.sizeof(structure)


def _checked(result: int) -> int:
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result
