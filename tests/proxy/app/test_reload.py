import asyncio
import os

import pytest

from proxy.app import reload
from tests.support.yard import CHAT, alive, budget, posix_only, side_by_side, until


@pytest.fixture(autouse=True)
def watch_quickly(monkeypatch):
    monkeypatch.setattr(reload, "WATCH_INTERVAL", 0.1)


async def test_a_change_that_does_not_touch_the_process_restarts_nothing(yard):
    await yard.start("m")
    before, latch = await yard.echo("m"), yard.latch()
    body = {"model": "m", "stream": True, "pause_until": latch.path}
    async with yard.http.stream("POST", CHAT, json=body) as stream:
        changed = yard.fake("m", aliases=["new"], ttl=500, filters={"setParams": {"x": 1}})
        # "a" sorts first, so the port that "m" holds would now be its own.
        await yard.reload("a", models={"m": changed}, matrix={"sets": {"s": "a & m"}})
        latch.open()
        assert (await stream.aread()).endswith(b"[DONE]\n\n")
    assert (await yard.echo("a"))["port"] != before["port"]
    after = await yard.echo("new")
    assert (after["pid"], after["port"]) == (before["pid"], before["port"])
    assert '"x":1' in after["body"]


async def test_a_changed_model_drains_and_new_requests_get_its_successor(yard):
    await yard.start("a")
    running, latch = await yard.occupy("a")
    await yard.reload(models={"a": yard.fake("successor")})
    later = yard.begin("a")
    await yard.waiting(1)
    latch.open()
    assert [(await task).json()["engine"] for task in (running, later)] == ["a", "successor"]
    assert await yard.metric("evictions_total", reason="reload") == 1


async def test_a_removed_model_drains_and_queued_requests_carry_over(yard):
    await yard.start("a", "b", "c")
    running, latch = await yard.occupy("a")
    kept, lost = yard.begin("b"), yard.begin("c")
    await yard.waiting(2)
    await yard.reload("b")
    assert (await lost).status_code == (await yard.ask("a")).status_code == 404
    latch.open()
    assert (await kept).status_code == 200
    assert not alive((await running).json()["pid"])


async def test_new_routing_frees_a_request_that_was_waiting(yard):
    await yard.start("a", "b")
    await yard.occupy("a")
    queued = yard.begin("b")
    await yard.waiting(1)
    await yard.reload("a", "b", groups=side_by_side("a", "b"))
    assert (await queued).status_code == 200


async def test_a_fixed_command_clears_the_back_off(yard):
    await yard.start(models={"a": yard.fake("a", "--fail-if", yard.journal)})
    assert [(await yard.ask("a")).status_code for _ in range(2)] == [502, 503]
    await yard.reload("a")
    await yard.echo("a")


async def test_a_bad_file_changes_nothing_and_says_why(yard):
    await yard.start("a")
    pid = (await yard.echo("a"))["pid"]
    unusable = {"use": "swappers:MatrixSwapper"}
    for settings, cause in (
        ({"globalTTL": "soon"}, "config.yaml:5: globalTTL"),
        ({"routing": {"router": unusable}}, "does not take"),
    ):
        yard.write("b", **settings)
        response = await yard.http.post("/api/reload")
        assert response.status_code == 400
        assert cause in response.text
        assert cause in yard.log
        assert (await yard.echo("a"))["pid"] == pid


async def test_a_reload_that_removes_the_active_profile_leaves_none_active(yard):
    await yard.start("a", "b", profiles={"p": {"pins": {"a": "b"}}})
    await yard.http.put("/api/profiles/active", json={"name": "p"})
    await yard.reload("a", "b", profiles={"p": {"pins": {"a": "b"}}}, logLevel="debug")
    assert (await yard.echo("a"))["engine"] == "b"
    await yard.reload("a", "b")
    assert (await yard.echo("a"))["engine"] == "a"


def in_place_and_half_written_first(path, text):
    path.write_text(text[: len(text) // 2])
    path.write_text(text)


def by_rename(path, text):
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


def by_symlink_swap(path, text):
    target = path.with_name(f"version-{hash(text)}")
    target.write_text(text)
    path.with_suffix(".link").symlink_to(target)
    path.with_suffix(".link").replace(path)


def in_place_with_the_old_time(path, text):
    """As through a bind mount: the same inode, and here the same size and time too."""
    before = path.stat()
    path.write_text(text)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize(
    "save",
    [
        in_place_and_half_written_first,
        by_rename,
        pytest.param(by_symlink_swap, marks=posix_only),
        in_place_with_the_old_time,
    ],
)
async def test_two_quick_saves_make_one_reload_of_the_final_text(yard, save):
    await yard.start("one", watch=True)
    text = yard.config_file.read_text()
    for name in ("two", "end"):
        save(yard.config_file, text.replace("one:", f"{name}:"))
    await until(lambda: "reloaded" in yard.log)
    await yard.echo("end")
    await asyncio.sleep(3 * reload.WATCH_INTERVAL)
    assert yard.log.count("reloaded") == 1


async def test_a_watched_file_that_is_broken_or_gone_changes_nothing_until_it_is_mended(yard):
    await yard.start("a", watch=True)
    for count, harm in enumerate(
        [lambda: yard.config_file.write_text(""), yard.config_file.unlink], 1
    ):
        harm()
        await until(lambda count=count: yard.log.count("was not reloaded") == count)
        await yard.echo("a")
    yard.write("b")
    await until(lambda: "reloaded the config" in yard.log)
    await yard.echo("b")


async def test_the_idle_hook_returns_to_a_favourite_once(yard):
    await yard.start(
        "a", "favourite", hooks={"on_idle": {"after": "300ms", "preload": ["favourite"]}}
    )
    await yard.echo("a", delay=0.8)
    await yard.reaches({"favourite": "ready"})
    assert yard.events("start")[-1]["at"] >= yard.events("request")[0]["at"] + 0.8 + 0.3
    await yard.http.get("/unload")
    await asyncio.sleep(0.6)
    assert await yard.running() == {}


async def test_mending_a_command_that_hangs_serves_those_who_were_waiting(yard):
    await yard.start(models={"a": yard.fake("hangs", "--load", 1000)})
    waiter = yard.begin("a")
    await yard.event("start")
    await yard.reload("a")
    assert (await waiter).json()["engine"] == "a"


@posix_only
async def test_a_swap_under_way_makes_room_for_the_new_command(yard):
    stop, routing = yard.latch(), budget(gpu0="10GiB")
    models = {
        "old": yard.fake("old", "--stop-until", stop.path, memory="5GiB"),
        "kept": yard.fake("kept", memory="5GiB"),
    }
    await yard.start(models=models | {"new": yard.fake("new", memory="4GiB")}, routing=routing)
    await yard.echo("old")
    _, latch = await yard.occupy("kept")
    waiter = yard.begin("new")
    await yard.event("term", "old")
    await yard.reload(models=models | {"new": yard.fake("bigger", memory="9GiB")}, routing=routing)
    latch.open()
    stop.open()
    await waiter
    assert await yard.running() == {"new": "ready"}


async def test_a_change_that_is_taken_back_ends_the_draining(yard):
    await yard.start("a")
    await yard.occupy("a")
    await yard.reload(models={"a": yard.fake("other")})
    await yard.reload("a")
    await yard.echo("a")
    assert yard.starts() == ["a"]


async def test_the_idle_hook_also_returns_after_a_failed_swap(yard):
    models = {"bad": yard.fake("bad", "--fail-if", yard.journal)}
    await yard.start(
        "favourite", models=models, hooks={"on_idle": {"after": 0.2, "preload": ["favourite"]}}
    )
    await yard.reaches({"favourite": "ready"})
    await yard.ask("bad")
    await yard.reaches({"favourite": "ready"})
