import asyncio
import gc
import gzip
import json
import os
import re
import socket
import time

import httpx
import pytest
from openai.types.responses import ResponseErrorEvent

from proxy.engines import readiness
from tests.support.yard import CHAT, fifo, posix_only, until

SSE_HEAD = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n"


def chunked(data):
    return f"{len(data):x}\r\n{data}\r\n"


def request_bytes(**fields):
    body = json.dumps({"model": "a", **fields}).encode()
    head = b"POST %b HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
    return head % (CHAT.encode(), len(body)) + body


async def received(yard, path=CHAT, **fields):
    """The raw body, and whether it ended cleanly."""
    data = b""
    async with yard.http.stream("POST", path, json={"model": "a", **fields}) as response:
        try:
            async for piece in response.aiter_raw():
                data += piece
        except httpx.RemoteProtocolError:
            return data, False
    return data, True


@pytest.mark.parametrize("fields", [{"delay": 100}, {"stream": True, "gap": 100}])
async def test_the_engine_hears_at_once_that_the_client_left(yard, fields):
    await yard.start("a")
    request = yard.begin("a", **fields)
    await yard.event("request")
    request.cancel()
    await yard.event("client_gone")
    assert await yard.metric("in_flight") == 0


async def test_an_engine_that_dies_before_its_answer_gives_502(yard):
    await yard.start("a")
    response = await yard.ask("a", die="before")
    assert (response.status_code, response.json()["error"]["code"]) == (502, "engine_error")
    assert len(yard.events("request")) == 1


async def test_an_engine_that_dies_between_head_and_body_gives_502(yard):
    await yard.start("a")
    response = await yard.ask(
        "a", raw=["HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n"], die="after"
    )
    assert response.status_code == 502


@pytest.mark.parametrize(
    ("path", "name", "key"),
    [
        (CHAT, "", "error"),
        ("/v1/messages", "event: error\n", "error"),
        ("/v1/responses", "event: response.failed\n", "response"),
    ],
)
async def test_a_stream_whose_engine_dies_ends_in_an_error_event(yard, path, name, key):
    await yard.start("a")
    data, clean = await received(yard, path, stream=True, die="midway")
    last = data.decode().strip().split("\n\n")[-1]
    assert not clean
    assert last.startswith(f"{name}data: ")
    assert key in json.loads(last.partition("data: ")[2])


async def test_a_failed_response_tells_its_cause_in_both_of_the_events_that_clients_read(yard):
    await yard.start("a")
    data, _ = await received(yard, "/v1/responses", stream=True, die="midway")
    raised, failed = [json.loads(each) for each in re.findall(rb"data: (.*)", data)[-2:]]
    assert ResponseErrorEvent(**raised).message == failed["response"]["error"]["message"]
    assert raised["error"]["code"] == failed["response"]["error"]["code"]


async def test_a_stream_without_framing_does_not_hide_a_crash(yard):
    await yard.start("a")
    data, clean = await received(yard, raw=[f"{SSE_HEAD}\r\ndata: 1\n\n"], die="after")
    assert not clean
    assert b'"error"' in data


async def test_a_pooled_connection_that_the_engine_closed_is_replaced(yard):
    # Or the question about its abilities could have the pooled connection just then.
    await yard.start(models={"a": yard.fake("a", capabilities={"disableAuto": True})})
    await yard.echo("a", hang_up_if_reused=True)
    assert yard.story("hung_up", "request") == ["hung_up a", "request a"]


async def test_a_request_is_not_sent_again_once_its_answer_began(yard):
    await yard.start("a")
    assert (await yard.ask("a", raw=["HTTP/1.1 2"], close=True)).status_code == 502
    assert len(yard.events("request")) == 1


@pytest.mark.parametrize(
    "reply", ["SSH-2.0\r\n\r\n", "HTTP/1.1 200 OK\r\n" + "X: y\r\n" * 90000], ids=len
)
async def test_a_reply_that_is_not_http_gives_502(yard, reply):
    await yard.start("a")
    assert (await yard.ask("a", raw=[reply])).status_code == 502
    await yard.echo("a")


async def test_an_answer_split_at_every_byte_arrives_whole(yard):
    await yard.start("a")
    events = 'data: {"usage": {"prompt_tokens": 5}}\r\n\r\n: \xff\n\ndata: [DONE]\n\n'
    reply = f"HTTP/1.1 100 Continue\r\n\r\n{SSE_HEAD}Transfer-Encoding: chunked\r\n\r\n"
    reply += chunked(events) + chunked("")
    assert await received(yard, raw=list(reply)) == (events.encode("latin-1"), True)
    assert await yard.metric("tokens_total", kind="prompt") == 5


async def test_an_event_of_a_megabyte_arrives_whole_and_is_counted(yard):
    await yard.start("a")
    data, clean = await received(yard, stream=True, size=2**20)
    assert clean
    assert data.count(b"a" * 2**20) == 2
    assert await yard.metric("tokens_total", kind="completion") == 3


@pytest.mark.parametrize(
    ("headers", "body"),
    [
        ("Content-Encoding: gzip\r\nContent-Length: {}", gzip.compress(b"{}" * 1000)),
        ("Content-Type: audio/wav\r\nContent-Length: {}", os.urandom(300_000)),
        ("Content-Type: text/plain", b"no length"),
        ("Content-Type: text/event-stream", b"data: no length\n\n"),
        ("Content-Length: {}", b""),
    ],
    ids=["gzip", "audio", "no length", "stream with no length", "empty"],
)
async def test_any_body_is_relayed_byte_for_byte(yard, headers, body):
    await yard.start("a")
    reply = f"HTTP/1.1 200 OK\r\n{headers.format(len(body))}\r\n\r\n{body.decode('latin-1')}"
    assert await received(yard, raw=[reply], close=True) == (body, True)


async def test_chunks_reach_the_client_as_they_come(yard):
    await yard.start("a")
    latch = yard.latch()
    body = {"model": "a", "stream": True, "pause_until": latch.path}
    async with yard.http.stream("POST", CHAT, json=body) as response:
        assert response.headers["X-Accel-Buffering"] == "no"
        lines = response.aiter_lines()
        assert (await anext(lines)).startswith("data: ")
        latch.open()
        assert "data: [DONE]" in [line async for line in lines]


async def test_no_default_timer_waits_to_cut_a_long_load_or_answer(yard, monkeypatch):
    """Twenty minutes pass at once, by firing every timer that was set while the request ran."""
    load = yard.latch()
    await yard.start(
        models={"a": yard.fake("a", "--load-until", load.path)},
        healthCheckTimeout=1500,
        routing=fifo(queueTimeout=1500),
    )
    reader, writer = await yard.connect()
    loop, timers = asyncio.get_running_loop(), []

    def spy_on(name, offset):
        real = getattr(loop, name)

        def record(when, callback, *args, **named):
            handle = real(when, callback, *args, **named)
            timers.append((when - offset(), handle, callback, args))
            return handle

        monkeypatch.setattr(loop, name, record)

    spy_on("call_later", lambda: 0)
    spy_on("call_at", loop.time)

    def twenty_minutes_pass():
        monkeypatch.setattr(readiness, "monotonic", lambda: time.perf_counter() + 1200)
        for delay, handle, callback, args in list(timers):
            if 1 < delay <= 1200 and not handle.cancelled():
                handle.cancel()
                callback(*args)

    answer = yard.latch()
    writer.write(request_bytes(wait_for=answer.path))
    for event, latch in ("start", load), ("request", answer):
        await yard.event(event)
        twenty_minutes_pass()
        await asyncio.sleep(0.2)
        latch.open()
    assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"
    assert any(delay > 1200 for delay, *_ in timers), "timers went unseen"


async def test_the_response_header_timeout_gives_504(yard):
    await yard.start(models={"a": yard.fake("a", timeouts={"responseHeader": "300ms"})})
    assert (await yard.ask("a", delay=100)).status_code == 504
    assert (await received(yard, stream=True, gap=0.3))[1]


async def test_json_sent_as_a_form_reaches_the_engine_as_json(yard):
    await yard.start("a")
    body = '{ "model" : "a", "n": 1.10, "text": "\\u00e9" }'
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    seen = (await yard.http.post(CHAT, content=body, headers=headers)).json()
    assert (seen["body"], seen["headers"]["content-type"]) == (body, "application/json")


async def test_a_chunked_or_compressed_body_works(yard):
    await yard.start("a")

    async def pieces():
        yield b'{"model"'
        yield b': "a"}'

    assert (await yard.http.post(CHAT, content=pieces())).json()["body"] == '{"model": "a"}'
    packed, headers = gzip.compress(b'{"model": "a"}'), {"Content-Encoding": "gzip"}
    seen = (await yard.http.post(CHAT, content=packed, headers=headers)).json()
    assert seen["body"] == '{"model": "a"}'
    assert "content-encoding" not in seen["headers"]


async def test_expect_100_continue_works(yard):
    await yard.start("a")
    reader, writer = await yard.connect()
    head, _, body = request_bytes().partition(b"\r\n\r\n")
    writer.write(head + b"\r\nExpect: 100-continue\r\n\r\n")
    assert await reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
    writer.write(body)
    assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"


async def test_a_refusal_before_an_announced_body_ends_the_connection(yard):
    await yard.start("a", apiKeys=["key"])
    reader, writer = await yard.connect()
    writer.write(request_bytes().partition(b"\r\n\r\n")[0] + b"\r\nExpect: 100-continue\r\n\r\n")
    head = await reader.readuntil(b"\r\n\r\n")
    assert head.startswith(b"HTTP/1.1 401") and b"Connection: close" in head


async def test_an_http_1_0_client_cannot_take_half_an_answer_for_a_whole_one(yard):
    await yard.start("a")
    reader, writer = await yard.connect()
    half = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"
    writer.write(request_bytes(raw=[half], close=True).replace(b"HTTP/1.1", b"HTTP/1.0", 1))
    with pytest.raises(ConnectionError):
        await reader.read()


async def test_a_body_that_an_engine_sends_for_head_is_dropped(yard):
    await yard.start("a")
    reader, writer = await yard.connect()
    head = request_bytes(raw=["HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello"])
    writer.write(head.replace(f"POST {CHAT}".encode(), b"HEAD /upstream/a/x") + request_bytes())
    assert b"Content-Length: 5" in await reader.readuntil(b"\r\n\r\n")
    assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"


async def test_an_http_1_0_client_gets_a_stream_without_chunking(yard):
    await yard.start("a")
    reader, writer = await yard.connect()
    writer.write(request_bytes(stream=True).replace(b"HTTP/1.1", b"HTTP/1.0"))
    assert (await reader.read()).endswith(b"}\n\ndata: [DONE]\n\n")


async def test_a_client_that_stops_reading_is_dropped_and_frees_the_model(yard):
    await yard.start("a", "b", clientStallTimeout="300ms")
    _, writer = await yard.connect()
    writer.transport.pause_reading()
    writer.write(request_bytes(stream=True, size=65536, chunks=10**6))
    await yard.event("request")
    await yard.echo("b")
    assert not yard.events("answered", "a"), "64 GB cannot have been buffered"
    assert await yard.metric("requests_total", model="a", status="499") == 1


async def test_a_client_that_pauses_and_reads_on_loses_nothing(yard):
    await yard.start("a")
    body = {"model": "a", "stream": True, "size": 65536, "chunks": 500}
    async with yard.http.stream("POST", CHAT, json=body) as response:
        connections = yard.app.router.models["a"].pool.ready[0].upstream._connections
        await until(lambda: not all(c.transport.is_reading() for c in connections))
        assert (await response.aread()).count(b"a" * 65536) == 500


async def test_an_unload_does_not_wait_for_a_stalled_client(yard):
    await yard.start("a", clientStallTimeout=1000)
    _, writer = await yard.connect()
    writer.transport.pause_reading()
    writer.write(request_bytes(stream=True, size=65536, chunks=10**6))
    await yard.event("request")
    connections = yard.app.router.models["a"].pool.ready[0].upstream._connections
    await until(lambda: not all(c.transport.is_reading() for c in connections))
    await yard.http.get("/unload")
    assert await yard.metric("in_flight") == 0


async def test_half_a_line_is_dropped_at_a_crash_and_kept_at_a_clean_end(yard):
    await yard.start("a")
    reply = f"{SSE_HEAD}Transfer-Encoding: chunked\r\n\r\n" + chunked('data: {}\n\ndata: {"half')
    assert await received(yard, raw=[reply, chunked("")]) == (b'data: {}\n\ndata: {"half', True)
    data, _ = await received(yard, raw=[reply], die="after")
    assert [list(json.loads(line[6:])) for line in data.split(b"\n") if line] == [[], ["error"]]


@posix_only
async def test_a_slow_reader_of_one_big_answer_is_not_taken_for_stalled(yard):
    await yard.start(models={"a": yard.fake("a", batching={})}, clientStallTimeout=1)
    reader, writer = await yard.connect()
    body = json.dumps({"model": "a", "input": ["x" * 3_000_000]}).encode()
    head = b"POST /v1/embeddings HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(
        body
    )
    await yard.running()
    for connection in yard.app._runner.server.connections:
        connection.transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_SNDBUF, 32768
        )
    writer.write(head + body)
    for _ in range(100):
        await reader.readexactly(30_000)
        await asyncio.sleep(0.025)
    assert b"prompt_tokens" in await reader.readuntil(b"}}")


async def test_requests_and_a_swap_leave_none_of_our_objects_to_the_collector(yard):
    gc.freeze()  # What earlier tests have left must not count.
    await yard.start("a", "b")
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        for model in "ab":
            await yard.ask(model, stream=True)
            await yard.echo(model)
        gc.collect()
        modules = {type(item).__module__ for item in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not modules & {
        "proxy.server.http.context",
        "proxy.router.request",
        "proxy.engines.relay.connection",
    }
