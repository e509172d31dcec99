"""A swapyard for one test: in this process, or as the installed command."""

import asyncio
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import httpx
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from proxy.app.listen import Listen
from proxy.app.loading import load
from proxy.app.wiring import App
from proxy.backends.commands.words import split
from proxy.config import Files
from proxy.config.writing import as_yaml
from proxy.machine.system import system
from schedulers import ModelState

FAKE_ENGINE = Path(__file__).with_name("fake_engine.py")
SWAPYARD = shutil.which("swapyard", path=sysconfig.get_path("scripts"))
CHAT = "/v1/chat/completions"
_CTRL_C = """
import ctypes, sys
kernel = ctypes.WinDLL("kernel32")
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""


async def until(condition, timeout=20):
    """Poll until `condition`, which may be a coroutine function, gives something true."""
    async with asyncio.timeout(timeout):
        while True:
            result = condition()
            if result := await result if asyncio.iscoroutine(result) else result:
                return result
            await asyncio.sleep(0.01)


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def swapyard(*arguments, **settings):
    command = [SWAPYARD, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=100, **settings)


def needs(present, reason):
    """Skips on a user's machine. In CI the test runs, and fails for what it lacks."""
    return pytest.mark.skipif(not present and "SWAPYARD_NO_SKIPS" not in os.environ, reason=reason)


posix_only = pytest.mark.skipif(sys.platform == "win32", reason="it needs signals or a POSIX shell")
windows_only = pytest.mark.skipif(sys.platform != "win32", reason="scripts/wine runs it")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it needs what only Linux has")
not_under_wine = pytest.mark.skipif(
    "WINEPREFIX" in os.environ, reason="Anthropic's client sets a socket option that Wine lacks"
)
sees_who_listens = pytest.mark.skipif(
    sys.platform == "darwin" or "WINEPREFIX" in os.environ,
    reason="macOS tells only root who has a port, and Wine tells nobody",
)


def fifo(**settings):
    return {"scheduler": {"settings": {"fifo": settings}}}


def budget(pinned=(), **devices):
    settings = {"budget": {"devices": devices, "pinned": list(pinned)}}
    return {"router": {"use": "budget", "settings": settings}}


def side_by_side(*models):
    return {"together": {"members": list(models), "swap": False, "exclusive": False}}


def check_after_each_transition(router):
    """A failed check is logged by the loop, and that fails the test."""

    def check():
        board = router.board
        router.scheduler.validate()
        for model in router.models.values():
            is_changing = model.id in board.loading or model.state is ModelState.STOPPING
            assert (model.work is not None) == is_changing, f"{model.id} is {model.state}"
            assert model.in_flight == board.in_flight[model.id]
            assert model.state is not ModelState.STOPPED or not model.pool.ready

    loop = asyncio.get_running_loop()
    router.board.lifecycle.observers.append(lambda _: loop.call_soon(check))


class Latch:
    """A file that an engine waits for."""

    def __init__(self, path):
        self.path = str(path)

    def open(self):
        Path(self.path).touch()


class Yard:
    def __init__(self, folder, start_port):
        self.folder = folder
        self.start_port = start_port
        self.config_file = folder / "config.yaml"
        self.journal = folder / "journal"
        self.journal.touch()
        self.stack = AsyncExitStack()
        self._latches = self._peers = 0

    def command(self, name, *flags, port="${PORT}"):
        words = [sys.executable, "-IS", FAKE_ENGINE, "--name", name, "--journal", self.journal]
        join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join  # Keeps macros.
        return f"{join(map(str, [*words, *flags]))} --port {port}"

    def fake(self, name, /, *flags, **settings):
        return {"cmd": self.command(name, *flags), **settings}

    def with_slots(self, name, slots, *flags, context=1000, **settings):
        """llama.cpp behind a script: only its answers show what it is."""
        props = {"total_slots": slots, "default_generation_settings": {"n_ctx": context}}
        told = "--server", "llama.cpp", "--tells", json.dumps({"/props": props})
        return self.fake(name, *told, *flags, **settings)

    def latch(self):
        self._latches += 1
        return Latch(self.folder / f"latch-{self._latches}")

    def write(self, *plain, models=None, **settings):
        """`plain` names fake models that need no settings."""
        models = {name: self.fake(name) for name in plain} | (models or {})
        text = as_yaml({"startPort": self.start_port, "models": models, **settings})
        self.config_file.write_text(text, "utf-8")

    async def reload(self, *plain, **settings):
        self.write(*plain, **settings)
        response = await self.http.post("/api/reload")
        assert response.status_code == 200, response.text

    async def start(self, *plain, watch=False, **settings):
        self.write(*plain, **settings)
        source = Files(self.config_file)
        app = App(source, load(source), Listen("127.0.0.1", 0), watch=watch)
        check_after_each_transition(app.router)
        self.app = await self.stack.enter_async_context(app)
        self.stack.callback(app.skip_draining.set)
        await self._connect(app.url)

    async def launch(self, *arguments, verify=False, program=SWAPYARD):
        """Run the installed command, by default on the config that `write` left."""
        arguments = arguments or ("--config", self.config_file)
        listen = () if any("listen" in str(word) for word in arguments) else ("--listen", "0")
        self.output = self.folder / "output"
        with self.output.open("w") as output:
            command = [program, *map(str, arguments), *listen]
            self.process = process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, stderr=output, **system.DETACHED
            )
        self.stack.callback(process.communicate)
        self.stack.callback(process.terminate)

        def address():
            assert process.poll() is None, self.output.read_text("utf-8")
            return re.search(r"listening on (\S+)", self.output.read_text("utf-8"))

        await self._connect((await until(address, timeout=60))[1], verify)

    async def peer(self, *flags, script=None):
        """Another server, which swapyard does not own. Returns its port."""
        self._peers += 1
        port = self.start_port + 20 - self._peers
        command = (script or self.command("peer", *flags)).replace("${PORT}", str(port))
        process = subprocess.Popen(split(command))
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        await until(lambda: is_listening(port))
        return port

    def interrupt(self):
        """Ctrl-C, for the command that `launch` ran."""
        if sys.platform == "win32":
            subprocess.run([sys.executable, "-c", _CTRL_C, str(self.process.pid)], check=True)
        else:
            self.process.send_signal(signal.SIGINT)

    async def exit_code(self):
        await until(lambda: self.process.poll() is not None)
        return self.process.returncode

    async def _connect(self, url, verify=False):
        self.url, limits = url, httpx.Limits(max_connections=None)
        client = httpx.AsyncClient(
            base_url=url, timeout=60, verify=verify, trust_env=False, limits=limits
        )
        self.http = await self.stack.enter_async_context(client)

    async def ask(self, model, *, path=CHAT, headers=None, **fields):
        return await self.http.post(path, json={"model": model, **fields}, headers=headers)

    async def echo(self, model, **fields):
        response = await self.ask(model, **fields)
        assert response.status_code == 200, response.text
        return response.json()

    def begin(self, model, **fields):
        return self.spawn(self.ask(model, **fields))

    def spawn(self, work):
        task = asyncio.ensure_future(work)
        self.stack.callback(task.cancel)
        return task

    async def occupy(self, model, **fields):
        """A request that has reached its engine, and the latch that lets it finish."""
        latch = self.latch()
        task = self.begin(model, wait_for=latch.path, tag=latch.path, **fields)
        await until(lambda: latch.path in [entry["tag"] for entry in self.events("request")])
        return task, latch

    async def waiting(self, count):
        await until(lambda: self.app.router.board.waiting == count)

    async def connect(self):
        url = httpx.URL(self.url)
        reader, writer = await asyncio.open_connection(url.host, url.port)
        self.stack.callback(writer.close)
        return reader, writer

    async def running(self):
        listed = (await self.http.get("/running")).json()["running"]
        return {entry["model"]: entry["state"] for entry in listed}

    async def reaches(self, states):
        async def matches():
            return await self.running() == states

        await until(matches)

    async def metric(self, name, **labels):
        families = text_string_to_metric_families((await self.http.get("/metrics")).text)
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"swapyard_{name}" and labels.items() <= sample.labels.items()
        )

    @property
    def log(self):
        return self.app.logs.proxy.history().decode()

    def events(self, event=None, name=None):
        entries = [json.loads(line) for line in self.journal.read_text().split("\n")[:-1]]
        return [e for e in entries if event in (None, e["event"]) and name in (None, e["name"])]

    async def event(self, event, name=None):
        return (await until(lambda: self.events(event, name)))[-1]

    def story(self, *kinds):
        return [f"{e['event']} {e['name']}" for e in self.events() if e["event"] in kinds]

    def starts(self):
        return [entry["name"] for entry in self.events("start")]

    async def close(self):
        await self.stack.aclose()
        survivors = []
        for entry in self.events("start"):
            with suppress(psutil.Error):
                process = psutil.Process(entry["pid"])
                if str(self.journal) in process.cmdline():
                    # On Windows a launched command was killed, and its jobs take a moment to end.
                    if sys.platform == "win32" and not psutil.wait_procs([process], 10)[1]:
                        continue
                    survivors.append(entry["name"])
                    process.kill()
        assert not survivors, "engines outlived swapyard"
