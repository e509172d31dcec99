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

GRACE = 3.0
PATIENCE = 60.0
_TIME_TO_EXEC = 0.2


def signal_group(engine: dict[str, Any], name: str = "") -> bool:
    """Send the named signal, if any, to an engine's group, and say whether the group is there.

    A server that never was our process has no group.
    """
    return "birth" in engine and ProcessTree.signal_orphans(engine["pid"], engine["birth"], name)


def ask_to_stop(engine: dict[str, Any]) -> None:
    """Run an engine's cmdStop, or else send it SIGTERM.

    Its cmdStop may have more to clear away than the group, which can be gone already.
    """
    if engine["stop"] and (signal_group(engine) or not engine.get("needs_pid")):
        with suppress(OSError, ValueError):
            ProcessTree.run_and_forget(engine["stop"], os.environ | engine["env"])
            return
    signal_group(engine, "SIGTERM")


def end_container(container: Container) -> None:
    """Stop a container, and look once more for one that was still being created."""
    container.end(GRACE, PATIENCE)
    if container.is_our_creation:  # One that goes by its name may be the next swapyard's by now.
        time.sleep(GRACE)  # By then its command is dead, and can create no other.
        container.end(0, PATIENCE)


def read_engines_left() -> dict[object, dict[str, Any]]:
    """Read the input until swapyard ends, and give the engines that were not gone by then."""
    engines = {}
    for line in sys.stdin:
        with suppress(ValueError):  # The last line may be cut short.
            engine = json.loads(line)
            engines[engine["pid"]] = engine
            if engine.get("gone"):
                del engines[engine["pid"]]
    return engines


def main() -> None:
    """Wait for swapyard's end, ask its engines to stop, and kill those that do not."""
    system.outlast_signals(detach="--detach" in sys.argv)
    left = list(read_engines_left().values())
    for engine in left:
        # A runtime's client may have died with swapyard, and left its container running.
        if fields := engine.get("container"):
            threading.Thread(target=end_container, args=[Container(*fields)]).start()
        ask_to_stop(engine)
    for engine in left:
        if marker := engine.get("marker"):
            time.sleep(_TIME_TO_EXEC)  # Until then, a new process shows its parent's environment.
            ProcessTree.kill_marked(marker)
    deadline = time.monotonic() + GRACE
    while True:
        left = [engine for engine in left if signal_group(engine)]
        if not left or time.monotonic() >= deadline:
            break
        time.sleep(0.02)
    for engine in left:
        signal_group(engine, "SIGKILL")


if __name__ == "__main__":
    main()
