"""Our end of the socket to the Ray driver, which is started again whenever it ends."""

import asyncio
import logging
import socket
import sys
from collections.abc import Callable
from contextlib import suppress

import msgspec

from proxy.engines.launchers.process_group import ProcessGroup, spawn
from proxy.engines.launchers.ray import messages

log = logging.getLogger("swapyard")

_FIRST_DELAY = 1.0
_LONGEST_DELAY = 15.0
_REPORT = msgspec.json.Decoder(messages.Report)


class Link:
    """Keeps a driver running, sends it orders, and passes on its reports."""

    def __init__(
        self,
        address: str,
        on_report: Callable[[messages.Report], None],
        on_loss: Callable[[], None],
    ) -> None:
        self.address = address
        self.trouble: str | None = "it has not answered yet"
        """This says why the cluster is out of reach, and is None while it is in reach."""
        self._on_report = on_report
        self._on_loss = on_loss
        self._writer: asyncio.StreamWriter | None = None
        self._last_output = b""

    @property
    def complaint(self) -> str:
        return f"the Ray cluster at {self.address} is out of reach: {self.trouble}"

    def send(self, order: messages.Order) -> None:
        """Send an order to the driver, or drop it if there is no driver now."""
        if self._writer and not self._writer.is_closing():
            self._writer.write(order.encoded())

    async def run(self) -> None:
        """Run one driver after another until cancelled, with a growing delay while they fail."""
        delay = _FIRST_DELAY
        while True:
            await self._run_driver()
            earlier_trouble = self.trouble
            last_lines = self._last_output.decode(errors="replace").strip().splitlines()
            self.trouble = last_lines[-1][-300:] if last_lines else "its driver ended"
            if self.trouble != earlier_trouble:
                log.warning("%s", self.complaint)
            self._on_loss()
            delay = min(2 * delay, _LONGEST_DELAY) if earlier_trouble else _FIRST_DELAY
            await asyncio.sleep(delay)

    async def _run_driver(self) -> None:
        """Start a driver, and pass on its reports until it ends."""
        ours, theirs = socket.socketpair()
        argv = [sys.executable, "-P", "-m", "proxy.engines.launchers.ray.driver", self.address]
        self._last_output = b""
        with ours:
            with theirs:
                leader = await asyncio.to_thread(spawn, argv, {}, theirs.fileno())
            driver = ProcessGroup(leader, self._output)
            try:
                await self._listen(ours.dup())
                await driver.wait(1)  # Its last output tells why it ended.
            finally:
                await driver.kill()

    async def _listen(self, sock: socket.socket) -> None:
        """Pass on each report from the socket. The first shows that the cluster is in reach."""
        reader, self._writer = await asyncio.open_connection(sock=sock, limit=messages.LONGEST_LINE)
        try:
            with suppress(ConnectionError, msgspec.DecodeError):
                async for line in reader:
                    if self.trouble:
                        log.info("connected to the Ray cluster at %s", self.address)
                        self.trouble = None
                        self._last_output = b""
                    self._on_report(_REPORT.decode(line))
        finally:
            self._writer.close()

    def _output(self, data: bytes) -> None:
        self._last_output = (self._last_output + data)[-4096:]
