import json
from contextlib import asynccontextmanager

COMPAT = {"llamaSwap": True}


class Frames:
    """llama-swap's event stream, read as strictly as any of its tools does."""

    def __init__(self, response):
        assert (response.status_code, response.headers["Content-Type"]) == (
            200,
            "text/event-stream",
        )
        self._lines, self.seen = response.aiter_lines(), []

    async def next(self, kind, **wanted):
        while True:
            event, data, gap = [await anext(self._lines) for _ in range(3)]
            assert (event, data[:6], gap) == ("event:message", "data:{", "")
            envelope = json.loads(data[5:])
            payload = json.loads(envelope["data"])
            self.seen.append(envelope["type"])
            if envelope["type"] == kind and all(payload[k] == v for k, v in wanted.items()):
                return payload


@asynccontextmanager
async def frames(yard, path="/api/events"):
    async with yard.http.stream("GET", path, headers={"Accept": "text/event-stream"}) as response:
        yield Frames(response)
