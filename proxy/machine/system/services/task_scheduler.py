"""The service as a task of Windows's Task Scheduler."""

import getpass
import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from xml.sax.saxutils import escape

from proxy.machine.system.services import windowless
from proxy.machine.system.services.base import MARK, Manager, Service, ServiceError, own_folder

# Only an administrator may leave the user out of the trigger. By default, a task ends after 72
# hours and on battery, and has a low priority for the CPU, the disk and memory.
_TASK = """\
<?xml version="1.0" encoding="UTF-16"?>
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo>
    <Description>{mark}</Description>
  </RegistrationInfo>
  <Triggers>
    <LogonTrigger>
      <UserId>{user}</UserId>
    </LogonTrigger>
  </Triggers>
  <Principals>
    <Principal id="User">
      <UserId>{user}</UserId>
      <LogonType>InteractiveToken</LogonType>
      <RunLevel>LeastPrivilege</RunLevel>
    </Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>StopExisting</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
    <Priority>4</Priority>
  </Settings>
  <Actions Context="User">
    <Exec>
      <Command>"{program}"</Command>
      <Arguments>{arguments}</Arguments>
    </Exec>
  </Actions>
</Task>
"""


class TaskScheduler(Manager):
    program = "schtasks"
    advice = "A service needs the Task Scheduler, which a policy may have closed to this user."
    encoding = "utf-16"
    output_encoding = "oem" if sys.platform == "win32" else "utf-8"

    def __init__(self, user: str | None = None) -> None:
        """`user` is this user's SID, which is surer than a name where there are domains."""
        self.file = own_folder() / "task.xml"
        self.log = str(own_folder() / windowless.LOG_NAME)
        self._command_file = own_folder() / "command.json"
        self._user = user or getpass.getuser()
        # All the users of a machine share the names of tasks.
        self._name = f"swapyard-{getpass.getuser()}"

    @property
    def paths(self) -> list[Path]:
        return [self.file, self._command_file]

    def contents(self, service: Service) -> dict[Path, bytes]:
        program = str(Path(sys.executable).with_name("pythonw.exe"))
        if any(name.upper() in os.environ for name in program.split("%")[1:-1]):
            raise ServiceError(f"the Task Scheduler would find a variable in the path {program}")
        file = str(self._command_file).replace("%", windowless.FOR_PERCENT)
        task = _TASK.format(
            mark=MARK,
            user=escape(self._user),
            program=escape(program),
            arguments=escape(subprocess.list2cmdline(["-P", "-m", windowless.__name__, file])),
        )
        return {
            self.file: task.encode(self.encoding),
            self._command_file: json.dumps(asdict(service), indent=2).encode(),
        }

    def probe(self) -> None:
        self.run("/Query")

    def start(self) -> None:
        self.run("/Create", "/TN", self._name, "/XML", str(self.file), "/F")
        self.run("/Run", "/TN", self._name)

    def stop(self) -> None:
        # Only its words, which are in the user's language, tell a refusal from an idle task.
        self.succeeds("/End", "/TN", self._name)

    def remove(self) -> None:
        if self.succeeds("/Query", "/TN", self._name):
            self.run("/Delete", "/TN", self._name, "/F")
        super().remove()
