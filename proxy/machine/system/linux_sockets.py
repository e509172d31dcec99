"""Listening TCP sockets, from Linux's sock_diag(7).

The kernel keeps those apart, so the answer costs the same however many connections are open.
"""

import os
import socket
import struct
import sys
from collections.abc import Iterator

_NETLINK_SOCK_DIAG = 4
_SOCK_DIAG_BY_FAMILY = 20
_REQUEST_A_DUMP = 0x301
_ERROR = 2
_DONE = 3
_ONLY_LISTENING = 1 << 10
_LONGEST_DATAGRAM = 64 * 1024
_TIMEOUT = 1.0

_HEADER = struct.Struct("=IHH8x")
"""This is nlmsghdr, with the length, the type and the flags."""
_REQUEST = struct.Struct("=BB2xI2s46x")
"""This is inet_diag_req_v2, with the family, the protocol, the states and the local port."""
_SOCKET = struct.Struct("=4x2s2x16s44xI")
"""This is inet_diag_msg, with the local port, the local address and the inode."""
_CODE = struct.Struct("=i")


def listening_on(port: int) -> dict[int, str]:
    """Map the inode of each socket that listens on `port` to its address.

    It blocks, and raises `OSError` if the kernel does not tell.
    """
    wanted = port.to_bytes(2, "big")
    found = {}
    for family, address_size in (socket.AF_INET, 4), (socket.AF_INET6, 16):
        request = _REQUEST.pack(family, socket.IPPROTO_TCP, _ONLY_LISTENING, wanted)
        for entry in _dump(request):
            local_port, address, inode = _SOCKET.unpack_from(entry)
            if local_port == wanted:  # The kernel takes port 0 for any port.
                found[inode] = socket.inet_ntop(family, address[:address_size])
    return found


def _dump(request: bytes) -> Iterator[bytes]:
    """Send the kernel a request, and yield its entry for each socket that matches."""
    header = _HEADER.pack(_HEADER.size + len(request), _SOCK_DIAG_BY_FAMILY, _REQUEST_A_DUMP)
    with _connect() as kernel:
        kernel.settimeout(_TIMEOUT)
        kernel.send(header + request)
        while True:
            for kind, body in _messages(kernel.recv(_LONGEST_DATAGRAM)):
                if kind in (_ERROR, _DONE):
                    # A kernel without TCP's diag module may say so only as the dump ends.
                    code = -_CODE.unpack_from(body)[0]
                    if code:
                        raise OSError(code, os.strerror(code))
                    return
                yield body


def _connect() -> socket.socket:
    """Open a netlink socket to the kernel's sock_diag."""
    if sys.platform != "linux":
        raise OSError("only Linux has netlink")
    return socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG)


def _messages(datagram: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the body of each netlink message in a datagram."""
    start = 0
    while start < len(datagram):
        length, kind, _ = _HEADER.unpack_from(datagram, start)
        yield kind, datagram[start + _HEADER.size : start + length]
        start += (length + 3) // 4 * 4  # Each begins at a multiple of four bytes.
