"""The system's interface on Windows. `posix.py` has the same names."""

from __future__ import annotations

import ctypes
import errno
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

assert sys.platform == "win32"

from proxy.machine.system import command_lines

if TYPE_CHECKING:
    import socket
    from asyncio import AbstractEventLoop

    from proxy.machine.system.services.base import Manager

COMMAND_DIALECT = "windows"
WHY_NO_RAY = "is not supported on Windows; run swapyard on Linux, or name its servers as peers"
CAN_FORK = False
DETACHED: dict[str, Any] = {"creationflags": subprocess.CREATE_NO_WINDOW}
"""With these arguments to `Popen`, a child has its own hidden console, beyond our Ctrl-C."""
HOME_VARIABLE = "USERPROFILE"
VULKAN_LIBRARY = "vulkan-1.dll"
END_OF_INPUT = "Ctrl-Z"
_PRIVATE = "D:P(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)(A;OICI;FA;;;{user})"
"""This gives full access to the system, administrators and the user, and inherits nothing."""
_SDDL_REVISION = 1
_TOKEN_QUERY = 8
_TOKEN_USER = 1
_PROTECTED_DACL = 0x80000004
_REPLACE_TRIES = 20
_REPLACE_PAUSE = 0.05
_PROGRAM_ENDINGS = (".com", ".exe", ".bat", ".cmd")


# The server


def new_event_loop() -> AbstractEventLoop:
    import winloop

    loop: AbstractEventLoop = winloop.new_event_loop()
    return loop


def handle_signals(
    loop: AbstractEventLoop, stop: Callable[[], None], reload: Callable[[], None]
) -> None:
    """Have Ctrl-C and Ctrl-Break call `stop`. Windows has no signal for a reload."""
    for number in (signal.SIGINT, signal.SIGBREAK):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))


def allow_many_connections() -> None:
    """Do nothing, as Windows has no limit on sockets to raise."""


def give_free_memory_back() -> None:
    """Do nothing, as Windows's heap returns freed memory by itself."""


def is_root() -> bool:
    return False


def variable_named(name: str) -> str:
    """Give the one spelling of an environment variable's name. Here, Path and PATH are one."""
    return name.upper()


def service_manager() -> Manager:
    """Give what runs this user's programs at login."""
    from proxy.machine.system.services.task_scheduler import TaskScheduler

    return TaskScheduler(_this_user())


# Ports


def bind_as_a_server(probe: socket.socket, address: str, port: int) -> None:
    """Bind a socket as a server would. With SO_REUSEADDR, it could take another program's port."""
    probe.bind((address, port))


def is_in_use(error: OSError) -> bool:
    """Whether a failure to bind means that the port is taken.

    Access is denied to a port that is held exclusively, or that Hyper-V has set aside.
    """
    return error.errno in (errno.EADDRINUSE, errno.EACCES, errno.WSAEACCES)


def wildcards_clash() -> bool:
    """Whether a listener on every address keeps others from binding a single one."""
    return False


def port_lock_name(address: str, port: int) -> str | None:
    """Give None, as Windows has no abstract sockets with which to reserve a port."""
    return None


def sockets_listening_on(port: int) -> dict[int, str] | None:
    """Give None, as Windows cannot list just the sockets that listen on one port."""
    return None


# Files


def hold(path: Path) -> int:
    """Make a file that shows that this process lives, while the returned descriptor is open.

    That takes no lock, as an open file cannot be deleted.
    """
    return os.open(path, os.O_CREAT | os.O_RDWR)


def remove_unless_held(path: Path) -> bool:
    """Delete a file that `hold` made, unless its process still lives. Says whether it is gone."""
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        return False
    return True


def make_private(path: Path) -> None:
    """Close a file or a folder to other users.

    On a disk without access lists, such as a FAT one, it stays as it is.
    """
    advapi = ctypes.WinDLL("advapi32")
    user = _this_user()
    if not user:
        return
    descriptor = ctypes.c_void_p()
    convert = advapi.ConvertStringSecurityDescriptorToSecurityDescriptorW
    if convert(_PRIVATE.format(user=user), _SDDL_REVISION, ctypes.byref(descriptor), None):
        advapi.SetFileSecurityW(str(path), ctypes.c_uint32(_PROTECTED_DACL), descriptor)
        ctypes.WinDLL("kernel32").LocalFree(descriptor)


def _this_user() -> str | None:
    """Give the SID of the user who runs this process.

    A new file's owner would not do, as in an administrator's terminal that is not the user.
    """
    advapi = ctypes.WinDLL("advapi32")
    kernel = ctypes.WinDLL("kernel32")
    this_process = ctypes.c_void_p(-1)
    token = ctypes.c_void_p()
    token_user = (ctypes.c_void_p * 32)()  # This structure begins with a pointer to the SID.
    size = ctypes.c_uint32()
    text = ctypes.c_wchar_p()
    if advapi.OpenProcessToken(this_process, _TOKEN_QUERY, ctypes.byref(token)):
        advapi.GetTokenInformation(
            token, _TOKEN_USER, token_user, ctypes.sizeof(token_user), ctypes.byref(size)
        )
        kernel.CloseHandle(token)
        advapi.ConvertSidToStringSidW(ctypes.c_void_p(token_user[0]), ctypes.byref(text))
    user = text.value
    kernel.LocalFree(text)
    return user


def replace(draft: Path, file: Path) -> None:
    """Move a finished draft over `file`, in one step.

    It tries for a while, as a reader or a virus scanner may have either open for a moment.
    """
    for _ in range(_REPLACE_TRIES):
        with suppress(PermissionError):
            draft.replace(file)
            return
        time.sleep(_REPLACE_PAUSE)
    draft.replace(file)


def line_and_program(argv: Sequence[str]) -> tuple[str, str]:
    """Give the command line and the program that run `argv`. cmd.exe runs a batch file."""
    if argv[0].lower().endswith((".bat", ".cmd")):
        cmd = os.path.join(os.environ["SYSTEMROOT"], "system32", "cmd.exe")
        return command_lines.for_a_batch_file(argv), cmd
    return subprocess.list2cmdline(argv), argv[0]


def find_program(name: str, path: str | None = None) -> str | None:
    """Find a program's file on `path` or else PATH, and last in the current folder.

    `shutil.which` would not do: before Python 3.12, it adds no ending to a name with a folder.
    """
    endings = os.environ.get("PATHEXT", ";".join(_PROGRAM_ENDINGS)).lower().split(";")
    file_names = [name + ending for ending in endings if ending in _PROGRAM_ENDINGS]
    if os.path.splitext(name)[1]:
        file_names.insert(0, name)
    if path is None:
        path = os.environ.get("PATH", "")
    folders = []
    if not os.path.dirname(name):
        folders = [folder.strip('"') for folder in path.split(";") if folder]
    for folder in (*folders, ""):
        for file_name in file_names:
            file = os.path.join(folder, file_name)
            if os.path.isfile(file):
                return os.path.abspath(file)
    return None


# Our helpers: the watchdog and the embedded engine


def outlast_signals(*, detach: bool) -> None:
    """Do nothing, as a process with a console of its own gets none of swapyard's signals."""


def end_on_signals() -> None:
    """Make Ctrl-C end this process at once, even while no Python runs."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


# Another program, at the user's terminal


def run_in_foreground(argv: Sequence[str], env: Mapping[str, str]) -> int:
    """Run a program to its end, and give its exit code. Raises `OSError` or `ValueError`."""
    line, executable = line_and_program(argv)
    program = subprocess.Popen(line, executable=executable, env=env)
    # The console sends Ctrl-C to the program too, which may only stop a step and go on.
    signal.signal(signal.SIGINT, lambda *_: None)
    return program.wait()


# The page cache


def cache_without_copying(descriptor: int, offset: int, length: int) -> bool:
    """Say that this cannot be done, so that the file is read in the ordinary way."""
    return False
