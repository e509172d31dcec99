"""Engines that are alive, but useless or slow."""

import asyncio
import shlex
import sys
from contextlib import suppress

import httpx
import psutil
import pytest

from proxy.gateway import silence
from tests.support.yard import CHAT, alive, posix_only, until


async def waits(yard):
    await yard.ask("a")


async def gives_up_early(yard):
    with suppress(TimeoutError):
        async with asyncio.timeout(0.1):
            await yard.ask("a")


async def stays_away(yard):
    pass


@pytest.mark.parametrize("client", [waits, gives_up_early, stays_away])
@pytest.mark.parametrize("illness", ["sick", "frozen"])
async def test_a_useless_engine_is_replaced_whatever_its_clients_do(yard, illness, client):
    sicken = yard.latch()
    await yard.start(models={"a": yard.fake("a", "--sicken-on", sicken.path)}, frozenTimeout=0.8)
    pid = (await yard.echo("a"))["pid"]
    sicken.open() if illness == "sick" else psutil.Process(pid).suspend()

    async def is_gone():
        await client(yard)
        return not alive(pid)

    await until(is_gone)
    assert "(frozenTimeout)" in yard.log
    assert (await yard.echo("a"))["pid"] != pid


async def test_an_engine_that_spins_for_clients_who_have_all_left_is_replaced(yard):
    await yard.start("a", frozenTimeout=0.8)
    pid = (await yard.echo("a"))["pid"]
    spinning, _ = await yard.occupy("a", compute=100)
    spinning.cancel()
    await until(lambda: "it froze" in yard.log)
    with suppress(psutil.NoSuchProcess):  # It hears no signal, which only POSIX waits for.
        psutil.Process(pid).kill()


async def test_an_engine_that_is_sick_again_and_again_backs_off(yard):
    await yard.start("a", frozenTimeout=0.2)
    for _ in range(3):
        assert (await yard.ask("a", sicken=True)).status_code == 500
        await yard.reaches({})
    assert (await yard.ask("a")).json()["error"]["code"] == "backing_off"


async def test_a_busy_engine_is_left_alone(yard):
    sicken = yard.latch()
    await yard.start(models={"a": yard.fake("a", "--sicken-on", sicken.path)}, frozenTimeout=1)
    await yard.echo("a", compute=3)
    streaming = yard.begin("a", stream=True, chunks=50, gap=0.05, tag="long")
    await until(lambda: len(yard.events("request")) == 2)
    sicken.open()
    assert (await streaming).text.endswith("[DONE]\n\n")
    assert yard.starts() == ["a"]


async def stalled(yard, model, **fields):
    text, body = "", {"model": model, "stream": True, "pause_until": yard.latch().path, **fields}
    async with yard.http.stream("POST", CHAT, json=body) as stream:
        with suppress(httpx.RemoteProtocolError):
            async for piece in stream.aiter_text():
                text += piece
    return text


@pytest.mark.parametrize("pings", [False, True])
@pytest.mark.parametrize("model", ["a", "p/m"])
async def test_stream_idle_ends_an_answer_that_has_begun_and_fallen_silent(yard, model, pings):
    limit = {"timeouts": {"streamIdle": 0.3}}
    peer = {"proxy": f"http://127.0.0.1:{await yard.peer()}", "models": ["m"], **limit}
    await yard.start(models={"a": yard.fake("a", **limit)}, peers={"p": peer}, heartbeat=0.1)
    text = await stalled(yard, model, pings=pings, read_prompt=1)
    assert text.index('"delta"') < text.index("(timeouts.streamIdle)")
    await yard.event("client_gone")


async def test_unset_it_applies_only_while_another_request_waits(yard, monkeypatch):
    monkeypatch.setattr(silence, "DEFAULT_LIMIT", 0.1)
    await yard.start("a", "b")
    stream = yard.spawn(stalled(yard, "a"))
    await yard.event("request")
    await asyncio.sleep(1)
    assert not stream.done()
    await yard.echo("b")
    assert "(timeouts.streamIdle)" in await stream


async def test_a_slow_reader_is_not_taken_for_a_silent_engine(yard):
    await yard.start(models={"a": yard.fake("a", timeouts={"streamIdle": 0.5})})
    body = {"model": "a", "stream": True, "size": 10**5, "chunks": 300}
    async with yard.http.stream("POST", CHAT, json=body) as stream:
        await asyncio.sleep(2)
        assert (await stream.aread()).endswith(b"[DONE]\n\n")


async def test_errors_in_streams_and_pages_that_still_work_do_not_save_a_sick_engine(yard):
    await yard.start(models={"a": yard.fake("a", "--streams-errors")}, frozenTimeout=0.8)
    pid = (await yard.echo("a"))["pid"]
    assert (await yard.ask("a", sicken=True)).status_code == 200

    async def is_gone():
        await yard.http.get("/props?model=a")
        with suppress(httpx.RemoteProtocolError):
            await yard.ask("a")
        return not alive(pid)

    await until(is_gone)


@posix_only
async def test_a_helper_that_ticks_does_not_save_a_frozen_server(yard):
    ticks = shlex.join([sys.executable, "-c", "import time\nwhile 1: time.sleep(0.002)"])
    command = shlex.join(["sh", "-c", f"{ticks} & exec {yard.command('a')}"])
    await yard.start(models={"a": {"cmd": command}}, frozenTimeout=2)
    psutil.Process((await yard.echo("a"))["pid"]).suspend()
    assert "it froze" in (await yard.ask("a")).text


async def test_a_stream_that_never_gets_past_its_headers_starves_nobody(yard, monkeypatch):
    monkeypatch.setattr(silence, "DEFAULT_LIMIT", 0.1)
    await yard.start("a", "b")
    stream = yard.spawn(stalled(yard, "a", read_prompt=100))
    await yard.event("request")
    await yard.echo("b")
    assert "(timeouts.streamIdle)" in await stream
