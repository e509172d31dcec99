"""Loading ahead, and remembering, on a real server."""

import asyncio
import shutil

from tests.promises.test_stored import RELEASED
from tests.support.ggufs import write_gguf
from tests.support.yard import budget, posix_only, until

ADAPTIVE = {"scheduler": {"use": "adaptive"}}


async def rounds(yard, count):
    for _ in range(count):
        await yard.echo("chat")
        await yard.echo("title")
        await asyncio.sleep(1)


async def test_what_adaptive_has_learnt_outlasts_a_reload_and_a_restart(yard):
    shutil.copy(RELEASED / "store-3.db", store := yard.folder / "db")
    settings = {"routing": ADAPTIVE, "store": {"path": str(store)}}
    await yard.start("chat", "title", **settings)
    await rounds(yard, 3)
    await yard.reload("chat", "title", "new", **settings)
    await rounds(yard, 3)
    await yard.close()
    await yard.start("chat", "title", **settings)
    await yard.echo("title")
    await yard.reaches({"chat": "ready"})
    await yard.echo("chat")
    counts = [
        await yard.metric(f"{name}_total", model="chat") for name in ("guesses", "guess_hits")
    ]
    assert counts == [1, 1]
    assert await yard.metric("guess_saved_seconds_total") > 0


@posix_only
async def test_a_guess_that_would_be_slow_to_load_and_to_stop_delays_nobody(yard):
    load, stop = yard.latch(), yard.latch()
    load.open()
    stop.open()
    chat = yard.fake(
        "chat", "--load-until", load.path, "--stop-until", stop.path, unloadTimeout=100
    )
    await yard.start("title", "other", models={"chat": chat}, routing=ADAPTIVE)
    await rounds(yard, 6)
    await yard.echo("chat")
    title, answer = await yard.occupy("title")
    for latch in load, stop:
        (yard.folder / latch.path).unlink()
    starts = len(yard.starts())
    answer.open()
    await title
    await until(lambda: yard.starts()[starts:] == ["chat"])
    await asyncio.sleep(0.2)  # By now it ignores SIGTERM.
    await yard.echo("other")
    assert await yard.metric("evictions_total", reason="wrong_guess") == 1


@posix_only
async def test_a_guess_that_has_loaded_but_served_nobody_is_not_waited_for_either(yard):
    stop = yard.latch()
    stop.open()
    chat = yard.fake("chat", "--stop-until", stop.path, unloadTimeout=100)
    await yard.start("title", "other", models={"chat": chat}, routing=ADAPTIVE)
    await rounds(yard, 6)
    await yard.reaches({"chat": "ready"})
    (yard.folder / stop.path).unlink()
    await yard.echo("other")


async def test_the_budget_still_knows_the_steady_model_after_a_restart(yard):
    models = {name: yard.fake(name, "--load", 0.3, memory="1GiB") for name in "abcd"}
    await yard.start(models=models, routing=budget(gpu0="2GiB"))
    for _ in range(40):
        await yard.echo("a")
    await yard.close()
    await yard.start(models=models, routing=budget(gpu0="2GiB"))
    for model in "abcd":
        await yard.echo(model)
    assert set(await yard.running()) == {"a", "d"}


async def test_no_guess_follows_an_unload_that_waited_for_an_answer(yard):
    await yard.start("chat", "title", routing=ADAPTIVE)
    await rounds(yard, 6)
    await yard.echo("chat")
    _, answer = await yard.occupy("title")
    unloading = yard.spawn(yard.http.post("/api/models/unload?drain=true"))
    await until(lambda: yard.app.router.board.draining)
    answer.open()
    await unloading
    await asyncio.sleep(2)
    assert await yard.running() == {}


@posix_only
async def test_a_guess_is_an_ordinary_model_after_a_reload(yard):
    models = {"chat": yard.fake("chat", "--stop-takes", 0.2)}
    await yard.start("title", models=models, routing=ADAPTIVE)
    await rounds(yard, 6)
    await yard.reaches({"chat": "ready"})
    await yard.reload("title", models=models)
    exits = len(yard.events("exit", "chat"))
    for model in "title", "chat", "title":
        await yard.echo(model)
    assert len(yard.events("exit", "chat")) == exits + 2


async def test_a_guess_of_a_model_whose_file_is_gone_evicts_nothing(yard):
    weights = write_gguf(yard.folder / "chat.gguf")
    models = {"chat": yard.fake("chat", "--model", weights)}
    await yard.start("title", models=models, routing=ADAPTIVE)
    await rounds(yard, 6)
    await yard.echo("chat")
    weights.unlink()
    await yard.echo("title")
    await until(lambda: '"chat" cannot start' in yard.log)
    assert await yard.running() == {"title": "ready"}
