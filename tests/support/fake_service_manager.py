"""A stand-in for systemctl, launchctl or schtasks, by the name that it is run under.

It reads the service's file by that manager's rules, and keeps its state beside itself. It refuses
the command that FAKE_REFUSES names. FAKE_SERVER is "real", "dead", or unset for a mere listener.
"""

import json
import os
import plistlib
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from proxy.machine.system.command_lines import split

STATE = Path(sys.argv[0]).with_name("manager.json")
LISTENER = "import socket, time; s = socket.create_server(('127.0.0.1', {})); time.sleep(60)"
state = json.loads(STATE.read_text()) if STATE.exists() else {}


def require(condition, message):
    if not condition:
        sys.exit(message)


def start(argv, folder, variables, shown):
    state["command"] = shown
    kind = os.environ.get("FAKE_SERVER")
    if kind != "real":
        port = re.search(r"--listen=\S*:(\d+)", " ".join(shown))[1]
        argv = [sys.executable, "-IS", "-c", "" if kind == "dead" else LISTENER.format(port)]
    at_login = {name: os.environ[name] for name in ("HOME", "PYTHONPATH") if name in os.environ}
    quiet = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    process = subprocess.Popen(argv, cwd=folder, env=at_login | variables, **quiet)
    state["pid"] = process.pid


def end(pid):
    with suppress(OSError):
        os.kill(pid, signal.SIGTERM)
        while ") Z " not in Path(f"/proc/{pid}/stat").read_text():
            time.sleep(0.01)


def stop():
    if pid := state.pop("pid", None):
        end(pid)


def unit_words(line):
    line = re.sub("%(.)", lambda match: "%" if match[1] == "%" else "SPECIFIER", line)
    words = shlex.split(line)
    return [re.sub(r"\\x(..)", lambda match: chr(int(match[1], 16)), word) for word in words]


def systemctl(_user, verb, unit=None):
    if verb == "enable":
        state["registered"] = unit
    elif verb == "daemon-reload" and "registered" in state:
        state["unit"] = Path(state["registered"]).read_text()
    elif verb in ("cat", "stop", "disable", "reset-failed", "restart"):
        require("registered" in state, f"Unit {unit} not loaded.")
    if verb in ("stop", "restart"):
        stop()
    if verb == "disable":
        del state["registered"]
    if verb == "restart":
        words = unit_words(re.search("ExecStart=(.*)", state["unit"])[1])
        argv = [re.sub(r"\$(\$|\{\w+\})", lambda m: "$" * (m[1] == "$"), word) for word in words]
        lines = re.findall("Environment=(.*)", state["unit"])
        start(argv, "/", dict(unit_words(line)[0].split("=", 1) for line in lines), argv)


def launchctl(verb, target, file=None):
    if verb == "bootstrap":
        require("registered" not in state, "Bootstrap failed: 5: Input/output error")
        state["registered"] = file
        agent = plistlib.loads(Path(file).read_bytes())
        argv = agent["ProgramArguments"]
        start(argv, agent["WorkingDirectory"], agent["EnvironmentVariables"], argv)
    elif verb in ("bootout", "print") and target.endswith("/swapyard"):
        require("registered" in state, "Could not find service")
        if verb == "bootout":  # It returns before the agent has gone.
            state["leaving"] = True
        elif state.pop("leaving", False):
            stop()
            del state["registered"]


def schtasks(verb, _option=None, name=None, _xml=None, file=None, force=None):
    if verb == "/Create":
        require(force or "registered" not in state, "ERROR: The task already exists.")
        task = ElementTree.parse(file)
        require(task.findtext(".//{*}LogonTrigger/{*}UserId"), "ERROR: Access is denied.")
        state["registered"] = re.sub(r"%\w+%", "VARIABLE", task.findtext(".//{*}Arguments"))
    elif name:
        require("registered" in state, "ERROR: The system cannot find the file specified.")
    if verb == "/Run":
        words = split(state["registered"], "windows")
        command = json.loads(Path(words[-1].replace("*", "%")).read_text())
        start([sys.executable, *words], "/", {}, command["argv"])
    elif verb == "/End" and (pid := state.get("pid")):
        import psutil

        with suppress(psutil.Error):  # On Windows, its job would end these.
            for child in psutil.Process(pid).children():
                end(child.pid)
        stop()
    elif verb == "/Delete":
        del state["registered"]


require(os.environ.get("FAKE_REFUSES") not in sys.argv, "the manager says no")
globals()[Path(sys.argv[0]).name](*sys.argv[1:])
STATE.write_text(json.dumps(state))
