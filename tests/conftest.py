import ctypes
import gc
import itertools
import logging
import os
import socket
import struct
import sys

import certifi
import pytest
from hypothesis import HealthCheck, settings

from proxy.cli.demo_model import fetch_model
from proxy.machine.system import system
from tests.support.gpu.machine import Gpus
from tests.support.stores import Home
from tests.support.tools import Tools
from tests.support.yard import Yard

pytest_plugins = ["tests.support.time_outs"]

settings.register_profile("swapyard", deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("swapyard")

# On a busy machine, llama.cpp's threads would spin while they wait for each other.
os.environ["OMP_WAIT_POLICY"] = "PASSIVE"

gc.set_threshold(20_000)  # The server runs with this too.

CLONE_NEWNET, SIOCSIFFLAGS, IFF_UP = 0x40000000, 0x8914, 1
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_PORTS = itertools.cycle(range(12000 + 2500 * _WORKER, 13000 + 2500 * _WORKER, 20))


_STARTS_AN_ENGINE = {"yard", "weights", "tools", "home", "only_loopback"}
_SLOW_FOLDERS = {"cluster", "deploy", "promises", "real", "system"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only tests that need no engine or model")


def pytest_ignore_collect(collection_path, config):
    """Importing these folders alone takes seconds."""
    is_slow = collection_path.parent.name == "tests" and collection_path.name in _SLOW_FOLDERS
    return True if is_slow and config.getoption("quick") else None


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        items[:] = [item for item in items if _is_quick(item)]


def _is_quick(item):
    return not (_STARTS_AN_ENGINE & set(item.fixturenames) or item.get_closest_marker("slow"))


def pytest_collection_finish():
    """What was imported stays, so the collector need not walk it again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def weights():
    """SmolLM2, for the tests that run real llama.cpp."""
    return fetch_model()


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    """No test sees the user's state, or another test's."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    monkeypatch.setenv("SWAPYARD_RELEASES", "http://127.0.0.1:1")
    for variable in list(os.environ):
        if variable.startswith(("HF_", "HUGGING", "OLLAMA_", "LLAMA_CACHE", "MODEL_ENDPOINT")):
            monkeypatch.delenv(variable)
    monkeypatch.setenv("HF_ENDPOINT", "http://127.0.0.1:1")


@pytest.fixture(autouse=True, scope="session")
def no_vulkan(tmp_path_factory):
    """Where Vulkan is installed, each load of a config would start a process to ask it for GPUs."""
    folder = tmp_path_factory.mktemp("no-vulkan")
    (folder / "libvulkan.so.1").touch()  # A command finds this first, and cannot load it.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LD_LIBRARY_PATH", str(folder), prepend=os.pathsep)
        patch.setattr(system, "VULKAN_LIBRARY", "no-such-library")
        yield


@pytest.fixture(scope="session")
def one_certificate(tmp_path_factory):
    file = tmp_path_factory.mktemp("trust") / "ca.pem"
    first, end, _ = certifi.contents().partition("-----END CERTIFICATE-----")
    file.write_text(f"{first}{end}\n")
    return file


@pytest.fixture(autouse=True)
def few_certificates(one_certificate, monkeypatch):
    """Each client and each command would read all of the system's, and no test needs them."""
    monkeypatch.setenv("SSL_CERT_FILE", str(one_certificate))


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A user with no config, whose stores a test can fill."""
    return Home(tmp_path, monkeypatch)


@pytest.fixture
def tools(tmp_path, monkeypatch):
    if sys.platform == "win32":
        pytest.skip("its stand-ins are POSIX scripts")
    return Tools(tmp_path, monkeypatch)


@pytest.fixture
def gpus(tools, monkeypatch):
    return Gpus(tools, monkeypatch)


@pytest.fixture
async def yard(tmp_path, caplog):
    yard = Yard(tmp_path, next(_PORTS))
    yield yard
    await yard.close()
    records = caplog.get_records("call") + caplog.records
    faults = [
        r for r in records if r.levelno >= logging.ERROR and (r.exc_info or r.name == "asyncio")
    ]
    assert not faults, "an exception went unhandled"


@pytest.fixture(scope="module")
def only_loopback():
    """A network namespace for this thread, and all that it starts."""
    if sys.platform != "linux":
        pytest.skip("network namespaces are Linux's")
    if "SWAPYARD_NO_SKIPS" not in os.environ:
        pytest.skip("it needs root for a network namespace; SWAPYARD_NO_SKIPS=1 runs it")
    libc, fcntl = ctypes.CDLL(None), pytest.importorskip("fcntl")
    with open("/proc/thread-self/ns/net") as outside:
        assert libc.unshare(CLONE_NEWNET) == 0, "making a network namespace needs root"
        with socket.socket() as sock:
            fcntl.ioctl(sock, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
        yield
        assert libc.setns(outside.fileno(), CLONE_NEWNET) == 0
