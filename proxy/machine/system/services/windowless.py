"""The program of the Windows task. It runs the server without a window, and keeps its log.

A task can set no variable and keep no output, so the server's command comes from a file.
"""

import json
import os
import sys
from contextlib import closing, suppress
from pathlib import Path

from proxy.machine.system import ProcessTree, system

LOG_NAME = "swapyard.log"
FOR_PERCENT = "*"
"""The Task Scheduler expands %NAME% in an argument. No path has this sign, so it stands for %."""
_LONGEST_LOG = 10 * 2**20


def run(command_file: Path) -> int:
    """Run the file's command to its end, and give its exit code. It ends if this process does."""
    log = command_file.with_name(LOG_NAME)
    try:
        service = json.loads(command_file.read_bytes())
        os.chdir(service["folder"])
        tree = ProcessTree(service["argv"], os.environ | service["variables"])
    except (OSError, ValueError) as error:
        _append(log, f"cannot start swapyard: {error}\n".encode(errors="replace"))
        return 1
    with closing(tree):
        while (output := tree.read(patience=1)) != b"":
            if output:
                _append(log, output)
        return tree.leader.wait()


def _append(log: Path, output: bytes) -> None:
    """Add to the log, and set it aside once it is long. A full disk must not end the server."""
    with suppress(OSError):
        with log.open("ab") as file:
            file.write(output)
        if log.stat().st_size > _LONGEST_LOG:
            system.replace(log, log.with_suffix(".old.log"))


if __name__ == "__main__":
    sys.exit(run(Path(sys.argv[1].replace(FOR_PERCENT, "%"))))
