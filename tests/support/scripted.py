"""An engine inside the test, which keeps what it is sent and answers as it was told to."""

import asyncio
import json

from aiohttp import web

USAGE = {"prompt_tokens": 7, "completion_tokens": 3}


def delta(finish=None, **fields):
    return {"choices": [{"index": 0, "delta": fields, "finish_reason": finish}]}


def events(*payloads, done=True):
    """In pieces that end in the middle of a line, and of a character."""
    lines = [b": ping", *(b"data: " + json.dumps(p, ensure_ascii=False).encode() for p in payloads)]
    text = b"".join(line + b"\r\n\r\n" for line in [*lines, *[b"data: [DONE]"] * done])
    return [text[start : start + 23] for start in range(0, len(text), 23)]


class Scripted:
    def __init__(self):
        self.got, self.paths = [], []
        self.bodies, self.requests = [], []
        """Each body's bytes, and aiohttp's request."""
        self.server = "scripted"
        self.answer = self.usual
        """Of the body: pieces of a stream, a JSON object, or a status with one."""

    def usual(self, body):
        if body.get("stream"):
            return events(delta(content="Hi"), delta("stop"), {"choices": [], "usage": USAGE})
        return {
            "choices": [{"message": {"content": "Hi"}, "finish_reason": "stop"}],
            "usage": USAGE,
        }

    async def start(self, stack):
        runner = web.ServerRunner(web.Server(self._handle), shutdown_timeout=0.1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        self.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
        return self

    async def _handle(self, request):
        headers = {"Server": self.server}
        if request.method == "GET":
            return web.Response(headers=headers)
        self.bodies.append(await request.content.read())
        self.requests.append(request)
        self.got.append(json.loads(self.bodies[-1]))
        self.paths.append(request.path)
        answer = self.answer(self.got[-1])
        if not isinstance(answer, list):
            status, answer = answer if isinstance(answer, tuple) else (200, answer)
            return web.json_response(answer, status=status, headers=headers)
        response = web.StreamResponse(headers=headers | {"Content-Type": "text/event-stream"})
        await response.prepare(request)
        for piece in answer:
            await response.write(piece)
            await asyncio.sleep(0)
        return response
