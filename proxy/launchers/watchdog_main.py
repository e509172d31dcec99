"""Stops the engines of a swapyard that was killed.

It runs as a script in a bare interpreter, to stay small. Each line of its input tells of a
process group that began or ended. The input ends when swapyard does, however that came about.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

GRACE, PATIENCE = 3.0, 60.0


def birth_of(pid: int) -> str | None:
    """What tells this process from a later one with the same pid, where the system says."""
    try:
        with open(f"/proc/{pid}/stat", "rb") as stat:
            return stat.read().rpartition(b")")[2].split()[19].decode()
    except (OSError, IndexError):
        return None


def signal_group(engine: dict[str, Any], number: int) -> bool:
    """False once the group is gone. A pid is not reused while a group still goes by it."""
    if birth_of(engine["pid"]) not in (None, engine["birth"]):
        return False
    try:
        os.killpg(engine["pid"], number)
    except OSError:
        return False
    return True


def ask_to_stop(engine: dict[str, Any]) -> None:
    if engine["stop"]:
        with suppress(OSError):
            subprocess.Popen(engine["stop"], env=os.environ | engine["env"])
            return
    signal_group(engine, signal.SIGTERM)


def end_container(fields: list[Any]) -> None:
    sys.path.append(str(Path(__file__).parents[2]))  # A bare interpreter has no packages.
    from proxy.launchers.containers import Container

    container = Container(*fields)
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
    if "--detach" in sys.argv and os.fork():
        return
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)  # Not SIG_IGN, which cmdStop would inherit.
    engines = still_there_at_the_end()
    for name in [name for name, engine in engines.items() if "hook" in engine]:
        server = engines.pop(name)
        with suppress(OSError):
            subprocess.Popen(server["hook"], env=os.environ | server["env"])
    # A runtime's client may have died with swapyard, and left its container running.
    for engine in engines.values():
        if engine["container"]:
            threading.Thread(target=end_container, args=[engine["container"]]).start()
    left = [engine for engine in engines.values() if signal_group(engine, 0)]
    for engine in left:
        ask_to_stop(engine)
    deadline = time.monotonic() + GRACE
    while left and time.monotonic() < deadline:
        time.sleep(0.02)
        left = [engine for engine in left if signal_group(engine, 0)]
    for engine in left:
        signal_group(engine, signal.SIGKILL)


if __name__ == "__main__":
    main()
