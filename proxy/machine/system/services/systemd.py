"""The service as a unit of the user's own systemd."""

import os
import re
from pathlib import Path

from proxy.machine.system.services.base import MARK, STOP_TIMEOUT, Manager, Service

_NAME = "swapyard.service"
_UNIT = """\
# {mark}
[Unit]
Description=swapyard model proxy
# A fault that lasts, such as a bad config, ends the restarts.
StartLimitIntervalSec=300
StartLimitBurst=5

[Service]
# A shell takes the paths, as systemd refuses some characters in a program's or a folder's.
ExecStart=/bin/sh -c 'cd "$$0" && exec "$$@"' {command}
{variables}
SyslogIdentifier=swapyard
Restart=on-failure
RestartSec=5
# SIGTERM goes to swapyard alone, which drains before it stops its engines.
KillMode=mixed
TimeoutStopSec={stop_timeout}
# An engine that runs out of memory must not take swapyard with it.
OOMPolicy=continue

[Install]
WantedBy=default.target
"""


class Systemd(Manager):
    program = "systemctl"
    advice = (
        "A service needs a systemd that runs for this user. Log in as that user, not by su or "
        'sudo. In WSL, put "systemd=true" under [boot] in /etc/wsl.conf, and restart WSL. '
        'In a container, make "swapyard" its command instead.'
    )
    log = "journalctl --user-unit swapyard"

    def __init__(self) -> None:
        configs = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
        self.file = configs.absolute() / "systemd" / "user" / _NAME

    def contents(self, service: Service) -> dict[Path, bytes]:
        # A dollar sign is special in a command, and ordinary in a variable's value.
        words = [_quoted(word).replace("$", "$$") for word in (service.folder, *service.argv)]
        variables = [_quoted(f"{name}={value}") for name, value in service.variables.items()]
        unit = _UNIT.format(
            mark=MARK,
            command=" ".join(words),
            variables="\n".join(f"Environment={variable}" for variable in variables),
            stop_timeout=STOP_TIMEOUT,
        )
        return {self.file: unit.encode()}

    def probe(self) -> None:
        self.run("--user", "show-environment")

    def start(self) -> None:
        # By its path, it is found even if systemd has another XDG_CONFIG_HOME than this shell.
        self.run("--user", "enable", str(self.file))
        self.run("--user", "daemon-reload")
        self.succeeds("--user", "reset-failed", _NAME)
        self.run("--user", "restart", _NAME)

    def stop(self) -> None:
        # It is an error to stop a unit that systemd does not know.
        if self.succeeds("--user", "cat", _NAME):
            self.run("--user", "stop", _NAME)

    def remove(self) -> None:
        self.succeeds("--user", "reset-failed", _NAME)
        self.succeeds("--user", "disable", _NAME)
        super().remove()
        self.run("--user", "daemon-reload")


def _quoted(word: str) -> str:
    """Quote a word of a unit, so that no escape, specifier or line break is found in it."""
    escaped = re.sub(r'["\\\x00-\x1f\x7f]', lambda match: f"\\x{ord(match[0]):02x}", word)
    return '"' + escaped.replace("%", "%%") + '"'
