"""Windows."""

from __future__ import annotations

import ctypes
import errno
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

assert sys.platform == "win32"

if TYPE_CHECKING:
    import socket
    from asyncio import AbstractEventLoop

COMMAND_DIALECT = "windows"
WHY_NO_RAY = "is not supported on Windows; run swapyard on Linux, or name its servers as peers"
CAN_FORK = False
APART: dict[str, Any] = {"creationflags": subprocess.CREATE_NO_WINDOW}
"""For `Popen`: the child gets a hidden console of its own, so no Ctrl-C of swapyard's."""
HOME_VARIABLE, END_OF_INPUT = "USERPROFILE", "Ctrl-Z"
# Full access for the system, administrators and the user, and nothing from the folder above.
_PRIVATE = "D:P(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)(A;OICI;FA;;;{user})"
_TOKEN_QUERY, _TOKEN_USER = 8, 1
_PROTECTED_DACL = 0x80000004
_TRIES, _PAUSE = 20, 0.05


# The server


def new_event_loop() -> AbstractEventLoop:
    import winloop

    loop: AbstractEventLoop = winloop.new_event_loop()
    return loop


def handle_signals(
    loop: AbstractEventLoop, stop: Callable[[], None], reload: Callable[[], None]
) -> None:
    """There is no signal for a reload."""
    for number in (signal.SIGINT, signal.SIGBREAK):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))


def allow_many_connections() -> None:
    """Sockets have no limit to raise."""


def give_free_memory_back() -> None:
    """Its heap does that by itself."""


def is_root() -> bool:
    return False


def variable_named(name: str) -> str:
    """Path and PATH are one."""
    return name.upper()


# Ports


def bind_as_a_server(probe: socket.socket, address: str, port: int) -> None:
    """With SO_REUSEADDR, Windows would let it take a port from another program."""
    probe.bind((address, port))


def is_in_use(error: OSError) -> bool:
    """Access is denied to a port that is held exclusively, or that Hyper-V has set aside."""
    return error.errno in (errno.EADDRINUSE, errno.EACCES, errno.WSAEACCES)


def wildcards_clash() -> bool:
    return False


def name_of_a_claim(address: str, port: int) -> str | None:
    return None


def sockets_listening_on(port: int) -> dict[int, str] | None:
    return None


# Files


def hold(path: Path) -> int:
    """An open file cannot be deleted."""
    return os.open(path, os.O_CREAT | os.O_RDWR)


def remove_unless_held(path: Path) -> bool:
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        return False
    return True


def make_private(path: Path) -> None:
    """A disk without access lists, such as a FAT one, stays as it is."""
    advapi, descriptor = ctypes.WinDLL("advapi32"), ctypes.c_void_p()
    convert = advapi.ConvertStringSecurityDescriptorToSecurityDescriptorW
    if (user := _this_user()) and convert(
        _PRIVATE.format(user=user), 1, ctypes.byref(descriptor), None
    ):
        advapi.SetFileSecurityW(str(path), ctypes.c_uint32(_PROTECTED_DACL), descriptor)
        ctypes.WinDLL("kernel32").LocalFree(descriptor)


def _this_user() -> str | None:
    """Its SID. In an administrator's terminal, a new file's owner is not the user."""
    advapi, kernel = ctypes.WinDLL("advapi32"), ctypes.WinDLL("kernel32")
    token, text, this_process = ctypes.c_void_p(), ctypes.c_wchar_p(), ctypes.c_void_p(-1)
    found, size = (ctypes.c_void_p * 32)(), ctypes.c_uint32()
    if advapi.OpenProcessToken(this_process, _TOKEN_QUERY, ctypes.byref(token)):
        advapi.GetTokenInformation(
            token, _TOKEN_USER, found, ctypes.sizeof(found), ctypes.byref(size)
        )
        kernel.CloseHandle(token)
        advapi.ConvertSidToStringSidW(ctypes.c_void_p(found[0]), ctypes.byref(text))
    user = text.value
    kernel.LocalFree(text)
    return user


def replace(draft: Path, file: Path) -> None:
    """A reader or a virus scanner may have either open for a moment."""
    for _ in range(_TRIES):
        with suppress(PermissionError):
            draft.replace(file)
            return
        time.sleep(_PAUSE)
    draft.replace(file)


def find_program(name: str, path: str | None = None) -> str | None:
    """`shutil.which` adds no ending to a name with a folder before Python 3.12."""
    endings = os.environ.get("PATHEXT", ".com;.exe;.bat;.cmd").lower().split(";")
    endings = [ending for ending in endings if ending in (".com", ".exe", ".bat", ".cmd")]
    names = [name] * bool(os.path.splitext(name)[1]) + [name + ending for ending in endings]
    on_the_path = (os.environ.get("PATH", "") if path is None else path).split(";")
    folders = [""] if os.path.dirname(name) else [*filter(None, on_the_path), ""]
    files = (os.path.join(folder.strip('"'), each) for folder in folders for each in names)
    return next(map(os.path.abspath, filter(os.path.isfile, files)), None)


# Our helpers: the watchdog and the embedded engine


def outlast_signals(*, detach: bool) -> None:
    """With a console of its own, it gets none."""


def end_on_signals() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
