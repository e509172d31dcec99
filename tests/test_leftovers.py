"""Nothing outlives its request or its engine, though the collector of cycles seldom runs."""

import asyncio
import gc
import json
import tracemalloc
from contextlib import suppress

import pytest

from proxy.engines.instance import Instance
from proxy.engines.pool import Pool
from proxy.engines.relay.upstream import Upstream
from tests.support.yard import CHAT, fifo, until

MEGABYTE = "x " * 500_000
BODY = {"prompt": MEGABYTE, "messages": [{"role": "user", "content": "Hi"}]}
EMBEDDING = {"input": [MEGABYTE]}
STREAM_HEAD = (
    "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
)
ENDINGS = {
    "answered": (CHAT, BODY | {"model": "a"}, 200),
    "unknown model": (CHAT, BODY | {"model": "nothing"}, 404),
    "no model": (CHAT, BODY, 400),
    "backing off": (CHAT, BODY | {"model": "broken"}, 503),
    "missing file": (CHAT, BODY | {"model": "missing"}, 502),
    "queue time-out": (CHAT, BODY | {"model": "busy"}, 503),
    "broken answer": (CHAT, BODY | {"model": "a", "raw": ["nonsense\r\n\r\n"]}, 502),
    "no answer": (CHAT, BODY | {"model": "a", "raw": [], "close": True}, 502),
    "broken stream": (CHAT, BODY | {"model": "a", "raw": [STREAM_HEAD, "x\r\n"]}, 200),
    "peer away": (CHAT, BODY | {"model": "p/m"}, 503),
    "all targets down": (CHAT, BODY | {"model": "either"}, 503),
    "merged": ("/v1/embeddings", EMBEDDING | {"model": "broken"}, 503),
    "spread": ("/v1/embeddings", EMBEDDING | {"model": "spread"}, 503),
    "refused": (CHAT, BODY | {"model": "a", "status": 400}, 400),
    "translated": ("/v1/messages", BODY | {"model": "a", "status": 404}, 404),
    "untranslatable": ("/v1/responses", BODY | {"model": "a", "status": 404}, 400),
    "ollama": ("/api/generate", {"model": "broken", "prompt": MEGABYTE}, 503),
    "hang-up while waiting": (CHAT, BODY | {"model": "busy"}, None),
    "hang-up while running": (CHAT, BODY | {"model": "a", "delay": 100}, None),
}


@pytest.fixture
def no_collector():
    """A test that failed leaves its engines behind. Frozen, they are not in `gc.get_objects`."""
    gc.collect()
    gc.freeze()
    gc.disable()
    yield
    gc.enable()


async def send(yard, path, body, waits):
    """Returns the status. A real client would keep the body in cycles of its own."""
    url = yard.app.ollama_url if path.startswith("/api") else yard.url
    reader, writer = await asyncio.open_connection("127.0.0.1", url.rpartition(":")[2])
    head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
    board = yard.app.router.board
    before = board.open_requests
    writer.write(head.encode() + body)
    if waits:
        status = int((await reader.readline()).split()[1])
    else:
        status = None
        await until(lambda: board.open_requests > before)
    writer.close()
    await until(lambda: board.open_requests == before)
    return status


async def copies_kept(body):
    """A request's end takes a moment to reach all that held it. A cycle would stay for ever."""

    def count():
        return tracemalloc.get_traced_memory()[0] // len(body)

    with suppress(TimeoutError):
        await until(lambda: count() <= 1, timeout=5)
    return count()


async def test_a_body_is_freed_however_its_request_ends(yard, no_collector):
    models = {
        "a": yard.fake("a"),
        "busy": yard.fake("busy", concurrencyLimit=1),
        "broken": yard.fake("broken", batching={}),
        "missing": {"cmd": "no-such-program ${PORT}"},
    }
    await yard.start(
        models=models,
        groups={"all": {"members": list(models), "swap": False}},
        peers={"p": {"proxy": f"http://127.0.0.1:{yard.start_port + 9}", "models": ["m"]}},
        selectors={
            "either": {"strategy": "warm", "targets": ["broken", "p/m"]},
            "spread": {"strategy": "fit", "targets": [{"model": "broken", "inputs": [1, 2]}]},
        },
        routing=fifo(queueTimeout=0.3),
        ollama="127.0.0.1:0",
    )
    for model in "a", "busy":
        await yard.http.post(f"/api/models/load/{model}")
    await yard.occupy("busy")
    yard.app.router.board.back_off("broken", 1e12, "it failed")
    kept = {}
    for name, (path, fields, status) in ENDINGS.items():
        body = json.dumps(fields).encode()
        await send(yard, path, body, status)
        tracemalloc.start()
        statuses = {await send(yard, path, body, status) for _ in range(4)}
        kept[name] = await copies_kept(body)
        tracemalloc.stop()
        assert statuses & {status, 502}, name
    assert {name: count for name, count in kept.items() if count > 1} == {}


async def test_a_stopped_engine_is_freed(yard, no_collector):
    marker = yard.latch()
    marker.open()
    models = {
        "sleeper": yard.fake("sleeper", sleep={"level": 1}),
        "fails": yard.fake("fails", "--fail-if", marker.path),
        "cached": yard.with_slots(
            "cached", 2, "--slot-save-path", "${CACHE_DIR}", promptCache=True
        ),
    }
    await yard.start("a", models=models)
    for model in "a", "sleeper", "fails", "cached", "sleeper":
        await yard.ask(model)
    await yard.ask("a", die="before")
    await yard.http.get("/unload")

    def left():
        kinds = [type(found) for found in gc.get_objects()]
        return [kinds.count(kind) for kind in (Instance, Upstream, Pool)]

    with suppress(TimeoutError):
        await until(lambda: left() == [0, 0, len(yard.app.router.models)])
    assert left() == [0, 0, len(yard.app.router.models)]
