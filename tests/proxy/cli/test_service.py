"""`swapyard service`, with a stand-in for each system's manager."""

import json
import os
import plistlib
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name
from xml.etree import ElementTree

import httpx
import pytest

from proxy.cli import service as command
from proxy.machine.system import system
from proxy.machine.system.services import windowless
from proxy.machine.system.services.base import Service
from tests.support.commands import invoke
from tests.support.configs import ONE_MODEL
from tests.support.yard import FAKE_ENGINE, is_listening

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins read /proc")

AWKWARD = "a b 'c' \"d\" %h %PATH% $HOME & <\u00e9> \\n;"
MANAGERS = {
    "systemctl": "systemd:Systemd",
    "launchctl": "launchd:Launchd",
    "schtasks": "task_scheduler:TaskScheduler",
}
every_manager = pytest.mark.parametrize("user", MANAGERS, indirect=True)


class User:
    """Someone at a terminal, whose PATH has one stand-in manager and no real one."""

    def __init__(self, manager, tools, port):
        self.manager, self.tools, self.port = manager, tools, port

    def run(self, *words):
        return invoke("service", *words)

    def install(self, *flags):
        return self.run("install", "--listen", f"127.0.0.1:{self.port}", *flags)

    def state(self):
        file = self.tools.folder / "manager.json"
        return json.loads(file.read_text()) if file.exists() else {}

    def has_nothing(self):
        has_files = any(path.exists() for path in self.manager.paths)
        return not has_files and not {"registered", "pid"} & self.state().keys()


@pytest.fixture
def user(request, home, tools, yard, monkeypatch):
    program = getattr(request, "param", "systemctl")
    script = FAKE_ENGINE.with_name("fake_service_manager.py").read_text()
    tools.add(program, f"#!{sys.executable}\n{script}")
    monkeypatch.setenv("PATH", str(tools.folder))
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(home.folder / AWKWARD.replace("$", "")))
    manager = resolve_name(f"proxy.machine.system.services.{MANAGERS[program]}")()
    monkeypatch.setattr(system, "service_manager", lambda: manager)
    Path("config.yaml").write_text(ONE_MODEL)
    yield User(manager, tools, yard.start_port)
    monkeypatch.delenv("FAKE_REFUSES", raising=False)
    manager.stop()


@every_manager
def test_it_serves_this_folders_config_with_its_secret_until_it_is_removed(user, monkeypatch):
    Path(AWKWARD).mkdir()
    monkeypatch.chdir(AWKWARD)
    Path("config.yaml").write_text("models: {a: {cmd: 'run ${PORT}', name: '${env.SECRET}'}}")
    monkeypatch.setenv("SECRET", AWKWARD)
    monkeypatch.setenv("UNRELATED", "x")
    monkeypatch.setenv("FAKE_SERVER", "real")
    result = user.install()
    assert result.exit_code == 0, result.output
    assert str(user.manager.file) in result.output and user.manager.log in result.output
    assert "SECRET" in result.output and "UNRELATED" not in result.output
    models = httpx.get(f"http://127.0.0.1:{user.port}/v1/models", trust_env=False).json()
    assert models["data"][0]["name"] == AWKWARD
    assert {path.stat().st_mode & 0o777 for path in user.manager.paths} == {0o600}
    assert "Removed" in user.run("uninstall").output
    assert user.has_nothing() and not is_listening(user.port)
    assert user.run("uninstall").output == "No service is installed.\n"


def test_with_no_model_yet_it_runs_all_the_same(user, monkeypatch):
    Path("config.yaml").unlink()
    user.tools.llama_server()
    monkeypatch.setenv("FAKE_SERVER", "real")
    monkeypatch.setenv("HF_HOME", "hub")
    assert user.install().exit_code == 0
    assert httpx.get(f"http://127.0.0.1:{user.port}/health", trust_env=False).is_success
    assert f'"HF_HOME={Path.cwd()}/hub"' in user.manager.file.read_text()


@every_manager
def test_run_again_it_changes_the_options_or_else_keeps_the_old_ones(user, monkeypatch):
    monkeypatch.setattr(command, "_RELEASE_TIMEOUT", 0)
    assert user.install().exit_code == 0
    Path("more").mkdir()
    assert user.install("--watch-config", "--config-dir", "more").exit_code == 0
    changed = user.state()["command"]
    assert {"--allow-empty", "--watch-config", f"--config-dir={Path.cwd()}/more"} < set(changed)
    with socket.create_server(("127.0.0.1", user.port + 1)):
        result = user.install(f"--ollama=127.0.0.1:{user.port + 1}")
    assert (result.exit_code, f":{user.port + 1} is in use" in result.output) == (1, True)
    assert user.state()["command"] == changed and "pid" in user.state()


@pytest.mark.parametrize(
    ("user", "refused"),
    [
        ("systemctl", "show-environment"),
        ("systemctl", "daemon-reload"),
        ("systemctl", "restart"),
        ("launchctl", "bootstrap"),
        ("schtasks", "/Create"),
        ("schtasks", "/Run"),
    ],
    indirect=["user"],
)
def test_a_managers_refusal_is_passed_on_and_leaves_nothing(user, monkeypatch, refused):
    monkeypatch.setenv("FAKE_REFUSES", refused)
    result = user.install()
    assert (result.exit_code, "the manager says no" in result.output) == (1, True)
    assert user.has_nothing()


def test_without_a_manager_it_says_what_to_do(user):
    (user.tools.folder / "systemctl").unlink()
    output = user.install().output
    assert "there is no systemctl here" in output and "wsl.conf" in output
    assert user.has_nothing()


def test_a_server_that_does_not_start_is_removed_again(user, monkeypatch):
    monkeypatch.setenv("FAKE_SERVER", "dead")
    monkeypatch.setattr(command, "_START_TIMEOUT", 0)
    output = user.install().output
    assert "did not start" in output and user.manager.log in output
    assert user.has_nothing()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--config", "missing.yaml"], "missing.yaml"),
        (["--tls-key-file", "config.yaml"], "go together"),
        (["--listen", "a:b"], "--listen"),
        (["--listen", ":0"], "fixed port"),
    ],
)
def test_bad_options_install_nothing(user, flags, message):
    result = user.install(*flags)
    assert result.exit_code and message in result.output
    assert user.has_nothing()


def test_a_unit_that_the_user_wrote_is_left_alone(user):
    user.manager.file.parent.mkdir(parents=True)
    user.manager.file.write_text("[Service]\n")
    for result in user.install(), user.run("uninstall"):
        assert "was not written by swapyard" in result.output
    assert user.manager.file.read_text() == "[Service]\n"


@pytest.mark.skipif(not (ANALYZE := shutil.which("systemd-analyze")), reason="needs systemd")
def test_systemd_finds_no_fault_in_the_unit(user, tmp_path):
    service = Service([f"/{AWKWARD}/python"], f"/{AWKWARD}", {"A": f"{AWKWARD}\nb"})
    (unit,) = user.manager.contents(service).values()
    (file := tmp_path / "swapyard.service").write_bytes(unit)
    env = os.environ | {"XDG_RUNTIME_DIR": str(tmp_path)}
    result = subprocess.run([ANALYZE, "--user", "verify", file], env=env, capture_output=True)
    assert (result.returncode, b"swapyard.service" in result.stderr) == (0, False), result.stderr
    assert b"\nKillMode=mixed\n" in unit


@pytest.mark.parametrize("user", ["schtasks"], indirect=True)
def test_the_task_has_no_window_and_no_limit_of_time_or_power(user):
    task = ElementTree.fromstring(user.manager.contents(Service([], "", {}))[user.manager.file])
    assert task.findtext(".//{*}Command").endswith('pythonw.exe"')
    names = "ExecutionTimeLimit", "DisallowStartIfOnBatteries", "StopIfGoingOnBatteries"
    assert [task.findtext(f".//{{*}}{name}") for name in names] == ["PT0S", "false", "false"]


def test_the_tasks_log_has_the_servers_output_and_a_bound(home, monkeypatch):
    argv = [sys.executable, "-c", "import os; os.write(2, os.environb[b'A']); exit(3)"]
    file = home.folder / "command.json"
    file.write_text(json.dumps({"argv": argv, "folder": ".", "variables": {"A": "words"}}))
    monkeypatch.setattr(windowless, "_LONGEST_LOG", 7)
    assert [windowless.run(file) for _ in range(3)] == [3, 3, 3]
    assert Path("swapyard.log").read_text() == "words"
    assert Path("swapyard.old.log").read_text() == "wordswords"


@pytest.mark.parametrize("user", ["launchctl"], indirect=True)
def test_launchd_is_asked_for_no_longer_a_stop_than_it_grants(user):
    user.install()
    assert plistlib.loads(user.manager.file.read_bytes())["ExitTimeOut"] == 60
