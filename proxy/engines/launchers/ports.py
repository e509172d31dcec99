"""Ports for engines, so that no request goes to some other service."""

import asyncio
import errno
import ipaddress
import socket
from contextlib import suppress
from itertools import chain, filterfalse

from yarl import URL

from proxy.engines.launchers.base import StartError
from proxy.engines.relay.upstream import addresses_of, refuse_if_connected_to_itself
from proxy.machine.system import system

_SPARE_OFFSET = 1000
RELEASE_WAIT = 1.0
_POLL = 0.05
_LOOPBACK = "127.0.0.1"
_WILDCARDS = ("0.0.0.0", "::")


class Port:
    """A TCP port that is claimed for one engine.

    An engine may bind its port only after minutes, and no other swapyard must take it meanwhile.
    So we hold a socket that is named for it, which the system frees however we end. Where
    there are no abstract sockets, that is the UDP port of the same number.
    """

    def __init__(self, number: int, addresses: list[str]) -> None:
        self.number = number
        self._addresses = addresses
        self._claim: socket.socket | None = None

    def claim(self) -> bool:
        """Reserve the port against other swapyards. Gives False if it is in use or claimed."""
        if not self.is_free():
            return False
        specific = [one for one in self._addresses if one != "::1" and not _is_wildcard(one)]
        address = specific[0] if specific else _LOOPBACK
        try:
            name = system.port_lock_name(address, self.number)
            family = socket.AddressFamily["AF_UNIX"] if name else _family(address)
            self._claim = socket.socket(family, socket.SOCK_DGRAM)
            self._claim.bind(name or (address, self.number))
        except OSError as error:
            self.release()
            return error.errno != errno.EADDRINUSE
        return True

    def release(self) -> None:
        if self._claim:
            self._claim.close()

    def is_free(self) -> bool:
        """Whether a server could bind the port now, on each of its addresses."""
        addresses = set(self._addresses)
        if not system.wildcards_clash():
            addresses.update(_WILDCARDS)
        errors = (_bind_error(address, self.number) for address in addresses)
        return not any(error and system.is_in_use(error) for error in errors)

    async def falls_silent(self, timeout: float) -> bool:
        """Wait until nothing accepts connections on the port, and say if that came in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not self.is_free() and await self._accepts():
                    await asyncio.sleep(_POLL)
                return True
        return False

    async def _accepts(self) -> bool:
        """Whether something accepts a connection on the port.

        A failed bind does not show that, as closed connections can block a port for a minute.
        """
        for address in filterfalse(_is_wildcard, self._addresses):
            with suppress(OSError):
                _, writer = await asyncio.open_connection(address, self.number)
                refuse_if_connected_to_itself(writer.transport)
                writer.close()
                return True
        return False


def take_any(preferred: int) -> Port:
    """Claim the preferred port, or else a spare one. Raises `StartError` if all are in use."""
    # Spares lie well apart, so that one clash does not move every later model too.
    spares = range(min(preferred + _SPARE_OFFSET, 60000), 65536)
    for number in chain([preferred], spares[:_SPARE_OFFSET]):
        port = Port(number, [*_WILDCARDS, _LOOPBACK, "::1"])
        if port.claim():
            return port
    raise StartError(f"port {preferred} is in use, and so is every spare one")


async def take_fixed(url: str, *, may_be_in_use: bool) -> Port | None:
    """Claim the port of a URL, or raise `StartError`.

    Gives None if the port is on another machine, or if it is in use and `may_be_in_use`.
    """
    target = URL(url)
    addresses = await asyncio.to_thread(local_addresses, target.host or "")
    if not addresses:
        return None
    port = Port(target.port or 0, addresses)
    # A container runtime may free the last engine's port a moment after its command ends.
    for _ in range(round(RELEASE_WAIT / _POLL)):
        if port.claim():
            return port
        if may_be_in_use:
            return None
        await asyncio.sleep(_POLL)
    raise StartError(
        f"port {target.port} is in use by another program; stop that, or use ${{PORT}} in cmd. "
        "If that program is this model's server, set external: true"
    )


def local_addresses(host: str) -> list[str]:
    """List the addresses of this machine that `host` stands for. This blocks."""
    found = set()
    for name in addresses_of(host):
        with suppress(OSError, UnicodeError):
            found |= {str(entry[4][0]) for entry in socket.getaddrinfo(name, 0)}
    return sorted(address for address in found if not _bind_error(address, 0))


def may_clash(one: URL, other: URL) -> bool:
    """Whether two engines could not listen at both, however these are spelt."""
    with suppress(ValueError):
        hosts = {ipaddress.ip_address(url.host or "") for url in (one, other)}
        if len(hosts) == 2 and not any(host.is_unspecified or str(host) == "::1" for host in hosts):
            return False
    return one.port == other.port


def _bind_error(address: str, port: int) -> OSError | None:
    """Try to bind a port as a server would, and give the error if that fails."""
    try:
        with socket.socket(_family(address)) as probe:
            system.bind_as_a_server(probe, address, port)
    except OSError as error:
        return error
    return None


def _family(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _is_wildcard(address: str) -> bool:
    return ipaddress.ip_address(address).is_unspecified
