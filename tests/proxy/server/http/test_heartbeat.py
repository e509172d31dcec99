import json
from contextlib import suppress

import httpx
import pytest

from tests.support.configs import ONE_MODEL, loaded
from tests.support.yard import CHAT

BEAT = ": keep-alive\n\n"
STREAM = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n"


async def read(yard, path, latches, **request):
    """Each latch opens once a beat has come in its turn."""
    text, latches = "", list(latches)
    async with yard.http.stream("POST", path, **request) as response:
        with suppress(httpx.RemoteProtocolError):
            async for piece in response.aiter_text():
                text += piece
                if latches and text.count("keep-alive", max(text.rfind("data:"), 0)) > 1:
                    latches.pop(0).open()
    return text


@pytest.mark.parametrize(
    "path", [CHAT, "/v1/messages", "/v1/responses", "/completion", "/upstream/a/v1/completions"]
)
async def test_beats_fill_the_load_and_a_pause_and_change_nothing_else(yard, path):
    load, pause = yard.latch(), yard.latch()
    await yard.start(models={"a": yard.fake("a", "--load-until", load.path)}, heartbeat=0.05)
    body = {"model": "a", "stream": True, "pause_until": pause.path, "read_prompt": 0.2}
    text = await read(yard, path, [load, pause], json=body)
    await yard.reload(models={"a": yard.fake("a", "--load-until", load.path)})
    assert text.startswith(BEAT)
    assert text.replace(BEAT, "") == (await yard.http.post(path, json=body)).text


async def test_a_form_that_asks_for_a_stream_gets_beats_too(yard):
    load = yard.latch()
    await yard.start(models={"a": yard.fake("a", "--load-until", load.path)}, heartbeat=0.05)
    form = {"data": {"model": "a", "stream": "true"}, "files": {"file": b"x"}}
    assert (await read(yard, "/v1/audio/transcriptions", [load], **form)).startswith(BEAT)


async def test_a_beat_neither_splits_a_line_nor_ends_an_event(yard):
    await yard.start("a", heartbeat=0.01)
    pieces = [STREAM, "event: x\n", *[""] * 60, 'data: {"a"', *[""] * 60, ": 1}\n\n"]
    text = (await yard.ask("a", stream=True, raw=pieces, close=True)).text
    event = text[text.index("event") :].partition("\n\n")[0].split("\n")
    assert (event[0], set(event[1:-1]), event[-1]) == ("event: x", {BEAT.strip()}, 'data: {"a": 1}')


async def test_before_the_first_beat_an_error_keeps_its_status(yard):
    await yard.start("a", heartbeat=60)
    assert (await yard.ask("a", stream=True, status=400)).status_code == 400
    assert (await yard.ask("b", stream=True)).status_code == 404


@pytest.mark.parametrize(
    ("path", "name"), [(CHAT, ""), ("/v1/messages", "error"), ("/v1/responses", "error")]
)
async def test_after_the_first_beat_an_error_is_the_apis_own_event(yard, path, name):
    await yard.start("a", heartbeat=0.05)
    latch = yard.latch()
    body = {"model": "a", "stream": True, "status": 400, "wait_for": latch.path}
    text = (await read(yard, path, [latch], json=body)).partition("event: response.failed")[0]
    *_, before, data = text.strip().split("\n")
    assert before.removeprefix("event: ") == name
    assert "answered 400" in json.loads(data.removeprefix("data: "))["error"]["message"]


async def test_what_asks_for_no_events_gets_no_beat(yard):
    await yard.start("a", heartbeat=0.02)
    assert (await yard.echo("a", delay=0.2))["engine"] == "a"
    speech = await yard.echo("a", path="/v1/audio/speech", stream=True, status=200, delay=0.2)
    assert speech["engine"] == "a"


def test_it_is_off_unless_set_or_implied():
    texts = "", "sendLoadingState: true", "sendLoadingState: true\nheartbeat: 0", "heartbeat: 5s"
    assert [loaded(ONE_MODEL + text).heartbeat for text in texts] == [0, 15, 0, 5]
