"""A container that one of our commands started. Every call blocks, and none raises.

The watchdog uses this too, so it imports no library.
"""

import math
import os
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from proxy.core.clock import monotonic
from proxy.machine.system import system

_COMMAND_TIMEOUT = 30.0
_POLL = 0.1
_TRIES = 3
_WORKING_CPU_PERCENT = 5.0


class ContainerState(NamedTuple):
    """What a runtime such as Docker tells of one container."""

    id: str
    status: str
    pid: int

    @property
    def is_up(self) -> bool:
        return self.status not in ("exited", "stopped", "created", "configured", "dead")


class Container(NamedTuple):
    """Finds and stops one engine's container, through its runtime's command line."""

    runtime: Sequence[str]
    selector: str
    """This is a label that only this container has, as `label=...`, or else its name or id."""
    remove: bool
    """If this is set, it is removed once it has stopped, as it would keep its name taken."""
    env: Mapping[str, str]

    @property
    def is_our_creation(self) -> bool:
        """Whether our command created it, rather than started one that existed."""
        return self.selector.startswith("label=")

    def find(self) -> list[ContainerState]:
        """List the containers that match, or none if the runtime does not answer."""
        return self._inspect() or []

    def uses_cpu(self, container_id: str) -> bool | None:
        """Ask the runtime whether a container is at work. Gives None if it does not say.

        This is for a runtime whose processes we cannot see, as in Docker Desktop's virtual machine.
        """
        share = self._run("stats", "--no-stream", "--format", "{{.CPUPerc}}", container_id) or ""
        with suppress(ValueError):
            return float(share.strip().removesuffix("%")) >= _WORKING_CPU_PERCENT
        return None

    def end(self, grace: float, patience: float) -> bool:
        """Ask it to stop, and kill it after `grace`. Gives False if it outlasts `patience` too."""
        deadline = monotonic() + grace + patience
        rounds = 0
        while (states := self._inspect()) is not None:
            left = [state for state in states if state.is_up or self.remove]
            if not left:
                return True
            rounds += 1
            # However slow its runtime is, it is asked to stop, to kill and to remove.
            if rounds > _TRIES and monotonic() > deadline:
                break
            for state in left:
                if state.status == "paused":
                    self._run("unpause", state.id)
                if state.is_up:
                    self._run("stop", "-t", str(math.ceil(grace)), state.id, longer_by=grace)
                else:
                    self._run("rm", "--force", state.id)
            time.sleep(0 if grace else _POLL)
            grace = 0
        return False

    def _inspect(self) -> list[ContainerState] | None:
        """List the containers that match. None means that the runtime does not answer."""
        layout = "{{.Id}}|{{.State.Status}}|{{.State.Pid}}"
        listing = "ps", "--all", "--quiet"
        for _ in range(_TRIES):  # It may go away between the two questions.
            ids: str | None = self.selector
            if self.is_our_creation:
                ids = self._run(*listing, "--filter", self.selector)
            if ids is None:
                continue
            if not ids.split():
                return []
            if text := self._run("container", "inspect", "--format", layout, *ids.split()):
                rows = (line.strip().split("|") for line in text.splitlines())
                # nerdctl gives no status to one that has never run.
                return [
                    ContainerState(row[0], row[1] or "created", int(row[2]))
                    for row in rows
                    if len(row) == 3 and row[2].isdecimal()
                ]
            if not self.is_our_creation and self._run(*listing) is not None:
                return []
        return None

    def _run(self, *words: str, longer_by: float = 0) -> str | None:
        """Run one of the runtime's commands, and give its output, or None if it fails."""
        with suppress(OSError, subprocess.SubprocessError):
            output: bytes = subprocess.run(
                [*self.runtime, *words],
                env={**os.environ, **self.env},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                check=True,
                timeout=_COMMAND_TIMEOUT + longer_by,
                **system.DETACHED,
            ).stdout
            return output.decode(errors="replace")
        return None
