"""The system's interface on Linux, macOS and their like. `windows.py` has the same names."""

from __future__ import annotations

import errno
import os
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

assert sys.platform != "win32"

import fcntl
import resource

if TYPE_CHECKING:
    import socket
    from asyncio import AbstractEventLoop

    from proxy.machine.system.services.base import Manager

COMMAND_DIALECT = "posix"
WHY_NO_RAY = ""
"""This is empty, as Ray works here."""
HOME_VARIABLE = "HOME"
END_OF_INPUT = "Ctrl-D"
VULKAN_LIBRARY = "libvulkan.so.1"
IS_LINUX = sys.platform == "linux"
CAN_FORK = IS_LINUX
"""macOS's own libraries crash in a forked child."""
DETACHED: dict[str, Any] = {"start_new_session": True}
"""With these arguments to `Popen`, a Ctrl-C meant for swapyard does not reach the child."""
_FILE_LIMITS = (65536, 24576, 10240)
"""These are tried in turn. macOS claims to have no hard limit, yet refuses all above its own."""
_HUGE_PAGE = 2 * 2**20
_MADV_HUGEPAGE = 14
_MADV_POPULATE_READ = 22


# The server


def new_event_loop() -> AbstractEventLoop:
    import uvloop

    return uvloop.new_event_loop()


def handle_signals(
    loop: AbstractEventLoop, stop: Callable[[], None], reload: Callable[[], None]
) -> None:
    """Have SIGTERM and SIGINT call `stop`, and SIGHUP call `reload`."""
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop)
    loop.add_signal_handler(signal.SIGHUP, reload)


def allow_many_connections() -> None:
    """Raise the limit on open files, as far as the system allows.

    Each stream takes two descriptors. The usual soft limit is 1024, and 256 on macOS.
    """
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return
    for limit in _FILE_LIMITS:
        wanted = limit if hard == resource.RLIM_INFINITY else min(hard, limit)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
            return


def give_free_memory_back() -> None:
    """Have glibc return freed memory to the system. It blocks.

    Otherwise glibc keeps what threads have freed, which looks like a slow leak.
    """
    import ctypes

    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def is_root() -> bool:
    return os.geteuid() == 0


def variable_named(name: str) -> str:
    """Give the one spelling of an environment variable's name. Here, case matters."""
    return name


def service_manager() -> Manager:
    """Give what runs this user's programs at login."""
    from proxy.machine.system.services.launchd import Launchd
    from proxy.machine.system.services.systemd import Systemd

    return Launchd() if sys.platform == "darwin" else Systemd()


# Ports


def bind_as_a_server(probe: socket.socket, address: str, port: int) -> None:
    """Bind a socket as a server would, so that closed connections which linger are no obstacle."""
    import socket

    probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    probe.bind((address, port))


def is_in_use(error: OSError) -> bool:
    """Whether a failure to bind means that the port is taken."""
    return error.errno == errno.EADDRINUSE


def wildcards_clash() -> bool:
    """Whether a listener on every address keeps others from binding a single one."""
    return IS_LINUX


def port_lock_name(address: str, port: int) -> str | None:
    """Name the abstract socket whose holder has reserved a port. Only Linux has such sockets."""
    return f"\0swapyard {address} {port}" if IS_LINUX else None


def sockets_listening_on(port: int) -> dict[int, str] | None:
    """Map the inode of each socket that listens on `port` to its address. It blocks.

    Gives None where the system cannot list just those sockets.
    """
    from proxy.machine.system import linux_sockets

    if IS_LINUX:
        with suppress(OSError):  # A sandbox may have no netlink.
            return linux_sockets.listening_on(port)
    return None


# Files


def hold(path: Path) -> int:
    """Make a file that shows that this process lives, while the returned descriptor is open."""
    # It is locked before it has its name, or another process could take it for a dead one's.
    draft = path.with_name(f".{path.name}")
    descriptor = os.open(draft, os.O_CREAT | os.O_RDWR, 0o600)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    draft.rename(path)
    return descriptor


def remove_unless_held(path: Path) -> bool:
    """Delete a file that `hold` made, unless its process still lives. Says whether it is gone."""
    with suppress(FileNotFoundError), path.open() as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        path.unlink()
    return True


def make_private(path: Path) -> None:
    """Close a file or a folder to other users."""
    path.chmod(0o700 if path.is_dir() else 0o600)


def replace(draft: Path, file: Path) -> None:
    """Move a finished draft over `file`, in one step."""
    draft.replace(file)


def find_program(name: str, path: str | None = None) -> str | None:
    import shutil

    return shutil.which(name, path=path)


# Our helpers: the watchdog and the embedded engine


def outlast_signals(*, detach: bool) -> None:
    """Make this process survive the signals that end swapyard.

    With `detach`, it goes on in a fork, which is no longer swapyard's child.
    """
    if detach and os.fork():
        os._exit(0)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)  # SIG_IGN would be inherited by cmdStop.


def end_on_signals() -> None:
    """Make SIGINT and SIGTERM end this process at once, through a handler in C.

    A container's process 1 has no default action for them, and while a model loads no Python runs.
    """
    import ctypes

    libc = ctypes.CDLL(None)
    for number in (signal.SIGINT, signal.SIGTERM):
        libc.signal(number, ctypes.cast(libc["_exit"], ctypes.c_void_p))


# Another program, at the user's terminal


def run_in_foreground(argv: Sequence[str], env: Mapping[str, str]) -> int:
    """Run a program to its end, and give its exit code as a shell would. Raises `OSError`."""
    import subprocess  # The watchdog has no need of it.

    program = subprocess.Popen(argv, env=env)
    # The terminal sends these to the program too, which may only stop a step and go on.
    for number in (signal.SIGINT, signal.SIGQUIT):
        signal.signal(number, lambda *_: None)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: program.send_signal(received))
    exit_code = program.wait()
    return exit_code if exit_code >= 0 else 128 - exit_code


# The page cache


def cache_without_copying(descriptor: int, offset: int, length: int) -> bool:
    """Have Linux read a piece of a file into huge pages, and say whether it could. It blocks.

    An engine maps such pages, and lets them go, far sooner than those of an ordinary read.
    """
    if not IS_LINUX:
        return False
    import ctypes
    import mmap

    # Python's own mmap would hold the interpreter's lock while the disk works.
    libc = ctypes.CDLL(None)
    libc.mmap.restype = ctypes.c_void_p
    start = offset - offset % _HUGE_PAGE
    size = ctypes.c_size_t(offset + length - start)
    place = libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, ctypes.c_long(start))
    address = ctypes.c_void_p(place)
    if address.value == ctypes.c_void_p(-1).value:
        return False
    libc.madvise(address, size, _MADV_HUGEPAGE)
    has_failed = libc.madvise(address, size, _MADV_POPULATE_READ)  # It needs Linux 5.14.
    libc.munmap(address, size)
    return not has_failed
