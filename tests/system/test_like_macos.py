"""macOS cannot be run here, so Linux stands in for it, less what macOS lacks."""

import socket
from pathlib import Path

import psutil
import pytest

from proxy.machine.hardware.reading import TOTAL, Gpu
from proxy.machine.vendors import APPLE
from proxy.memory import machine
from proxy.memory.capacity import capacity_for
from tests.support.real import llama, user
from tests.support.yard import alive, budget, linux_only, until

pytestmark = linux_only


@pytest.fixture
def mac(home, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("like_macos")))
    for variable in "XDG_STATE_HOME", "XDG_CACHE_HOME":
        monkeypatch.delenv(variable)
    return home


async def test_it_serves_measures_and_keeps_its_files_under_library(yard, mac, weights):
    yard.write(models={"a": llama(weights)}, promptCache=True, routing=budget())
    await yard.launch()
    await yard.echo("a", messages=user("Hi"), max_tokens=1)
    (model,) = (await yard.http.get("/api/state")).json()["models"]
    assert model["memory"]["ram"] > weights.stat().st_size
    assert "llamaswap_memory_total_bytes" in (await yard.http.get("/metrics")).text
    assert psutil.Process(yard.process.pid).rlimit(psutil.RLIMIT_NOFILE)[0] == 10240
    assert list(mac.folder.glob("Library/Application Support/swapyard/*.db"))
    assert list(mac.folder.glob("Library/Caches/swapyard/prompts/*"))
    assert "WARN" not in yard.output.read_text()


async def test_a_kill_leaves_no_engine(yard, mac):
    yard.write("a")
    await yard.launch()
    pid = (await yard.echo("a"))["pid"]
    yard.process.kill()
    await until(lambda: not alive(pid))


@pytest.mark.parametrize("host", ["127.0.0.1", "0.0.0.0"])
async def test_a_port_in_use_is_seen_although_it_could_be_bound(yard, mac, host):
    port = yard.start_port
    fixed = {"cmd": yard.command("fixed", port=port), "proxy": f"http://127.0.0.1:{port}"}
    yard.write("a", models={"fixed": fixed})
    await yard.launch()
    with socket.create_server((host, port)):
        assert (await yard.echo("a"))["port"] != port
        assert "in use by another program" in (await yard.ask("fixed")).text


def test_a_context_is_fitted_to_metals_share_of_the_memory(monkeypatch):
    metal = Gpu(APPLE, 0, "Apple M2", "", {TOTAL: 3 * 2**30}, is_shared=True)
    monkeypatch.setattr(machine, "read_gpus", lambda: [metal])
    room = capacity_for(None, {})
    assert (room.on_gpus, room.in_ram > 0) == (2 * 2**30, True)  # llama.cpp keeps 1 GiB free.
