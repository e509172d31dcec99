"""Loads whose clients have left. `test_foresight.py` has the guesses."""

import asyncio

from tests.support.yard import posix_only, side_by_side, until


async def abandon(yard, model):
    leaver = yard.begin(model)
    await yard.event("start", model)
    leaver.cancel()
    await yard.waiting(0)


@posix_only
async def test_a_load_whose_client_has_left_gives_way_at_once_though_it_is_slow_to_stop(yard):
    never = yard.latch().path
    slow = yard.fake("slow", "--load-until", never, "--stop-until", never, unloadTimeout=100)
    await yard.start("b", models={"slow": slow})
    await abandon(yard, "slow")
    await asyncio.sleep(0.2)  # By now it ignores SIGTERM.
    await yard.echo("b")
    assert await yard.metric("evictions_total", reason="abandoned") == 1


async def test_it_runs_on_for_a_retry_while_nobody_needs_its_room(yard):
    load = yard.latch()
    models = {"slow": yard.fake("slow", "--load-until", load.path)}
    await yard.start("b", models=models, groups=side_by_side("slow", "b"))
    await abandon(yard, "slow")
    await yard.echo("b")
    load.open()
    await yard.echo("slow")
    assert yard.starts() == ["slow", "b"]


async def test_the_idle_hooks_load_gives_way_every_time(yard):
    models = {"favourite": yard.fake("favourite", "--load-until", yard.latch().path)}
    hooks = {"on_idle": {"after": 0.1, "preload": ["favourite"]}}
    await yard.start("b", models=models, hooks=hooks)
    for _ in range(4):
        await yard.reaches({"favourite": "starting"})
        await yard.echo("b")


async def test_the_idle_hook_does_not_undo_an_unload_that_waited_for_an_answer(yard):
    await yard.start("a", hooks={"on_idle": {"after": 0.1, "preload": ["a"]}})
    running, latch = await yard.occupy("a")
    unload = asyncio.create_task(yard.http.post("/api/models/unload?drain=true"))
    await until(lambda: yard.app.router.board.draining)
    latch.open()
    await asyncio.gather(running, unload)
    await asyncio.sleep(0.6)
    assert await yard.running() == {}


async def test_a_load_that_follows_a_failed_wake_gives_way_too(yard):
    load = yard.latch()
    load.open()
    flags = ["--fault", "/wake_up=fails", "--load-until", load.path]
    await yard.start("b", models={"a": yard.fake("a", *flags, sleep={"level": 1})})
    for model in "ab":
        await yard.echo(model)
    (yard.folder / load.path).unlink()
    leaver = yard.begin("a")
    await until(lambda: yard.starts().count("a") == 2)
    leaver.cancel()
    await yard.echo("b")
