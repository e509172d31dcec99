"""Takes away from swapyard's own processes what Linux has and macOS lacks.

psutil keeps /proc for itself, as its macOS build has other sources, but refuses what that refuses.
"""

import builtins
import errno
import io
import os
import resource
import socket
import sys

import platformdirs.macos
import psutil

from proxy.machine.system import posix

posix.IS_LINUX = posix.CAN_FORK = False
platformdirs.PlatformDirs = platformdirs.macos.MacOS
for name in ("posix_fadvise", "sched_getaffinity", "pidfd_open", "pipe2", "fdatasync"):
    delattr(os, name)
socket.TCP_KEEPALIVE = socket.TCP_KEEPIDLE
del socket.TCP_KEEPIDLE


def _without_proc(function):
    def hidden(path=".", *more, **named):
        is_psutils = "psutil" in sys._getframe(1).f_code.co_filename
        if str(path).startswith(("/proc", "/sys")) and not is_psutils:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", path)
        return function(path, *more, **named)

    return hidden


builtins.open = io.open = _without_proc(io.open)
os.stat, os.scandir = _without_proc(os.stat), _without_proc(os.scandir)


def _only_for_root(kind):
    raise psutil.AccessDenied


psutil.net_connections = _only_for_root
_set_limit, _bind = resource.setrlimit, socket.socket.bind


def _up_to_its_own_most(which, limits):
    if limits[0] > 10240:
        raise ValueError("current limit exceeds maximum limit")
    _set_limit(which, (limits[0], limits[0]))


_set_limit(resource.RLIMIT_NOFILE, (256, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
resource.getrlimit = lambda which: (256, resource.RLIM_INFINITY)
resource.setrlimit = _up_to_its_own_most


def _as_bsd_does(sock, address):
    """With SO_REUSEADDR, only a listener on the very same address is in the way."""
    if isinstance(address, str) and address.startswith("\0"):
        raise FileNotFoundError(errno.ENOENT, "No such file or directory")
    try:
        _bind(sock, address)
    except OSError as error:
        listeners = {
            tuple(its.laddr)
            for its in psutil._psplatform.net_connections("tcp")
            if its.status == "LISTEN"
        }
        may_reuse = sock.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)
        if error.errno != errno.EADDRINUSE or not may_reuse or tuple(address[:2]) in listeners:
            raise


socket.socket.bind = _as_bsd_does
