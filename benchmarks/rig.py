"""Servers for a benchmark: on loopback, in a scratch folder, and gone afterwards."""

import ctypes
import http.client
import json
import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import click
import psutil

from proxy.config.writing import as_yaml, quoted

CHAT = "/v1/chat/completions"
FAKE_ENGINE = Path(__file__).parents[1] / "tests/support/fake_engine.py"
SWAPYARD = str(Path(sys.executable).with_name("swapyard"))
SWAPYARD_COMMAND = f"{shlex.quote(SWAPYARD)} --config {{config}} --listen {{listen}}"
CORES = sorted(os.sched_getaffinity(0))
ENGINE_PORT = 24000


def command_at(commit: str, folder: Path) -> str:
    """For swapyard as it was at `commit`, on the libraries that are installed now."""
    tree = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[1])
    subprocess.run(["tar", "-x", "-C", folder], input=tree, check=True)
    program = shlex.join(["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "proxy"])
    return f"{program} --config {{config}} --listen {{listen}}"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def with_ollama(name: str) -> dict[str, str]:
    """Other proxies have no such listener."""
    return {"ollama": f"127.0.0.1:{free_port()}"} if name == "swapyard" else {}


def fake(name: str, *flags: object, **settings: Any) -> dict[str, Any]:
    command = quoted(sys.executable, "-IS", FAKE_ENGINE, "--name", name, *flags)
    return {"cmd": f"{command} --port ${{PORT}}", **settings}


def instant_argv(port: object) -> list[str]:
    script = Path(__file__).with_name("instant_engine.py")
    return [sys.executable, str(script), str(port), str(CORES[-1])]


def instant(**settings: Any) -> dict[str, Any]:
    return {"cmd": shlex.join(instant_argv("${PORT}")), **settings}


@dataclass
class Server:
    port: int
    process: subprocess.Popen[bytes]
    config_file: Path = Path()
    ollama_url: str = ""
    headers: dict[str, str] = field(default_factory=dict)

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def status(self) -> psutil.Process:
        return psutil.Process(self.process.pid)

    def call(self, path: str, body: object = None) -> Any:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=600)
        try:
            data = body if body is None or isinstance(body, bytes) else json.dumps(body)
            connection.request("GET" if body is None else "POST", path, data, self.headers)
            response = connection.getresponse()
            answer = response.read()
        finally:
            connection.close()
        if response.status != 200:
            raise ConnectionError(f"{path}: {response.status} {answer[:500]!r}")
        return json.loads(answer) if answer.startswith(b"{") else answer.decode()

    def chat(self, model: str, text: str = "Hi", **fields: Any) -> Any:
        messages = [{"role": "user", "content": text}]
        return self.call(CHAT, {"model": model, "messages": messages, **fields})

    def wait_until_healthy(self) -> None:
        deadline = time.monotonic() + 120
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(ConnectionError):
                self.call("/health")
                return
            time.sleep(0.005)
        raise click.ClickException(f"{self.process.args} did not come up")

    def metric(self, name: str) -> float:
        lines = self.call("/metrics").splitlines()
        return sum(float(line.rpartition(" ")[2]) for line in lines if re.match(rf"{name}\b", line))

    def cpu_seconds(self) -> float:
        return sum(self.status.cpu_times()[:2])

    def precise_cpu_seconds(self) -> float:
        """`cpu_seconds` counts in ticks of 10 ms, which is too coarse for a little work."""
        clock = ctypes.c_int()
        ctypes.CDLL(None).clock_getcpuclockid(self.process.pid, ctypes.byref(clock))
        return time.clock_gettime(clock.value)

    def megabytes(self) -> float:
        return self.status.memory_info().rss / 1e6


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="swapyard-bench-") as folder:
        yield Path(folder)


@contextmanager
def running(argv: Sequence[object], port: int, **settings: Any) -> Iterator[Server]:
    settings = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | settings
    server = Server(port, subprocess.Popen([str(word) for word in argv], **settings))
    try:
        server.wait_until_healthy()
        yield server
    finally:
        server.process.terminate()
        server.process.wait()


@contextmanager
def proxy(
    command: str = SWAPYARD_COMMAND, log: IO[Any] | None = None, **config: Any
) -> Iterator[Server]:
    with scratch() as folder:
        file, port = folder / "config.yaml", free_port()
        file.write_text(as_yaml({"startPort": ENGINE_PORT, **config}))
        argv = [
            word.replace("{config}", str(file)).replace("{listen}", f"127.0.0.1:{port}")
            for word in shlex.split(command)
        ]
        env = os.environ | {"XDG_STATE_HOME": str(folder), "XDG_CACHE_HOME": str(folder)}
        with running(argv, port, env=env, stdout=log or subprocess.DEVNULL, stderr=log) as server:
            server.config_file = file
            server.ollama_url = f"http://{config['ollama']}" if "ollama" in config else ""
            yield server
