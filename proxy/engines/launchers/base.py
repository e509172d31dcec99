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
    """Its command ended before it was ready."""


@dataclass(frozen=True)
class LaunchSite:
    """What the choice of a place means for one engine's command."""

    argv: tuple[str, ...]
    env: Mapping[str, str] = field(default_factory=dict)
    gpus: tuple[str, ...] = ()
    numbers: str = ""
    """For `${GPUS}`."""
    node: str | None = None
    """Ray's id of it."""


@dataclass(frozen=True)
class Launch:
    """One process to run. Any text in it may hold `${PORT}` or one of `macros`."""

    argv: tuple[str, ...]
    env: Mapping[str, str]
    url: str
    port: int | None
    """The port to try first. None: the command has a fixed one."""
    macros: Mapping[str, str]
    stop_argv: tuple[str, ...]
    """How to stop it should swapyard be killed."""
    serves_itself: bool = False
    """The program is known to listen itself, rather than have another do so."""
    node: str | None = None
    """Ray's id of the node that has room for it."""
    shares_its_port: bool = False
    """Whatever answers there is taken for its server."""


@dataclass(frozen=True)
class StopOrder:
    argv: tuple[str, ...]
    """Its `cmdStop`, if any."""
    timeout: float
    """How long it gets once it has been asked to stop."""
    patience: float
    """How long the asking may take. If that is no more than `timeout`, the two share it."""
    spares_children: bool = False
    """Once `argv` has succeeded and the command's own process has gone, the rest live on."""

    @property
    def longest(self) -> float:
        return 2 * self.timeout + self.patience


class Process(Protocol):
    exited: asyncio.Future[str]
    """Completes with how it ended, as in "exited with code 1"."""

    node: str | None
    """Where it runs, once that is known and if it is not this machine."""

    async def start(self) -> Mapping[str, str]:
        """Returns the macros that it ran with, or raises `StartError`. `stop` must follow."""

    async def memory(self) -> Mapping[str, float]:
        """What it and its workers hold, on the devices where that can be seen."""

    async def cpu_seconds(self, port: int) -> float | None:
        """Of it and its workers. None unless one of them is seen to be the server on `port`."""

    async def downloaded(self) -> int:
        """A figure that changes while it writes weights to a file."""

    async def stranger_on(self, address: str, port: int) -> str | None:
        """Who listens there, if that is known to be another program."""

    async def stop(self, order: StopOrder) -> None:
        """Returns once it, all of its workers and its container are gone."""


class Launcher(Protocol):
    def prepare(self, spec: ModelSpec, launch: Launch, on_output: OnOutput) -> Process: ...
