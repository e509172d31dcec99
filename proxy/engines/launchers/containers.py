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
_POLL, _TRIES = 0.1, 3
_AT_WORK = 5.0
"""Percent of a core."""


class Found(NamedTuple):
    id: str
    status: str
    pid: int

    @property
    def is_up(self) -> bool:
        return self.status not in ("exited", "stopped", "created", "configured", "dead")


class Container(NamedTuple):
    runtime: Sequence[str]
    selector: str
    """A label that only this container has, as `label=...`, or else its name or id."""
    remove: bool
    """Whether its remains must go too, as they would keep its name taken."""
    env: Mapping[str, str]

    @property
    def is_our_creation(self) -> bool:
        return self.selector.startswith("label=")

    def find(self) -> list[Found]:
        return self._look() or []

    def uses_cpu(self, its_id: str) -> bool | None:
        """For a runtime whose processes we cannot see, as in Docker Desktop's virtual machine."""
        share = self._run("stats", "--no-stream", "--format", "{{.CPUPerc}}", its_id) or ""
        with suppress(ValueError):
            return float(share.strip().removesuffix("%")) >= _AT_WORK
        return None

    def end(self, grace: float, patience: float) -> bool:
        """Ask it to stop, and kill it after `grace`. False if it outlasts `patience` as well."""
        deadline, rounds = monotonic() + grace + patience, 0
        while (every := self._look()) is not None:
            if not (left := [found for found in every if found.is_up or self.remove]):
                return True
            # However slow its runtime is, it is asked to stop, to kill and to remove.
            if (rounds := rounds + 1) > _TRIES and monotonic() > deadline:
                break
            for found in left:
                if found.status == "paused":
                    self._run("unpause", found.id)
                if found.is_up:
                    self._run("stop", "-t", str(math.ceil(grace)), found.id, longer_by=grace)
                else:
                    self._run("rm", "--force", found.id)
            time.sleep(0 if grace else _POLL)
            grace = 0
        return False

    def _look(self) -> list[Found] | None:
        """None if the runtime does not answer, which is not to say that nothing is there."""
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
                    Found(row[0], row[1] or "created", int(row[2]))
                    for row in rows
                    if len(row) == 3 and row[2].isdecimal()
                ]
            if not self.is_our_creation and self._run(*listing) is not None:
                return []
        return None

    def _run(self, *words: str, longer_by: float = 0) -> str | None:
        """None if it fails."""
        with suppress(OSError, subprocess.SubprocessError):
            output: bytes = subprocess.run(
                [*self.runtime, *words],
                env={**os.environ, **self.env},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                check=True,
                timeout=_COMMAND_TIMEOUT + longer_by,
                **system.APART,
            ).stdout
            return output.decode(errors="replace")
        return None
