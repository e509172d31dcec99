"""Waiting for an engine to answer."""

import asyncio
import math
import re
from typing import NamedTuple

from proxy.core.clock import monotonic
from proxy.engines.launchers.base import Process, StartError
from proxy.engines.relay.messages import Outbound, RelayError, StillLoading
from proxy.engines.relay.upstream import Upstream

PORT_ONLY = ""
NO_ENDPOINT = ("none", PORT_ONLY)
"""With one of these for its endpoint, a probe only sees whether the port accepts connections."""
HEALTH_IF_ANY = "/health (if it has one)"
"""This is for a server that runs by itself. To say that there is no such route, it must be up."""
_NO_SUCH_ROUTE = (301, 302, 303, 307, 308, 401, 403, 404, 405)
_PROBE_TIMEOUT = 5.0
_LOOKS_PER_TIMEOUT = 4
_FOR_A_SERVER_NOBODY_STARTS = 10.0
"""Such a server gets only so many seconds to open its port, as other models wait meanwhile."""
_ABOUT_A_DOWNLOAD = re.compile(rb"download|pulling|fetching|B/s", re.IGNORECASE)
_AMOUNT = re.compile(rb"\d[\d.]{0,20}+\s*+(?:%|[kKMG]i?B?\b|bytes)")


class Complaint(NamedTuple):
    """Why an engine failed a probe."""

    text: str
    is_silence: bool = False


class Deadline:
    """The time by which an engine must be ready. Unless it is firm, a download extends it."""

    def __init__(self, timeout: float, *, is_firm: bool, has_no_command: bool) -> None:
        self.timeout = timeout
        self.port_timeout = math.inf
        if has_no_command and not is_firm:
            self.port_timeout = _FOR_A_SERVER_NOBODY_STARTS
        self._at = monotonic() + timeout if timeout else math.inf
        self._is_firm = is_firm
        self._next_look = monotonic() + timeout / _LOOKS_PER_TIMEOUT
        self._downloaded = 0
        self._amounts: list[bytes] = []

    @property
    def left(self) -> float:
        return self._at - monotonic()

    def see_output(self, data: bytes) -> None:
        """Extend the deadline if the engine's output shows a download that makes progress."""
        if not _ABOUT_A_DOWNLOAD.search(data):
            return
        amounts = _AMOUNT.findall(data)[-4:]
        if amounts and amounts != self._amounts:  # The same figures again mean that it is stuck.
            self._extend()
            self._amounts = amounts

    async def has_passed(self, process: Process) -> bool:
        """Whether the time is up. Now and then, it first looks for a download that goes on."""
        if self.timeout and not self._is_firm and (monotonic() > self._next_look or self.left <= 0):
            self._next_look = monotonic() + self.timeout / _LOOKS_PER_TIMEOUT
            before = self._downloaded
            self._downloaded = await process.downloaded()
            if self._downloaded not in (0, before):
                self._extend()
        return self.left <= 0

    def _extend(self) -> None:
        if self.timeout and not self._is_firm:
            self._at = monotonic() + self.timeout


async def wait_until_ready(
    upstream: Upstream, endpoint: str, process: Process, deadline: Deadline
) -> None:
    """Probe until the engine is ready. Raises `StartError` if it is late or its port is taken."""
    began = monotonic()
    owner_is_known = False
    while True:
        complaint = await probe(upstream, endpoint, min(_PROBE_TIMEOUT, max(deadline.left, 0.5)))
        if upstream.address and not owner_is_known:
            port = upstream.url.port or 0
            if stranger := await process.stranger_on(upstream.address, port):
                raise StartError(f"port {port} was taken by {stranger}")
            owner_is_known = True
        if not complaint:
            return
        if not upstream.address and monotonic() - began > deadline.port_timeout:
            raise StartError(f"its server is not running, and no cmd starts it: {complaint.text}")
        if await deadline.has_passed(process):
            raise StartError(
                f"not ready after {deadline.timeout:g}s (healthCheckTimeout): {complaint.text}"
            )
        # The pause is lost time, so it stays a small share of the load so far.
        await asyncio.sleep(min(max((monotonic() - began) / 200, 0.005), 0.05))


async def probe(
    upstream: Upstream, endpoint: str, timeout: float = _PROBE_TIMEOUT
) -> Complaint | None:
    """Check an engine once, and give why it is not ready, or None if it is."""
    also_fine: tuple[int, ...] = ()
    if endpoint == HEALTH_IF_ANY:
        endpoint = "/health"
        also_fine = _NO_SUCH_ROUTE
    try:
        async with asyncio.timeout(timeout):
            if endpoint in NO_ENDPOINT:
                await upstream.knock()
                return None
            answer = await upstream.fetch(Outbound("GET", f"/{endpoint.lstrip('/')}"))
            status = answer.head.status
    except TimeoutError:
        return Complaint(f"{endpoint} does not answer", is_silence=True)
    except StillLoading:
        status = 503
    except RelayError as error:
        return Complaint(str(error))
    if 200 <= status < 300 or status in also_fine:
        return None
    return Complaint(f"{endpoint} answers {status}")
