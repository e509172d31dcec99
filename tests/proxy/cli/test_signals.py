import shlex
import signal

import psutil

from tests.support.yard import alive, posix_only, side_by_side, until

pytestmark = posix_only


async def test_sigterm_drains_and_stops_everything(yard):
    yard.write("a", "b")
    await yard.launch()
    running, latch = await yard.occupy("a")
    queued = yard.begin("b")
    await until(lambda: yard.metric("queue_depth"))
    family = psutil.Process(yard.process.pid).children()
    yard.process.terminate()
    assert (await queued).status_code == 503
    latch.open()
    assert (await running).status_code == 200
    assert await yard.exit_code() == 0
    assert not any(alive(child.pid) for child in family)


async def test_a_second_signal_cuts_running_requests_off(yard):
    yard.write("a", shutdownTimeout=1000)
    await yard.launch()
    running, _ = await yard.occupy("a")
    yard.process.send_signal(signal.SIGINT)
    await until(lambda: "shutting down" in yard.output.read_text())
    yard.process.send_signal(signal.SIGINT)
    assert (await running).status_code == 503
    assert await yard.exit_code() == 0


async def test_a_shutdown_during_start_up_stops_the_engine(yard):
    yard.write(models={"a": yard.fake("a", "--load", 1000)})
    await yard.launch()
    waiter = yard.begin("a")
    started = await yard.event("start")
    yard.process.terminate()
    assert (await waiter).status_code == 503
    assert await yard.exit_code() == 0
    assert not alive(started["pid"])


async def test_after_sigkill_no_engine_is_left_and_cmd_stop_has_run(yard):
    stubborn = yard.command("worker", "--stop-until", yard.latch().path)
    marker = yard.folder / "stopped"
    models = {
        "worker": {"cmd": f"sh -c {shlex.quote(f'{stubborn} & wait')}"},
        "container": yard.fake("container", cmdStop=f"sh -c 'touch {marker}; kill ${{PID}}'"),
    }
    yard.write(models=models, groups=side_by_side(*models))
    await yard.launch()
    for model in models:
        await yard.echo(model)
    family = psutil.Process(yard.process.pid).children(recursive=True)
    yard.process.kill()
    await until(lambda: not any(alive(member.pid) for member in family), timeout=5)
    assert marker.exists()
