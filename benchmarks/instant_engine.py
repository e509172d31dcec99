"""An engine that costs next to nothing, so that a proxy's own cost shows.

Usage: instant_engine.py PORT CORE
"""

import asyncio
import json
import os
import re
import sys
from typing import Any

import httptools
import uvloop

STREAMS = re.compile(rb'"stream": ?true')
CHUNKS, GAP = 300, 0.01
USAGE = {"prompt_tokens": 250, "completion_tokens": 200}


def whole(content: object) -> bytes:
    body = json.dumps(content).encode()
    head = b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n"
    return head % len(body) + body


def event(content: object) -> bytes:
    data = b"data: %b\n\n" % json.dumps(content).encode()
    return b"%x\r\n%b\r\n" % (len(data), data)


ANSWER = whole(
    {"choices": [{"message": {"content": "word " * 180}, "finish_reason": "stop"}], "usage": USAGE}
)
STREAM = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
CHUNK = event(
    {"id": "x" * 40, "model": "a", "choices": [{"index": 0, "delta": {"content": "word"}}]}
)
END = event({"choices": [], "usage": USAGE}) + b"e\r\ndata: [DONE]\n\n\r\n0\r\n\r\n"


class Engine(asyncio.Protocol):
    sent = 0
    """Answers and chunks so far."""

    def connection_made(self, transport: Any) -> None:
        self.transport, self.parser = transport, httptools.HttpRequestParser(self)
        self.streams = False

    def data_received(self, data: bytes) -> None:
        self.parser.feed_data(data)

    def on_body(self, body: bytes) -> None:
        self.streams = self.streams or bool(STREAMS.search(body[:60] + body[-80:]))

    def on_message_complete(self) -> None:
        if self.parser.get_method() == b"GET":
            self.transport.write(whole({"sent": Engine.sent}))
        elif self.streams:
            self.streams = False
            self.transport.write(STREAM)
            self.stream(CHUNKS)
        else:
            Engine.sent += 1
            self.transport.write(ANSWER)

    def stream(self, left: int) -> None:
        if not self.transport.is_closing():
            Engine.sent += 1
            self.transport.write(CHUNK if left else END)
            if left:
                asyncio.get_running_loop().call_later(GAP, self.stream, left - 1)


async def main(port: int) -> None:
    server = await asyncio.get_running_loop().create_server(Engine, "127.0.0.1", port, backlog=4096)
    await server.serve_forever()


if __name__ == "__main__":
    os.sched_setaffinity(0, {int(sys.argv[2])})
    uvloop.run(main(int(sys.argv[1])))
