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

from proxy.clock import monotonic
from proxy.system import system

_COMMAND_TIMEOUT = 30.0
_POLL = 0.1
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
    """A filter for `ps` that only this container passes."""
    remove: bool
    """Whether its remains must go too, as they would keep its name taken."""
    env: Mapping[str, str]

    @property
    def is_our_creation(self) -> bool:
        return self.selector.startswith("label=")

    def find(self) -> list[Found]:
        if not (ids := self._run("ps", "--all", "--quiet", "--filter", self.selector).split()):
            return []
        layout = "{{.Id}} {{.State.Status}} {{.State.Pid}}"
        rows = map(str.split, self._run("inspect", "--format", layout, *ids).splitlines())
        return [
            Found(row[0], row[1], int(row[2])) for row in rows if len(row) == 3 and row[2].isdigit()
        ]

    def uses_cpu(self, its_id: str) -> bool | None:
        """For a runtime whose processes we cannot see, as in Docker Desktop's virtual machine."""
        share = self._run("stats", "--no-stream", "--format", "{{.CPUPerc}}", its_id).strip()
        with suppress(ValueError):
            return float(share.removesuffix("%")) >= _AT_WORK
        return None

    def end(self, grace: float, patience: float) -> bool:
        """Ask it to stop, and kill it after `grace`. False if it outlasts `patience` as well."""
        deadline = monotonic() + grace + patience
        while left := [found for found in self.find() if found.is_up or self.remove]:
            if monotonic() > deadline:
                return False
            for found in left:
                if found.status == "paused":
                    self._run("unpause", found.id)
                if found.is_up:
                    self._run("stop", "-t", str(math.ceil(grace)), found.id, longer_by=grace)
                else:
                    self._run("rm", "--force", found.id)
            time.sleep(0 if grace else _POLL)
            grace = 0
        return True

    def _run(self, *words: str, longer_by: float = 0) -> str:
        with suppress(OSError, subprocess.SubprocessError):
            output: bytes = subprocess.run(
                [*self.runtime, *words],
                env={**os.environ, **self.env},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_COMMAND_TIMEOUT + longer_by,
                **system.APART,
            ).stdout
            return output.decode(errors="replace")
        return ""
