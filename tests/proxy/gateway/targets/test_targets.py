import asyncio
import contextlib
import json

import httpx
import pytest

from tests.support.crossing import OUTCOMES, Crossing
from tests.support.jobs import ended, line, strict_client, submit
from tests.support.yard import CHAT, fifo, posix_only, until


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("kind", ["local", "peer"])  # Ray's column is in tests/cluster.
async def test_every_way_to_a_target_has_the_same_outcome(yard, kind, outcome):
    await outcome(Crossing(yard, kind))


def peer_at(port, **settings):
    return {"p": {"proxy": f"http://127.0.0.1:{port}", "models": ["a"], **settings}}


@posix_only
@pytest.mark.parametrize(("timeout", "ending"), [(60, "[DONE]"), (0.2, '"model_unloaded"')])
async def test_a_peers_stream_gets_the_shutdown_timeout_and_then_an_error(yard, timeout, ending):
    yard.write(peers=peer_at(await yard.peer()), shutdownTimeout=timeout)
    await yard.launch()
    body, text = {"model": "p/a", "stream": True, "chunks": 8, "gap": 0.4}, ""
    async with yard.http.stream("POST", CHAT, json=body) as stream:
        yard.process.terminate()
        with contextlib.suppress(httpx.RemoteProtocolError):
            async for piece in stream.aiter_text():
                text += piece
    assert ending in text
    assert await yard.exit_code() == 0


async def test_a_peer_sees_one_name_in_the_body_the_form_and_the_query(yard):
    await yard.start(peers=peer_at(await yard.peer()), apiKeys=[{"key": "k", "models": ["p/a"]}])
    yard.http.headers["x-api-key"] = "k"
    seen = await yard.echo("p/a", Model="b", path=f"{CHAT}?x=%7B&MODEL=b")
    assert (json.loads(seen["body"]), seen["target"]) == ({"model": "a"}, f"{CHAT}?model=a&x=%7B")
    form = {"data": {"model": "p/a", "Model": "other"}, "files": {"file": b"x"}}
    assert "other" not in (await yard.http.post("/v1/images/edits?model=other", **form)).text
    got = await yard.http.request("GET", "/props?model=p/a&model=other", json={"model": "other"})
    assert "other" not in got.text


async def test_a_selector_passes_over_a_peer_that_says_it_cannot_serve(yard):
    selectors = {"pick": {"strategy": "spillover", "targets": ["p/a", "b"]}}
    await yard.start("b", peers=peer_at(await yard.peer()), selectors=selectors)
    assert (await yard.ask("p/a", status=503)).json()["engine"] == "peer"
    assert (await yard.ask("pick", status=503)).json()["engine"] == "b"


async def test_a_peer_that_is_back_answers_at_once_and_its_job_goes_on(yard):
    await yard.start(peers=peer_at(yard.start_port + 19))
    assert [(await yard.ask("p/a")).status_code for _ in range(2)] == [502, 503]
    async with strict_client(yard) as client:
        job = await submit(client, [line(n, "p/a") for n in range(20)])
        await until(lambda: yard.log.count("failed") > 6)
        await yard.peer()
        await yard.echo("p/a")
        assert (await ended(client, job)).request_counts.completed == 20


async def test_a_peer_that_a_reload_removes_finishes_its_requests_even_through_a_shutdown(yard):
    await yard.start("b", peers=peer_at(await yard.peer()))
    running, latch = await yard.occupy("p/a")
    await yard.reload("b")
    assert (await yard.ask("p/a")).status_code == 404
    shutdown = yard.spawn(yard.app.gateway.shut_down(asyncio.Event()))
    assert (await yard.ask("b")).status_code == 503
    assert not shutdown.done()
    latch.open()
    assert (await running).status_code == 200
    await shutdown


async def test_a_selector_passes_over_a_port_that_accepts_and_hangs_up(yard):
    tunnel = await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0)
    yard.stack.callback(tunnel.close)
    selectors = {"pick": {"strategy": "warm", "targets": ["p/a", "b"]}}
    await yard.start("b", peers=peer_at(tunnel.sockets[0].getsockname()[1]), selectors=selectors)
    assert (await yard.echo("pick"))["engine"] == "b"


@posix_only
async def test_the_wait_for_a_target_that_failed_does_not_count_against_the_next(yard):
    await yard.start(
        "b",
        models={"a": {"cmd": "sh -c 'sleep 1; exit 3' ${PORT}"}},
        selectors={"pick": {"strategy": "warm", "targets": ["a", "b"]}},
        routing=fifo(queueTimeout=0.9),
    )
    assert (await yard.echo("pick"))["engine"] == "b"
