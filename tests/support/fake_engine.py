"""An engine for faults and timing. Only the standard library, so that it starts at once.

Flags shape its start and stop, and fields of a JSON body shape one answer. What happens to it goes
into a journal that all the engines of a test share.
"""

import argparse
import asyncio
import contextlib
import json
import os
import signal
import sys
import time

parser = argparse.ArgumentParser()
parser.add_argument("--port", type=int, required=True)
parser.add_argument("--host", default="127.0.0.1")
parser.add_argument("--name", default="fake")
parser.add_argument("--journal")
parser.add_argument("--load", type=float, default=0, help="seconds from launch to ready")
parser.add_argument("--load-until", help="not ready until this file exists")
parser.add_argument("--fail-if", help="exit at once while this file exists")
parser.add_argument("--stop-until", help="after SIGTERM, live until this file exists")
parser.add_argument("--stop-takes", type=float, default=0)
parser.add_argument("--answer", type=float, default=0, help="seconds for each answer")
parser.add_argument("--answer-after", help="answer nothing until this file exists")
parser.add_argument("--serial", action="store_true", help="one answer at a time")
parser.add_argument("--flood", action="store_true", help="write garbage without end")
parser.add_argument("--say", help="print this at the start")
parser.add_argument("--hold", type=int, default=0, help="megabytes of memory to fill")
parser.add_argument("--model", dest="read", help="a file to read before it is ready")
parser.add_argument("--fault", default="", help="ROUTE=fails, ROUTE=hangs or ROUTE=lies")
parser.add_argument("--roll-call", help="a folder where engines see who else is awake")
parser.add_argument("--quotes", action="store_true", help="a chunk repeats the last message")
parser.add_argument("--health-lies", action="store_true", help="healthy while it still loads")
parser.add_argument("--sicken-on", help="once this file appears, remove it and fail everything")
parser.add_argument("--unavailable-if", help="healthy, but 503 for requests while this file exists")
parser.add_argument("--unavailable-as", default="503", help='another status, or "hang up"')
parser.add_argument(
    "--streams-errors", action="store_true", help="when sick, with status 200; GET works"
)
parser.add_argument("--bind-when", help="listen only once this file exists")
parser.add_argument("--download", type=float, default=0, help="seconds of fetching before it binds")
parser.add_argument("--download-to", help="in silence into this file, rather than with a bar")
parser.add_argument("--sleep-takes", type=float, default=0)
parser.add_argument("--residue", help="a file that exists for as long as it runs")
parser.add_argument("--tells", default="{}", help="JSON: its answers to /props and /v1/models")
parser.add_argument("--server", default="fake", help="its Server header")
options, _ = parser.parse_known_args()
launched = time.monotonic()
one_at_a_time = asyncio.Lock() if options.serial else contextlib.nullcontext()
ready = asyncio.Event()
ballast = b"x" * (options.hold * 10**6)
asleep = sick = False
if options.roll_call:
    import resource

    # A chaos run fills swapyard's disk by a limit that its engines would inherit.
    resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    signal.signal(signal.SIGUSR1, lambda *_: globals().update(sick=True))
    seat = f"{options.name}@{os.environ.get('CUDA_VISIBLE_DEVICES', '')}"
    own_roll = os.open(os.path.join(options.roll_call, seat), os.O_CREAT | os.O_RDWR)
USAGE = {"prompt_tokens": 7, "completion_tokens": 3, "prompt_tokens_details": {"cached_tokens": 2}}


def roll_call():
    """While awake it holds a lock, which the system drops however it ends."""
    if options.roll_call:
        os.lseek(own_roll, os.getpid(), os.SEEK_SET)
        os.lockf(own_roll, os.F_ULOCK if asleep else os.F_LOCK, 1)
        others = set(os.listdir(options.roll_call)) - {seat}
        if not asleep:
            note("awake", seats=[seat, *filter(is_awake, others)])


def is_awake(name):
    with open(os.path.join(options.roll_call, name), "rb") as roll:
        try:
            os.lockf(roll.fileno(), os.F_TEST, 0)
        except OSError:
            return True
    return False


def note(event, **details):
    if options.journal and (not options.roll_call or event in ("start", "awake")):
        entry = {"event": event, "name": options.name, "pid": os.getpid(), "at": time.monotonic()}
        with open(options.journal, "a") as journal:
            journal.write(json.dumps(entry | details) + "\n")


async def appears(path):
    while path and not os.path.exists(path):
        await asyncio.sleep(0.005)


class Request:
    def __init__(self, head, writer):
        start, *lines = head.decode("latin-1").strip().split("\r\n")
        self.method, self.target, _ = start.split(" ")
        self.path = self.target.partition("?")[0]
        self.headers = {k.lower(): v.strip() for k, _, v in (line.partition(":") for line in lines)}
        self.writer = writer
        self.body, self.fields = b"", {}

    async def read_body(self, reader):
        self.body = await reader.readexactly(int(self.headers.get("content-length", 0)))
        with contextlib.suppress(ValueError, TypeError):
            self.fields = dict(json.loads(self.body))

    def reply(self, content, status=200):
        body = json.dumps(content).encode()
        self.writer.write(
            b"HTTP/1.1 %d X\r\nContent-Type: application/json\r\nAccess-Control-Allow-Origin: *\r\n"
            b"Server: %b\r\nContent-Length: %d\r\n\r\n%b"
            % (status, options.server.encode(), len(body), b"" if self.is_head else body)
        )

    @property
    def is_head(self):
        return self.method == "HEAD"

    async def chunk(self, data):
        self.writer.write(b"%x\r\n%b\r\n" % (len(data), data))
        await self.writer.drain()


def maybe_die(request, moment):
    fields = request.fields
    if fields.get("die") == moment and fields.get("if_port", options.port) == options.port:
        os._exit(9)


async def stream(request):
    fields = request.fields
    request.writer.write(
        b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
    )
    await request.writer.drain()
    maybe_die(request, "after_head")
    await asyncio.sleep(fields.get("read_prompt", 0))
    text = options.name * fields.get("size", 1)
    if options.quotes and "messages" in fields:
        text += f" {fields['messages'][-1]['content']}"
    delta = {"choices": [{"index": 0, "delta": {"content": text}}]}
    for _ in range(fields.get("chunks", 2)):
        await request.chunk(b"data: %b\n\n" % json.dumps(delta).encode())
        while fields.get("pings") and not os.path.exists(fields["pause_until"]):
            await request.chunk(b":\n\n")  # As llama.cpp does.
            await asyncio.sleep(0.05)
        await appears(fields.get("pause_until"))
        maybe_die(request, "midway")
        await asyncio.sleep(fields.get("gap", 0))
    await request.chunk(b"data: %b\n\n" % json.dumps({"choices": [], "usage": USAGE}).encode())
    await request.chunk(b"data: [DONE]\n\n")
    await request.chunk(b"")


async def raw(request):
    """Exact bytes, in exact pieces."""
    for piece in request.fields["raw"]:
        request.writer.write(piece.encode("latin-1"))
        await request.writer.drain()
        await asyncio.sleep(0.001)
    maybe_die(request, "after")
    if request.fields.get("close"):
        request.writer.close()


def echo(request):
    return {
        "engine": options.name,
        "pid": os.getpid(),
        "port": options.port,
        "method": request.method,
        "target": request.target,
        "headers": request.headers,
        "body": request.body.decode("latin-1") if len(request.body) < 2**21 else len(request.body),
        "env": {name: value for name, value in os.environ.items() if name.startswith("FAKE_")},
        "variable": os.environ.get(request.fields.get("variable", "")),
        "filler": "x" * request.fields.get("answer_size", 0),
        "usage": USAGE,
        **request.fields.get("answer_with", {}),
    }


def embed(request):
    """Each vector is its own input, so a test can tell whose it got. They come in reverse."""
    given = request.fields["input"]
    inputs = [given] if isinstance(given, str) or isinstance(given[0], int) else given
    note("embedded", inputs=inputs, body=request.body[:4096].decode("latin-1"))
    if "refuse" in inputs:
        return request.reply({"error": {"message": "this input is too long"}}, 400)
    data = [{"index": n, "embedding": item} for n, item in enumerate(inputs) if item != "lose"]
    usage = dict.fromkeys(["prompt_tokens", "total_tokens"], sum(map(len, inputs)) + 1)
    return request.reply({"model": options.name, "data": data[::-1], "usage": usage})


def is_sick(request):
    global sick
    if request.fields.get("sicken"):
        sick = True
    with contextlib.suppress(OSError):
        os.remove(options.sicken_on or "")
        sick = True
    return sick


def refuses(request):
    if not ready.is_set():
        request.reply({"error": {"code": 503, "message": "Loading model"}}, 503)
    elif is_sick(request) and options.streams_errors:
        if request.method == "GET":
            return False
        head = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n"
        request.writer.write(head + b'data: {"error": {"code": 500}}\n\ndata: [DONE]\n\n')
        request.writer.close()
    elif is_sick(request):
        request.reply({"error": {"message": "CUDA error"}}, 500)
    elif os.path.exists(options.unavailable_if or ""):
        if options.unavailable_as == "hang up":
            request.writer.close()
        else:
            request.reply({"error": {"message": "try later"}}, int(options.unavailable_as))
    else:
        return False
    return True


async def infer(request):
    fields = request.fields
    if refuses(request):
        note("refused", tag=fields.get("tag"))
        return
    note("request", tag=fields.get("tag"), path=request.path, asleep=asleep)
    busy_until = time.monotonic() + fields.get("compute", 0)
    while time.monotonic() < busy_until:  # As a server with one thread does.
        pass
    async with one_at_a_time:
        await appears(fields.get("wait_for", options.answer_after))
        await asyncio.sleep(fields.get("delay", options.answer))
    maybe_die(request, "before")
    if fields.get("lacks") == request.path:
        request.reply({"detail": "Not Found"}, 404)
    elif "input" in fields and request.path.endswith("/embeddings"):
        embed(request)
    elif "raw" in fields:
        await raw(request)
    elif fields.get("stream") and "status" not in fields:
        await stream(request)
    else:
        mended = os.path.exists(fields.get("status_until", ""))
        request.reply(echo(request), 200 if mended else fields.get("status", 200))
    note("answered", tag=fields.get("tag"))


async def health(request):
    request.reply(
        {}, 200 if (ready.is_set() or options.health_lies) and not is_sick(request) else 503
    )


async def sleep_or_wake(request):
    """vLLM's routes."""
    global asleep
    note("control", target=request.target, key=request.headers.get("authorization"))
    route, _, fault = options.fault.partition("=")
    fault = fault if route == request.path else None
    await asyncio.sleep(options.sleep_takes * (request.path == "/sleep"))
    if fault == "hangs":
        await asyncio.Event().wait()
    if not fault and request.path in ("/sleep", "/wake_up"):
        asleep = request.path == "/sleep" or "tags=weights" in request.target
        roll_call()
    request.reply({"is_sleeping": asleep}, 500 if fault == "fails" else 200)


async def about_itself(request):
    """What swapyard asks after a load. Clients' requests for these paths are echoed."""
    if request.headers.get("user-agent") != "swapyard":
        return await infer(request)
    if not ready.is_set():
        return refuses(request)
    told = json.loads(options.tells).get(request.path)
    if told == "hangs":
        await asyncio.Event().wait()
    return request.reply(told, 404 if told is None else 200)


SLEEP_ROUTES = ["/sleep", "/wake_up", "/is_sleeping", "/collective_rpc", "/reset_prefix_cache"]
CONTROL = {"/health": health} | dict.fromkeys(SLEEP_ROUTES, sleep_or_wake)
CONTROL |= dict.fromkeys(["/props", "/v1/models"], about_itself)


async def connection(reader, writer):
    served, next_head = 0, asyncio.create_task(reader.readuntil(b"\r\n\r\n"))
    with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
        while True:
            request = Request(await next_head, writer)
            await request.read_body(reader)
            if served and request.fields.get("hang_up_if_reused"):
                note("hung_up")
                break
            served += 1
            next_head = asyncio.create_task(reader.readuntil(b"\r\n\r\n"))
            answer = asyncio.create_task(CONTROL.get(request.path, infer)(request))
            await asyncio.wait([answer, next_head], return_when=asyncio.FIRST_COMPLETED)
            if answer.exception() if answer.done() else next_head.exception():
                answer.cancel()
                note("client_gone", tag=request.fields.get("tag"))
    writer.close()


def flood():
    while True:
        os.write(1, b"\xff\xfe" * 4096)


def download():
    with open(options.download_to or os.devnull, "wb", buffering=0) as file:
        while (done := time.monotonic() - launched) < options.download:
            file.write(bytes(1000))
            if not options.download_to:
                print(f"\rDownloading {100 * done / options.download:.0f}%", end="", flush=True)
            time.sleep(0.05)


async def main():
    note("start", port=options.port)
    if options.say:
        sys.stdout.buffer.write(f"{options.say}\n".encode())
        sys.stdout.flush()
    if options.fail_if and os.path.exists(options.fail_if):
        print("error: invalid argument: --bogus", file=sys.stderr, flush=True)
        os._exit(3)
    roll_call()
    if options.residue:
        open(options.residue, "w").close()
    loop, terminated = asyncio.get_running_loop(), asyncio.Event()

    async def become_ready():
        await asyncio.sleep(options.load - (time.monotonic() - launched))
        await appears(options.load_until)
        if options.read:
            with open(options.read, "rb", buffering=0) as weights:
                while weights.read(2**20):
                    pass
        ready.set()
        note("ready")

    download()
    await appears(options.bind_when)
    with contextlib.suppress(NotImplementedError):  # On Windows it is ended without a word.
        loop.add_signal_handler(signal.SIGTERM, terminated.set)
    await asyncio.start_server(connection, options.host, options.port, backlog=4096)
    background = [asyncio.create_task(become_ready())]
    if options.flood:
        background.append(loop.run_in_executor(None, flood))
    await terminated.wait()
    note("term")
    await appears(options.stop_until)
    await asyncio.sleep(options.stop_takes)
    note("exit")
    if options.residue:
        os.remove(options.residue)
    os._exit(0)


asyncio.run(main())
