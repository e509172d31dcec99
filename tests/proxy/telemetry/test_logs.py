import re
from datetime import UTC, datetime

import pytest

from proxy.config.time_formats import format_time
from tests.support.yard import until


async def first_piece(yard, path, then=None):
    async with yard.http.stream("GET", path) as response:
        assert response.headers["Content-Type"].startswith("text/plain")
        if then:
            await then()
        return await anext(response.aiter_text())


async def test_each_stream_begins_with_its_own_history(yard):
    models = {f"org/{name}": yard.fake(name, "--say", f"I am {name}") for name in "ab"}
    await yard.start(models=models)
    for model in models:
        await yard.echo(model)
    assert await first_piece(yard, "/logs/stream/org/a") == "I am a\n"
    assert await first_piece(yard, "/logs/stream/upstream") == "I am a\nI am b\n"
    assert await first_piece(yard, "/logs/stream/proxy") == yard.log
    everything = (await yard.http.get("/logs")).text
    assert await first_piece(yard, "/logs/stream") == everything
    assert "listening on" in everything
    assert "I am b" in everything
    assert (await yard.http.get("/logs/stream/c")).status_code == 404

    live = await first_piece(yard, "/logs/stream/upstream?no-history", lambda: yard.echo("org/a"))
    assert live == "I am a\n"


@pytest.mark.parametrize(
    ("setting", "ours", "theirs"),
    [
        ("proxy", True, False),
        ("upstream", False, True),
        ("both", True, True),
        ("none", False, False),
    ],
)
async def test_what_goes_to_stdout_is_chosen(yard, capfd, setting, ours, theirs):
    await yard.start(models={"a": yard.fake("a", "--say", "engine-line")}, logToStdout=setting)
    await yard.echo("a")
    await yard.close()
    printed = capfd.readouterr().out
    assert ("swap to a" in printed, "engine-line" in printed) == (ours, theirs)


async def test_the_level_and_the_time_format_are_settings(yard):
    await yard.start("a", logLevel="warn")
    await yard.echo("a")
    assert yard.log == ""
    await yard.reload("a", logLevel="debug", logTimeFormat="RFC3339")
    await yard.echo("a")
    await until(
        lambda: re.search(r"^\d{4}-\S+ \[DEBUG\] /v1/chat/completions a: 200", yard.log, re.M)
    )


@pytest.mark.parametrize(
    ("layout", "text"),
    [
        ("rfc3339", "2006-01-02T15:04:05Z"),
        ("kitchen", "3:04PM"),
        ("stampmilli", "Jan  2 15:04:05.007"),
        ("rfc1123z", "Mon, 02 Jan 2006 15:04:05 +0000"),
    ],
)
def test_times_look_as_gos_layouts_do(layout, text):
    assert format_time(datetime(2006, 1, 2, 15, 4, 5, 7000, UTC), layout) == text
