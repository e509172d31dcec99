"""The clients of a chaos run. Each request ends in a verdict."""

import asyncio
import json
import random

import aiohttp

from benchmarks import rig

PATIENCE = 60.0
WHOLE, REFUSED, HUNG_UP, STALLED = "whole answers", "explicit errors", "hang-ups", "stalls"
WRONG, HUNG = "wrong or broken answers", "requests that hung"


async def one_request(session: aiohttp.ClientSession, rng: random.Random, model: str) -> str:
    (kind,) = rng.choices([_chat, _stream, _embed, _hang_up, _stall], [450, 380, 159.7, 10, 0.3])
    try:
        async with asyncio.timeout(PATIENCE):
            return await kind(session, model, f"tag {rng.random()}")
    except TimeoutError:
        return HUNG
    except (aiohttp.ClientError, ValueError, KeyError):
        return WRONG


async def _refusal(response: aiohttp.ClientResponse) -> str:
    error = (await response.json())["error"]
    await asyncio.sleep(1 if "Retry-After" in response.headers else 0.05)
    return REFUSED if response.status in (429, 502, 503, 504) and error["message"] else WRONG


async def _chat(session: aiohttp.ClientSession, model: str, tag: str) -> str:
    async with session.post(rig.CHAT, json={"model": model, "tag": tag}) as response:
        if not response.ok:
            return await _refusal(response)
        answer = await response.json()
    return WHOLE if answer["engine"] == model and tag in answer["body"] else WRONG


async def _embed(session: aiohttp.ClientSession, model: str, tag: str) -> str:
    inputs = [tag, tag.upper()]
    async with session.post("/v1/embeddings", json={"model": model, "input": inputs}) as response:
        if not response.ok:
            return await _refusal(response)
        answer = await response.json()
    vectors = [item["embedding"] for item in sorted(answer["data"], key=lambda item: item["index"])]
    return WHOLE if answer["model"] == model and vectors == inputs else WRONG


async def _stream(session: aiohttp.ClientSession, model: str, tag: str) -> str:
    async with session.post(
        rig.CHAT, json={"model": model, "stream": True, "chunks": 3}
    ) as response:
        if not response.ok:
            return await _refusal(response)
        words = []
        async for line in response.content:
            if line.startswith(b"data: [DONE]"):
                return WHOLE if words == [model] * 3 else WRONG
            if line.startswith(b"data: "):
                if "error" in (event := json.loads(line[6:])):
                    return REFUSED
                words += [choice["delta"]["content"] for choice in event["choices"]]
    return WRONG


async def _hang_up(session: aiohttp.ClientSession, model: str, tag: str) -> str:
    try:
        async with (
            asyncio.timeout(0.02),
            session.post(rig.CHAT, json={"model": model, "delay": 5}) as response,
        ):
            return await _refusal(response)
    except TimeoutError:
        return HUNG_UP


async def _stall(session: aiohttp.ClientSession, model: str, tag: str) -> str:
    """It stops reading an endless stream, for longer than it may."""
    body = {"model": model, "stream": True, "size": 30_000, "chunks": 10**9}
    async with session.post(rig.CHAT, json=body):
        await asyncio.sleep(0.5)
    return STALLED
