"""The seam between an engine and the place where its process runs."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from proxy.config import ModelSpec

OnOutput = Callable[[bytes], None]


class StartError(Exception):
    """An engine did not become ready. The message is for the client and the log."""


class Exited(StartError):
    """An engine's command ended before the engine was ready."""


@dataclass(frozen=True)
class ExitStatus:
    """How a process ended."""

    code: int | None
    """This is None if the process was lost without one, as with its Ray node."""
    description: str
    """This reads on from "it", as "exited with code 1" does."""


@dataclass(frozen=True)
class LaunchSite:
    """What the choice of a place means for one engine's command."""

    argv: tuple[str, ...]
    env: Mapping[str, str] = field(default_factory=dict)
    gpus: tuple[str, ...] = ()
    numbers: str = ""
    """These are the GPUs' numbers, as `${GPUS}` gives them."""
    node: str | None = None
    """This is Ray's id of the chosen node."""


@dataclass(frozen=True)
class Launch:
    """One process to run. Any text in it may hold `${PORT}` or one of `macros`."""

    argv: tuple[str, ...]
    env: Mapping[str, str]
    url: str
    port: int | None
    """This is the port to try first, or None if the command has a fixed one."""
    macros: Mapping[str, str]
    stop_argv: tuple[str, ...]
    """This command stops it should swapyard be killed."""
    serves_itself: bool = False
    """The program is known to listen itself, rather than have another do so."""
    node: str | None = None
    """This is Ray's id of the node that has room for it."""
    shares_its_port: bool = False
    """Whatever answers on its port is taken for its server."""


@dataclass(frozen=True)
class StopOrder:
    """How to stop a process, and how long that may take."""

    argv: tuple[str, ...]
    """This is its `cmdStop`, if it has one."""
    timeout: float
    """It gets so many seconds once it has been asked to stop."""
    patience: float
    """The asking may take so many seconds. If that is no more than `timeout`, the two share it."""
    spares_children: bool = False
    """Once `argv` has succeeded and the command's own process has gone, the rest live on."""

    @property
    def longest(self) -> float:
        """The most seconds that the whole stop can take."""
        return 2 * self.timeout + self.patience


class Process(Protocol):
    """One engine's command with all its workers, wherever it runs."""

    exited: asyncio.Future[ExitStatus]

    node: str | None
    """This names where it runs, once that is known and if it is not this machine."""

    async def start(self) -> Mapping[str, str]:
        """Run it and give the macros that it used, or raise `StartError`. `stop` must follow."""

    async def memory(self) -> Mapping[str, float]:
        """Measure what it and its workers hold, on the devices where that can be seen."""

    async def cpu_seconds(self, port: int) -> float | None:
        """Give its and its workers' CPU time, or None unless one is seen to serve on `port`."""

    async def downloaded(self) -> int:
        """Give a figure that changes while it writes weights to a file."""

    async def stranger_on(self, address: str, port: int) -> str | None:
        """Name the program that listens there, if that is known to be another one."""

    async def stop(self, order: StopOrder) -> None:
        """Stop it, and return once it, all of its workers and its container are gone."""


class Launcher(Protocol):
    """A place where engines can run."""

    def prepare(self, spec: ModelSpec, launch: Launch, on_output: OnOutput) -> Process:
        """Make a process that does not run until it is started."""
