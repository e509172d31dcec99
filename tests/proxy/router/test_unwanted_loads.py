"""Loads whose clients have left. `test_foresight.py` has the guesses."""

import asyncio

from tests.support.yard import posix_only, side_by_side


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
