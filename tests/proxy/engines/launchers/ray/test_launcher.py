"""The launcher's side of the driver's reports. No Ray runs here."""

import asyncio

import msgspec
import pytest

from proxy.engines.launchers.base import ExitStatus, Launch, StartError
from proxy.engines.launchers.ray import messages
from proxy.engines.launchers.ray.launcher import RayLauncher
from tests.support.configs import loaded

CONFIG = """
cluster: {ray: {address: '127.0.0.1:1'}}
models: {a: {cmd: 'run ${PORT}', ray: {gpus: 1}}}
"""


async def starting():
    launcher = RayLauncher("127.0.0.1:1", None, lambda nodes: None)
    launch = Launch(("run",), {}, "", 1, {}, ())
    process = launcher.prepare(loaded(CONFIG).models["a"], launch, lambda data: None)
    start = asyncio.create_task(process.start())
    await asyncio.sleep(0)
    return launcher, process, start


def report(launcher, message):
    launcher._on_report(msgspec.json.decode(message.encoded(), type=messages.Report))


async def test_an_exit_on_a_node_comes_with_its_code():
    launcher, process, start = await starting()
    report(launcher, messages.Started(0, "node", {"PORT": "1"}))
    assert await start == {"PORT": "1"}
    report(launcher, messages.Ended(0, ExitStatus(0, "exited with code 0")))
    assert process.exited.result() == ExitStatus(0, "exited with code 0")


async def test_the_reason_for_a_failed_start_is_passed_on_as_it_is():
    launcher, _, start = await starting()
    report(launcher, messages.NotStarted(0, "port 1 is in use"))
    with pytest.raises(StartError, match=r"^port 1 is in use$"):
        await start


async def test_a_cluster_that_is_lost_fails_a_start():
    launcher, _, start = await starting()
    launcher._on_loss()
    with pytest.raises(StartError, match=r"^it was lost, as the Ray cluster at"):
        await start
