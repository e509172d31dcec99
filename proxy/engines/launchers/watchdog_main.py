"""Stops the engines of a swapyard that was killed.

It runs as a script in a bare interpreter, to stay small. Each line of its input tells of a
process group that began or ended. The input ends when swapyard does, however that came about.
"""

import json
import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[3]))  # A bare interpreter has no packages.

from proxy.engines.launchers.containers import Container
from proxy.machine.system import ProcessTree, system

GRACE, PATIENCE = 3.0, 60.0
_TIME_TO_EXEC = 0.2


def signal_group(engine: dict[str, Any], name: str = "") -> bool:
    """False once the group is gone, and for a server that never was our process."""
    return "birth" in engine and ProcessTree.signal_orphans(engine["pid"], engine["birth"], name)


def ask_to_stop(engine: dict[str, Any]) -> None:
    """Its cmdStop may have more to clear away than the group, which can be gone already."""
    if engine["stop"] and (signal_group(engine) or not engine.get("needs_pid")):
        with suppress(OSError, ValueError):
            ProcessTree.run_and_forget(engine["stop"], os.environ | engine["env"])
            return
    signal_group(engine, "SIGTERM")


def end_container(container: Container) -> None:
    container.end(GRACE, PATIENCE)
    if container.is_our_creation:  # One that goes by its name may be the next swapyard's by now.
        time.sleep(GRACE)  # By then its command is dead, and can create no other.
        container.end(0, PATIENCE)


def still_there_at_the_end() -> dict[object, dict[str, Any]]:
    engines = {}
    for line in sys.stdin:
        with suppress(ValueError):  # The last line may be cut short.
            engine = json.loads(line)
            engines[engine["pid"]] = engine
            if engine.get("gone"):
                del engines[engine["pid"]]
    return engines


def main() -> None:
    system.outlast_signals(detach="--detach" in sys.argv)
    left = list(still_there_at_the_end().values())
    for engine in left:
        # A runtime's client may have died with swapyard, and left its container running.
        if fields := engine.get("container"):
            threading.Thread(target=end_container, args=[Container(*fields)]).start()
        ask_to_stop(engine)
    for marker in filter(None, (engine.get("marker") for engine in left)):
        time.sleep(_TIME_TO_EXEC)  # Until then, a new process shows its parent's environment.
        ProcessTree.kill_marked(marker)
    deadline = time.monotonic() + GRACE
    while (left := list(filter(signal_group, left))) and time.monotonic() < deadline:
        time.sleep(0.02)
    for engine in left:
        signal_group(engine, "SIGKILL")


if __name__ == "__main__":
    main()
