import os

from hypothesis import given
from hypothesis import strategies as st

from proxy.telemetry.console import Console
from proxy.telemetry.instruments import Distribution


async def test_metrics_tell_the_story_of_a_swap(yard):
    await yard.start("a", "b")
    running, latch = await yard.occupy("a")
    await yard.ask("a", stream=True)
    queued = yard.begin("b")
    await yard.waiting(1)
    assert await yard.metric("in_flight", model="a") == 1
    assert await yard.metric("queue_depth", model="b") == 1
    assert await yard.metric("model_state", model="a", state="ready") == 1
    latch.open()
    await running
    await queued

    expected = [
        ("requests_total", {"model": "a", "status": "200", "route": "/v1/chat/completions"}, 2),
        ("decisions_total", {"decision": "swap"}, 1),
        ("decisions_total", {"decision": "serve"}, 1),
        ("decisions_total", {"decision": "queue"}, 1),
        ("swaps_total", {}, 2),
        ("evictions_total", {"model": "a", "reason": "swap"}, 1),
        ("tokens_total", {"model": "a", "kind": "prompt"}, 14),
        ("tokens_total", {"model": "a", "kind": "completion"}, 6),
        ("tokens_total", {"model": "a", "kind": "cached"}, 4),
        ("model_state", {"model": "a", "state": "stopped"}, 1),
        ("request_duration_seconds_count", {}, 3),
        ("time_to_first_token_seconds_count", {}, 3),
        ("queue_wait_seconds_count", {}, 3),
        ("swap_phase_seconds_count", {"phase": "load"}, 2),
        ("swap_phase_seconds_count", {"phase": "evict"}, 1),
    ]
    for name, labels, value in expected:
        assert await yard.metric(name, **labels) == value, (name, labels)


async def test_a_streams_headers_are_not_its_first_token(yard):
    await yard.start("a")
    head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n"
    await yard.ask("a", raw=[head], close=True)
    assert await yard.metric("requests_total", status="200") == 1
    assert await yard.metric("time_to_first_token_seconds_count") == 0


async def test_no_label_takes_a_value_that_a_client_made_up(yard):
    await yard.start(models={"a": yard.fake("a", aliases=["an-alias"])})
    await yard.ask("invented")
    await yard.http.get("/invented")
    await yard.ask("an-alias", path="/v1/completions?invented")
    text = (await yard.http.get("/metrics")).text
    assert "invented" not in text
    assert "an-alias" not in text
    assert await yard.metric("requests_total", model="", status="404") == 1


def test_a_console_that_nobody_reads_drops_lines_rather_than_block():
    reading, writing = os.pipe()
    console = Console(writing)
    for _ in range(5000):
        console.write(b"x" * 1000)
    received = b""
    while b"of log dropped" not in received:
        received += os.read(reading, 2**16)
    console.close()
    os.close(reading)
    os.close(writing)
    assert len(received) < 3 * 2**20


@given(st.lists(st.sampled_from([0, 1, 1.5, 2, 9])))
def test_observing_many_values_at_once_equals_observing_each(values):
    each, at_once = Distribution([1, 2]), Distribution([1, 2])
    for value in values:
        each.observe(value)
    at_once.observe_all(values)
    assert (at_once.counts, at_once.total) == (each.counts, each.total)
