"""The service as an agent of macOS's launchd."""

import os
import plistlib
import sys
import time
from pathlib import Path

from proxy.machine.system.services.base import MARK, Manager, Service, ServiceError

assert sys.platform != "win32"

_LABEL = "swapyard"
_POLL = 0.2
_STOP_TIMEOUT = 60
"""launchd grants an agent no more seconds than these, whatever it asks for."""


class Launchd(Manager):
    program = "launchctl"
    advice = "A service needs this user to be logged in at the Mac's own screen, and no sudo."

    def __init__(self) -> None:
        library = Path.home() / "Library"
        self.file = library / "LaunchAgents" / f"{_LABEL}.plist"
        self.log = str(library / "Logs" / "swapyard.log")
        self._domain = f"gui/{os.getuid()}"
        self._target = f"{self._domain}/{_LABEL}"

    def contents(self, service: Service) -> dict[Path, bytes]:
        agent = {
            "Label": _LABEL,
            "ProgramArguments": service.argv,
            "WorkingDirectory": service.folder,
            "EnvironmentVariables": service.variables,
            "StandardOutPath": self.log,
            "StandardErrorPath": self.log,
            "RunAtLoad": True,
            "KeepAlive": {"SuccessfulExit": False},
            "ThrottleInterval": 60,  # launchd never gives up, so a lasting fault must cost little.
            "ExitTimeOut": _STOP_TIMEOUT,
            "ProcessType": "Interactive",  # Otherwise launchd throttles the engines' CPU and disk.
        }
        marked = f"<!-- {MARK} -->\n<plist".encode()
        return {self.file: plistlib.dumps(agent).replace(b"<plist", marked, 1)}

    def probe(self) -> None:
        self.run("print", self._domain)

    def start(self) -> None:
        Path(self.log).parent.mkdir(parents=True, exist_ok=True)
        self.run("enable", self._target)  # launchd remembers an agent that was once disabled.
        self.run("bootstrap", self._domain, str(self.file))

    def stop(self) -> None:
        # This returns, perhaps with an error, while the server still drains. Until that has ended,
        # launchd would refuse the agent's next start.
        self.succeeds("bootout", self._target)
        deadline = time.monotonic() + _STOP_TIMEOUT + 5
        while self.succeeds("print", self._target):
            if time.monotonic() > deadline:
                raise ServiceError(f'"launchctl bootout {self._target}" did not stop the service')
            time.sleep(_POLL)
