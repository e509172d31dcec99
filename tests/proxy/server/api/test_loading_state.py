import json
from contextlib import suppress

import httpx
import openai

from tests.support.yard import CHAT


async def events(yard, model, **fields):
    found = []
    async with yard.http.stream(
        "POST", CHAT, json={"model": model, "stream": True, **fields}
    ) as response:
        with suppress(httpx.RemoteProtocolError):
            async for line in response.aiter_lines():
                found += [json.loads(line[6:])] if line.startswith("data: {") else []
    return found


async def test_a_waiting_chat_is_told_why_and_then_gets_its_answer(yard):
    await yard.start("a", "b", sendLoadingState=True)
    _, latch = await yard.occupy("a")
    async with openai.AsyncOpenAI(base_url=f"{yard.url}/v1", api_key="-") as client:
        chunks = await client.chat.completions.create(model="b", messages=[], stream=True)
        first = (opening := await anext(chunks)).choices[0].delta
        assert opening.id is None
        assert "number 1 in the queue; a is busy" in first.reasoning_content
        latch.open()
        deltas = [chunk.choices[0].delta async for chunk in chunks if chunk.choices]
    assert "ready after" in deltas[-3].reasoning_content
    assert "".join(delta.content or "" for delta in deltas) == "bb"


async def test_no_progress_goes_to_those_who_do_not_wait_stream_or_want_it(yard):
    models = {"on": yard.fake("on", sendLoadingState=True)}
    await yard.start("off", models=models)
    assert "reasoning_content" not in json.dumps(await events(yard, "off"))
    assert (await yard.echo("on"))["engine"] == "on"
    assert "reasoning_content" not in json.dumps(await events(yard, "on"))
    assert (await yard.ask("nothing", stream=True)).status_code == 404


async def test_a_failure_after_progress_began_becomes_an_error_event(yard):
    await yard.start(
        "a", models={"bad": yard.fake("bad", "--fail-if", yard.journal)}, sendLoadingState=True
    )
    assert "exited with code 3" in (await events(yard, "bad"))[-1]["error"]["message"]
    assert "answered 400" in (await events(yard, "a", status=400))[-1]["error"]["message"]


async def test_a_scoped_key_is_not_told_of_the_model_that_it_waits_behind(yard):
    load = yard.latch()
    await yard.start(
        "secret",
        models={"mine": yard.fake("mine", "--load-until", load.path)},
        sendLoadingState=True,
        apiKeys=["admin", {"key": "scoped", "models": ["mine"]}],
    )
    _, latch = await yard.occupy("secret", headers={"x-api-key": "admin"})
    async with openai.AsyncOpenAI(base_url=f"{yard.url}/v1", api_key="scoped") as client:
        chunks = await client.chat.completions.create(model="mine", messages=[], stream=True)
        told = (await anext(chunks)).choices[0].delta.reasoning_content
        assert told == "\nswapyard: number 1 in the queue; waiting for its turn "
        latch.open()
        while "mine is loading" not in told:
            told += (await anext(chunks)).choices[0].delta.reasoning_content
        load.open()
        told += "".join([chunk.to_json() async for chunk in chunks])
    assert "secret" not in told
