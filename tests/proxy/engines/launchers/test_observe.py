"""Looking at an engine, without looking at all else that runs on the machine."""

import errno
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import psutil
import pytest

from proxy.engines.launchers import observe, process_group
from proxy.machine.system import linux_sockets
from tests.support.yard import budget, linux_only, needs, until

pytestmark = linux_only
lists_children = needs(
    os.path.exists("/proc/thread-self/children"), "this kernel lists no process's children"
)


def spy_on(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)

    def spy(*arguments, **named):
        calls.append(arguments)
        return real(*arguments, **named)

    monkeypatch.setattr(owner, name, spy)
    return calls


async def swap(yard, routing):
    models = {name: yard.fake(name, memory={"ram": "1GB"}) for name in "ab"}
    await yard.start(models=models, routing=routing)
    await yard.echo("a")
    await yard.echo("b")
    assert await yard.running() == {"b": "ready"}


@pytest.mark.parametrize("routing", [{}, budget(ram="1GB")], ids=["group", "budget"])
async def test_a_swap_reads_no_other_programs_connections(yard, monkeypatch, routing):
    of_the_machine = spy_on(monkeypatch, psutil, "net_connections")
    of_a_process = spy_on(monkeypatch, psutil.Process, "net_connections")
    folders = spy_on(monkeypatch, os, "scandir")
    await swap(yard, routing)
    assert of_the_machine == of_a_process == []
    searched = {path for path, *_ in folders if str(path).startswith("/proc/")}
    assert searched == {f"/proc/{start['pid']}/fd" for start in yard.events("start")}


@lists_children
@pytest.mark.parametrize("routing", [{}, budget(ram="1GB")], ids=["group", "budget"])
async def test_a_swap_reads_no_other_programs_parent(yard, monkeypatch, routing):
    scans = spy_on(monkeypatch, psutil.Process, "children")
    await swap(yard, routing)
    assert scans == []


async def test_descendants_include_grandchildren_that_any_thread_started():
    with ThreadPoolExecutor(1) as thread:
        shell = thread.submit(subprocess.Popen, ["sh", "-c", "sleep 100 & wait"]).result()
        (grandchild,) = await until(psutil.Process(shell.pid).children)
        found = observe.with_descendants([psutil.Process()])
        grandchild.kill()
        shell.wait()
    assert {os.getpid(), shell.pid, grandchild.pid} <= {process.pid for process in found}


@pytest.fixture(params=["netlink", "no netlink"])
def any_kernel(request, monkeypatch):
    if request.param == "no netlink":
        refusal = OSError(errno.EAFNOSUPPORT, "Address family not supported by protocol")
        monkeypatch.setattr(linux_sockets, "_connect", Mock(side_effect=refusal))


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_a_listener_is_traced_to_its_process(any_kernel, host):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, 0), family=family)
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    port = listener.getsockname()[1]
    with listener:
        argv = [sys.executable, "-IS", "-c", "input()"]
        holder = subprocess.Popen(argv, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])
    with holder:
        theirs, ours = [psutil.Process(holder.pid)], [psutil.Process()]
        assert observe.listens(theirs, port)
        assert not observe.may_listen(ours, port)
        assert not observe.stranger_on(host, port, theirs, "launch", serves_itself=True)
        stranger = observe.stranger_on(host, port, ours, "launch", serves_itself=True)
        assert f"(pid {holder.pid})" in stranger
        assert not observe.stranger_on("127.0.0.2", port, ours, "launch", serves_itself=True)
        holder.communicate(b"\n")


def test_a_request_that_the_kernel_refuses_is_no_empty_answer(monkeypatch):
    monkeypatch.setattr(socket, "IPPROTO_TCP", socket.IPPROTO_ICMP)
    with pytest.raises(FileNotFoundError):
        linux_sockets.listening_on(1)


async def test_a_group_searches_the_machine_only_now_and_then(monkeypatch):
    now = Mock(return_value=0)
    monkeypatch.setattr(process_group, "monotonic", now)
    searches = spy_on(monkeypatch, psutil, "pids")
    script = "(sleep 60 & echo $!); exec sleep 60"
    output = bytearray()
    group = process_group.ProcessGroup(process_group.spawn(["sh", "-c", script], {}), output.extend)
    try:
        await until(lambda: output)
        assert [member.pid for member in group.known_members()] == [group.pid]
        assert searches == []
        now.return_value = 2
        for _ in range(3):
            assert {group.pid, int(output)} <= {member.pid for member in group.known_members()}
        assert len(searches) == 1
    finally:
        await group.kill()
