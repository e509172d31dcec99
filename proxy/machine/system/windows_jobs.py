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

from proxy.machine.system.windows import find_program, line_and_program, variable_named

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop, TimerHandle

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_ntdll = ctypes.WinDLL("ntdll")
_kernel.CreateJobObjectW.restype = wintypes.HANDLE

_SUSPENDED = 0x4
_KILL_ON_CLOSE = 0x2000
_PROCESS_IDS = 3
_EXTENDED_LIMITS = 9
_MOST_PROCESSES = 1024
_PIPE_SIZE = 2**20
"""The pipe is read only now and then, and an engine must not have to wait for that."""
_READ_SIZE = 256 * 1024
_POLL_SECONDS = 0.05
_FIRST_CRASH_CODE = 0xC0000000
_CRASH_CAUSES = {
    0xC0000005: "an access violation",
    0xC000001D: "an instruction that this CPU lacks",
    0xC0000135: "a DLL is missing",
    0xC0000139: "a DLL has the wrong version",
    0xC0000409: "it aborted",
}


class _Limits(ctypes.Structure):
    """This is JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set."""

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
    """This is JOBOBJECT_BASIC_PROCESS_ID_LIST."""

    _fields_ = (
        ("assigned", wintypes.DWORD),
        ("listed", wintypes.DWORD),
        ("ids", ctypes.c_size_t * _MOST_PROCESSES),
    )


class ProcessTree:
    """Starts a command in a job of its own, reads its output, and ends the job's processes."""

    def __init__(
        self, argv: Sequence[str], env: Mapping[str, str], stdin: int = subprocess.DEVNULL
    ) -> None:
        """Start the command, with `env` as all of its environment.

        It blocks, and raises `OSError` or `ValueError`.
        """
        self._lock = threading.Lock()
        self._job: wintypes.HANDLE | None = wintypes.HANDLE(
            _checked(_kernel.CreateJobObjectW(None, None))
        )
        self._pipe, write_end = _winapi.CreatePipe(None, _PIPE_SIZE)
        output = msvcrt.open_osfhandle(write_end, 0)
        try:
            limits = _Limits(flags=_KILL_ON_CLOSE)
            _checked(
                _kernel.SetInformationJobObject(
                    self._job, _EXTENDED_LIMITS, *_address_and_size(limits)
                )
            )
            self.leader = _start(argv, env, stdin, output, _SUSPENDED)
            self._add_to_job_and_resume()
        except BaseException:
            self.close()
            raise
        finally:
            os.close(output)
        self.pid = self.leader.pid

    def exists(self) -> bool:
        """Whether any process of the job is left."""
        return any(self.pids(()))

    def pids(self, candidates: Sequence[int]) -> Iterator[int]:
        """List the job's processes. Windows knows them, so `candidates` is not needed."""
        found = _ProcessIds()
        with self._lock:
            if self._job:
                _kernel.QueryInformationJobObject(
                    self._job, _PROCESS_IDS, *_address_and_size(found), None
                )
        return iter(found.ids[: found.listed])

    def ask_to_end(self) -> None:
        """Kill the job, as Windows has no gentle way to end a program without a window.

        A gentler end is for `cmdStop` to give.
        """
        self.kill()

    def pause(self) -> None:
        _ntdll.NtSuspendProcess(self._leader_handle)

    def resume(self) -> None:
        """Do nothing, as resuming only precedes an end, and a suspended process can be ended."""

    def kill(self) -> None:
        with self._lock:
            if self._job:
                _kernel.TerminateJobObject(self._job, 1)

    def close(self) -> None:
        """Close the job, which kills what is left of it, and close the output."""
        with self._lock:
            if self._job:
                _kernel.CloseHandle(self._job)
                _winapi.CloseHandle(self._pipe)
            self._job = None

    def read(self, patience: float = 0) -> bytes | None:
        """Read some output. If there is none, pause for at most `patience` seconds.

        Gives None if there is nothing yet, and no bytes at the end of the output.
        """
        with suppress(BrokenPipeError):
            if waiting := _winapi.PeekNamedPipe(self._pipe)[0]:
                return _winapi.ReadFile(self._pipe, min(int(waiting), _READ_SIZE))[0]
            time.sleep(min(patience, _POLL_SECONDS))
            return None
        return b""

    def follow(self, loop: AbstractEventLoop, read: Callable[[], None]) -> Callable[[], object]:
        """Have `read` called when there may be output, until what this returns is called.

        It polls, as no event loop can wait on an anonymous pipe here.
        """
        timer: TimerHandle

        def poll() -> None:
            nonlocal timer
            timer = loop.call_later(_POLL_SECONDS, poll)
            read()

        def stop() -> None:
            timer.cancel()

        timer = loop.call_later(_POLL_SECONDS, poll)
        return stop

    @staticmethod
    def describe_exit(code: int) -> str:
        """Put a return code into words that can follow the name of what has ended."""
        if code < _FIRST_CRASH_CODE:
            return f"exited with code {code}"
        if code in _CRASH_CAUSES:
            return f"exited with code 0x{code:08X} ({_CRASH_CAUSES[code]})"
        return f"exited with code 0x{code:08X}"

    @staticmethod
    def start_time_of(pid: int) -> str | None:
        """Give None. A start time only serves to recognise orphans, and a job leaves none."""
        return None

    @classmethod
    def signal_orphans(cls, pid: int, birth: str | None, name: str = "") -> bool:
        """Say that no process is left to signal, as a job ends its processes with swapyard."""
        return False

    @staticmethod
    def kill_marked(marker: str) -> None:
        """Do nothing, as a job ends its processes with swapyard, and none is left to kill."""

    @staticmethod
    def run_and_forget(argv: Sequence[str], env: Mapping[str, str]) -> None:
        _start(argv, env, subprocess.DEVNULL, subprocess.DEVNULL, 0)

    @property
    def _leader_handle(self) -> wintypes.HANDLE:
        return wintypes.HANDLE(int(self.leader._handle))  # type: ignore[attr-defined]

    def _add_to_job_and_resume(self) -> None:
        """Let the suspended leader run once it is in the job, so that all its children are too."""
        try:
            _checked(_kernel.AssignProcessToJobObject(self._job, self._leader_handle))
        except OSError:
            self.leader.kill()
            raise
        _ntdll.NtResumeProcess(self._leader_handle)


def _start(
    argv: Sequence[str], env: Mapping[str, str], stdin: int, output: int, flags: int
) -> subprocess.Popen[bytes]:
    """Find a command's program and start it without a window. cmd.exe runs a batch file."""
    env = {variable_named(name): value for name, value in env.items()}
    if not (program := find_program(argv[0], env.get("PATH"))):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
    if program.lower().endswith(".ps1"):
        raise ValueError(
            'Windows does not run such a script itself; write "powershell -File" first'
        )
    line, program = line_and_program([program, *argv[1:]])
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


def _address_and_size(structure: ctypes.Structure) -> tuple[object, int]:
    return ctypes.byref(structure), ctypes.sizeof(structure)


def _checked(result: int) -> int:
    """Pass on the result of a Windows call, or raise that call's error if the result is zero."""
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result
