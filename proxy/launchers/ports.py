"""Ports for engines, so that no request goes to some other service."""

import asyncio
import errno
import ipaddress
import socket
from itertools import chain

from yarl import URL

from proxy.launchers.base import StartError
from proxy.relay.upstream import addresses_of

_SPARE_OFFSET = 1000
_RELEASE_WAIT = 1.0


class Ports:
    def __init__(self) -> None:
        self._taken: set[int] = set()

    def take(self, preferred: int) -> int:
        # Spares lie well apart, so that one clash does not move every later model too.
        spares = range(min(preferred + _SPARE_OFFSET, 60000), 65536)
        for port in chain([preferred], spares[:_SPARE_OFFSET]):
            if port not in self._taken and is_free(port, ["0.0.0.0", "::"]):
                self._taken.add(port)
                return port
        raise StartError(f"port {preferred} is in use, and so is every spare one")

    def release(self, port: int) -> None:
        self._taken.discard(port)


async def check_fixed(url: str) -> None:
    """Raise `StartError` if something on this machine already listens at `url`."""
    target = URL(url)
    addresses = [address for address in addresses_of(target.host or "") if _is_ip(address)]
    # A container runtime may free the last engine's port a moment after its command ends.
    for _ in range(20):
        if is_free(target.port or 0, addresses):
            return
        await asyncio.sleep(_RELEASE_WAIT / 20)
    raise StartError(
        f"port {target.port} is in use by another program; stop that, or use ${{PORT}} in cmd"
    )


def is_free(port: int, addresses: list[str]) -> bool:
    for address in addresses:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        try:
            with socket.socket(family) as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind((address, port))
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                return False
    return True


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
