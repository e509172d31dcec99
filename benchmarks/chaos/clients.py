"""One request of a chaos run, and the verdict on it."""

import asyncio
import json
import random
from contextlib import suppress
from typing import Any, NamedTuple

import aiohttp

from benchmarks import rig
from benchmarks.chaos import world

WHOLE, REFUSED, BARRED = "whole answers", "errors", "refusals of a scoped key"
LEFT_EARLY = "hang-ups"
WRONG, HUNG = "wrong or broken answers", "requests that hung"
LET_IN = "keys that went too far"
_MESSAGES = "/v1/messages"


class Refused(Exception):
    def __init__(self, status: int, error: Any) -> None:
        """Ollama's errors are only text, and so are those that a translated API gives no code."""
        self.status, self.message = status, error if isinstance(error, str) else error["message"]
        self.code = None if isinstance(error, str) else error.get("code", "its own")


class Verdict(NamedTuple):
    kind: str
    refusal: Refused | None = None
    detail: str = ""


class Client:
    def __init__(
        self, http: aiohttp.ClientSession, server: rig.Server, seed: float, patience: float
    ) -> None:
        self.rng, self.key = random.Random(seed), world.ADMIN_KEY
        self._http, self._server, self._patience = http, server, patience

    def may_reach(self, name: str) -> list[str]:
        is_admin = self.key == world.ADMIN_KEY
        return [target for target in world.targets_of(name) if is_admin or target in world.LEFT]

    async def ask(self, name: str, *, plainly: bool = False) -> Verdict:
        weights = {
            self._chat: 340,
            self._stream: 220,
            self._ollama: 100,
            self._messages: 90,
            self._responses: 90,
            self._embed: 155,
            self._hang_up: 5,
        }
        way = self._chat if plainly else self.rng.choices([*weights], [*weights.values()])[0]
        try:
            async with asyncio.timeout(self._patience):
                return await way(name, f"tag {self.rng.random()}")
        except Refused as refusal:
            is_barred = refusal.status == 403 and not self.may_reach(name)
            return Verdict(BARRED) if is_barred else Verdict(REFUSED, refusal)
        except TimeoutError:
            return Verdict(HUNG, detail=way.__name__)
        except (aiohttp.ClientError, ValueError, LookupError) as error:
            return Verdict(WRONG, detail=f"{way.__name__}: {error!r}")

    async def stall(self, name: str) -> None:
        """Stops reading an endless stream, and returns once swapyard has hung up."""
        endless = {"stream": True, "size": 30_000, "chunks": 10**9}
        with suppress(Refused):
            async with await self._post(rig.CHAT, model=name, **endless) as response:
                transport = response.connection and response.connection.transport
                while transport and not transport.is_closing():
                    transport.write(b"\r\n")  # Without reading, only a write can tell.
                    await asyncio.sleep(0.2)

    def _judge_words(self, name: str, tag: str, words: list[str], count: int) -> Verdict:
        engine = words[0].partition(" ")[0]
        return self._judge(name, engine, is_its_own=words == [f"{engine} {tag}"] * count)

    def _judge(self, name: str, engine: str, *, is_its_own: bool) -> Verdict:
        target = world.PEER if engine == "far" else engine
        if not is_its_own or target not in world.targets_of(name):
            return Verdict(WRONG, detail=f"from {engine}")
        return Verdict(WHOLE if target in self.may_reach(name) else LET_IN)

    async def _post(self, path: str, **body: object) -> aiohttp.ClientResponse:
        base = self._server.ollama_url if path.startswith("/api") else self._server.url
        headers = {"Authorization": f"Bearer {self.key}"}
        response = await self._http.post(base + path, json=body, headers=headers)
        if not response.ok:
            error = (await response.json())["error"]
            raise Refused(response.status, error["message"] if path == _MESSAGES else error)
        return response

    async def _chat(self, name: str, tag: str) -> Verdict:
        answer = await (await self._post(rig.CHAT, model=name, tag=tag)).json()
        if answer["engine"] == "far" and self.key in str(answer["headers"]):
            return Verdict(LET_IN)
        return self._judge(name, answer["engine"], is_its_own=tag in answer["body"])

    async def _embed(self, name: str, tag: str) -> Verdict:
        inputs = [tag, tag.upper()]
        answer = await (await self._post("/v1/embeddings", model=name, input=inputs)).json()
        vectors = [item["embedding"] for item in sorted(answer["data"], key=lambda i: i["index"])]
        return self._judge(name, answer["model"], is_its_own=vectors == inputs)

    async def _stream(self, name: str, tag: str) -> Verdict:
        words, count, is_done = [], self.rng.randint(1, 4), False
        fields = {"messages": [{"content": tag}], "stream": True, "chunks": count}
        async with await self._post(rig.CHAT, model=name, **fields) as response:
            async for line in response.content:
                if line.startswith(b"data: [DONE]"):
                    is_done = True
                elif line.startswith(b"data: "):
                    if "error" in (event := json.loads(line[6:])):
                        if is_done:  # An engine died after its last word.
                            break
                        raise Refused(200, event["error"])
                    words += [choice["delta"]["content"] for choice in event["choices"]]
        return self._judge_words(name, tag, words, count if is_done else 0)

    async def _ollama(self, name: str, tag: str) -> Verdict:
        messages = [{"role": "user", "content": tag}]
        text = await (await self._post("/api/chat", model=name, messages=messages)).text()
        *lines, last = map(json.loads, text.splitlines())
        if "error" in last:
            raise Refused(200, last["error"])
        words = [*filter(None, (line["message"]["content"] for line in lines))]
        return self._judge_words(name, tag, words, 2 if last["done"] else 0)

    async def _messages(self, name: str, tag: str) -> Verdict:
        messages = [{"role": "user", "content": tag}]
        events = await self._translated(_MESSAGES, name, messages=messages, max_tokens=9)
        deltas = [event["delta"] for event in events if event["type"] == "content_block_delta"]
        words = [delta["text"] for delta in deltas]
        return self._judge_words(name, tag, words, 2 if events[-1]["type"] == "message_stop" else 0)

    async def _responses(self, name: str, tag: str) -> Verdict:
        events = await self._translated("/v1/responses", name, input=tag)
        words = [each["delta"] for each in events if each["type"] == "response.output_text.delta"]
        (item,) = events[-1]["response"]["output"]
        is_whole = item["content"][0]["text"] == "".join(words)
        return self._judge_words(name, tag, words, 2 if is_whole else 0)

    async def _translated(self, path: str, name: str, **fields: object) -> list[Any]:
        """The events of a stream from a route that the engine lacks, as swapyard must find out."""
        response = await self._post(path, model=name, stream=True, lacks=path, **fields)
        events = []
        async with response:
            async for line in response.content:
                if line.startswith(b"data: "):
                    events.append(event := json.loads(line[6:]))
                    error = event.get("response", event).get("error")
                    if error or event["type"] == "error":
                        raise Refused(200, (error or event)["message"])
        return events

    async def _hang_up(self, name: str, tag: str) -> Verdict:
        try:
            async with asyncio.timeout(self.rng.uniform(0, 0.1)):
                await self._post(rig.CHAT, model=name, delay=1000)
        except TimeoutError:
            return Verdict(LEFT_EARLY)
        return Verdict(WRONG, detail="answered too soon")
