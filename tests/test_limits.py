"""Each limit, tried on the installed command under a cap on its memory."""

import asyncio
import gzip
import json
import os
import struct
import subprocess
from contextlib import suppress

import psutil
import pytest
from aiohttp import web

from proxy.machine.system import system
from proxy.server.http import protocol
from tests.support.jobs import ended, strict_client, submit
from tests.support.scripted import delta, events
from tests.support.yard import CHAT, SWAPYARD, fifo, linux_only, until

CAP = 600 * 2**20
MB = 10**6

pytestmark = linux_only


@pytest.fixture
async def capped(yard):
    """Afterwards it must still answer, and never have run out."""

    async def launch(**settings):
        filtered = yard.fake("filtered", filters={"setParams": {"x": 1}})
        yard.write("a", models={"filtered": filtered}, **settings)
        await yard.launch()
        psutil.Process(yard.process.pid).rlimit(psutil.RLIMIT_DATA, (CAP, CAP))

    yield launch
    await yard.echo("a")
    assert "Traceback" not in yard.output.read_text()


def body_of(size, model="a"):
    return b'{"model": "%b", "text": "%b"}' % (model.encode(), b"x" * size)


async def status_line(yard, request):
    reader, writer = await yard.connect()
    writer.write(request)
    return await reader.readline()


async def test_a_body_is_taken_up_to_its_limit_however_it_is_packed(yard, capped):
    await capped()
    largest = body_of(128 * 2**20 - 100)
    assert (await yard.http.post(CHAT, content=largest)).json()["body"] == len(largest)
    head = b"POST /v1/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 134217729\r\n\r\n"
    assert b" 413 " in await status_line(yard, head)
    bomb = gzip.compress(b" " * 10 * MB) * 100
    assert (
        await yard.http.post(CHAT, content=bomb, headers={"Content-Encoding": "gzip"})
    ).status_code == 413


async def test_a_big_body_is_checked_and_filtered_like_a_small_one(yard, capped):
    await capped(defaultModel="a")
    big = body_of(5 * MB, "filtered")
    assert (await yard.http.post(CHAT, content=big)).json()["body"] == len(big) + len(',"x":1')
    assert "not valid JSON" in (await yard.http.post(CHAT, content=big[:-1])).text
    form = await yard.http.post("/v1/images/edits", files={"file": b"x" * 5 * MB})
    assert form.json()["body"] > 5 * MB


async def test_deep_json_and_endless_headers_are_refused(yard, capped):
    await capped()
    for depth, status in (500, 200), (10**6, 400), (10**7, 400):
        body = b'{"model": "a", "x": %b%b}' % (b"[" * depth, b"]" * depth)
        assert (await yard.http.post(CHAT, content=body)).status_code == status
    start = b"GET /health HTTP/1.1\r\nHost: localhost\r\n"
    for headers in (b"X: " + b"y" * 9000 + b"\r\n", b"X: y\r\n" * 200):
        assert b" 400 " in await status_line(yard, start + headers + b"\r\n")


async def test_big_bodies_together_are_bounded_and_leave_room_for_small_ones(yard, capped):
    await capped(maxBufferedBytes="200MB")
    _, latch = await yard.occupy("filtered")
    body, tasks = body_of(45 * MB), []
    for count in range(1, 17):  # 720 MB in all, which the cap would not hold.
        tasks.append(yard.spawn(yard.http.post(CHAT, content=body)))

        async def is_settled(count=count):
            return sum(task.done() for task in tasks) + await yard.metric("queue_depth") == count

        await until(is_settled)
    await yard.echo("filtered")
    latch.open()
    assert [(await task).status_code for task in tasks] == [200] * 4 + [429] * 12
    assert (await yard.http.post(CHAT, content=body)).status_code == 200


async def test_the_queue_is_bounded(yard, capped):
    await capped(routing=fifo(maxHold=1000))
    _, latch = await yard.occupy("filtered")
    body = body_of(50_000)
    request = (
        b"POST /v1/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%b"
        % (len(body), body)
    )
    system.allow_many_connections()
    tasks = [yard.spawn(status_line(yard, request)) for _ in range(1100)]
    await until(lambda: sum(task.done() for task in tasks) == 1100 - 1024)
    latch.open()
    statuses = [line.split()[1] for line in await asyncio.gather(*tasks)]
    assert (statuses.count(b"200"), statuses.count(b"429")) == (1024, 76)


async def test_a_sender_that_drips_is_dropped(yard, capped):
    await capped(clientStallTimeout="500ms")
    reader, writer = await yard.connect()
    writer.write(
        b"POST /v1/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999\r\n\r\n"
    )
    answer = yard.spawn(reader.readline())
    await until(lambda: writer.write(b" ") or answer.done())
    assert b" 408 " in answer.result()


async def test_headers_that_never_end_lose_their_connection(yard, monkeypatch):
    monkeypatch.setattr(protocol, "IDLE_TIMEOUT", 0.2)
    await yard.start("a")
    assert await status_line(yard, b"GET /health HTTP/1.1\r\nHost: loc") == b""


async def test_a_config_without_bounds_changes_nothing(yard, capped):
    await capped()
    aliases = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
    macros = "globalTTL: ${m0}\nmacros:\n" + "".join(
        f"  m{n}: ${{m{n + 1}}}${{m{n + 1}}}\n" for n in range(40)
    )
    for text in (aliases, macros + "  m40: x", "a: [" + "x," * 2 * MB + "]", "#" * 5 * MB):
        yard.config_file.write_text(text)
        assert (await yard.http.post("/api/reload")).status_code == 400


async def test_a_batch_file_of_200_mb_is_checked_without_being_held(yard, capped):
    await capped()
    lines = [
        json.dumps({"custom_id": str(n), "url": CHAT, "body": {"model": "a", "x": "y" * MB}})
        for n in range(170)
    ]
    async with strict_client(yard) as client:
        job = await ended(client, await submit(client, "\n".join([*lines, "z" * 34 * MB]).encode()))
    assert [(error.line, error.code) for error in job.errors.data] == [(171, "line_too_long")]
    with open(f"/proc/{yard.process.pid}/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    assert peak * 1024 < 200 * MB


def under_the_cap(*arguments):
    limit = "prlimit", f"--data={CAP}", SWAPYARD
    command = [*limit, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert "Traceback" not in result.stderr, result.stderr
    return result.stderr if result.returncode else result.stdout


def sparse(file, start=b""):
    """A file of several times the cap, which takes no room."""
    file.write_bytes(start)
    os.truncate(file, 4 * CAP)
    return file


def test_headers_and_manifests_without_end_hide_no_other_model(home):
    home.in_lm_studio("org/Good/good-Q4_0.gguf")
    start = b"GGUF" + struct.pack("<IQQ", 3, 0, 1) + struct.pack("<Q", 1) + b"k"
    for name, header in {
        "keys": b"GGUF" + struct.pack("<IQQ", 3, 0, 10**9),
        "tensors": b"GGUF" + struct.pack("<IQQ", 3, 10**9, 0),
        "text": start + struct.pack("<IQ", 8, 2 * CAP),
        "words": start + struct.pack("<IIQ", 9, 8, 10**9),
    }.items():
        sparse(home.in_lm_studio(f"org/{name}/{name}.gguf"), header)
    sparse(home.in_ollama("long/latest"), b'{"layers": ["')
    sparse(home.lm_studio.parent / "settings.json", b'{"downloadsFolder": "')
    listed = json.loads(under_the_cap("ls", "--json"))
    assert (len(listed["models"]), len(listed["skipped"])) == (1, 5)


async def test_a_models_own_files_without_end_are_ignored(yard, capped):
    await capped()
    (folder := yard.folder / "model").mkdir()
    sparse(folder / "model.safetensors", struct.pack("<Q", 2 * CAP))
    for name in "model.safetensors.index.json", "config.json", "template":
        sparse(folder / name, b'{"a": "')
    (vllm := yard.folder / "vllm").write_text(f"#!/bin/sh\nexec {yard.command('b', port='$4')}")
    vllm.chmod(0o755)
    models = {
        "b": {"cmd": f"{vllm} serve {folder} --port ${{PORT}}"},
        "c": yard.fake("c", "--ctx-size", 512, "--chat-template-file", folder / "template"),
    }
    await yard.reload("a", models=models)
    listed = (await yard.http.get("/v1/models")).json()["data"]
    assert [model.get("context_length") for model in listed] == [None, None, 512]
    assert (await yard.echo("b"))["engine"] == "b"


def test_a_trace_without_end_is_refused(yard):
    yard.write("a")
    (rows := yard.folder / "rows.csv").write_text("1,a,1\n" * 5 * MB)
    for trace in rows, sparse(yard.folder / "sparse.csv"):
        assert "is too long" in under_the_cap("replay", trace, "--config", yard.config_file)


def test_tools_and_engines_that_never_stop_printing_are_given_up(yard, tools):
    for program in "nvidia-smi", "rocm-smi", "xpu-smi", "ioreg":
        tools.add(program, "#!/bin/sh\nexec yes {")
    tools.add("llama-server", "#!/bin/sh\nexec yes Available devices")
    yard.write(models={"a": {"cmd": "llama-server --port ${PORT}"}})
    plan = json.loads(under_the_cap("plan", yard.config_file, "--json"))
    assert (list(plan["devices"]), plan["models"]["a"]["source"]) == (["ram"], "unknown")


CALL = b'data: {"choices":[{"delta":{"tool_calls":[{"index":%d,"function":{"name":"%b"}}]}}]}\n\n'


@pytest.mark.parametrize(
    ("kind", "piece", "cause"),
    [
        ("application/json", b" " * MB, "longer than"),
        ("text/event-stream", b"x" * MB, "never ends"),
        ("text/event-stream", CALL % (0, b"x" * MB), "tool calls never end"),
        ("text/event-stream", b"".join(CALL % (n, b"") for n in range(1025)), "calls never end"),
    ],
    ids=["whole", "an event", "a long call", "many calls"],
)
async def test_an_answer_without_end_is_not_translated_for_ollama(yard, capped, kind, piece, cause):
    port = yard.start_port + 15
    peers = {"p": {"proxy": await endless(yard, kind, piece), "models": ["m"]}}
    await capped(ollama=f"127.0.0.1:{port}", peers=peers)
    chat = {"model": "p/m", "messages": [{"role": "user", "content": "Hi"}]}
    response = await yard.http.post(f"http://127.0.0.1:{port}/api/chat", json=chat)
    assert cause in response.json()["error"]


@pytest.mark.parametrize(
    ("kind", "piece", "cause"),
    [
        ("application/json", b" " * MB, "longer than"),
        ("text/event-stream", b"x" * MB, "events never ends"),
        ("text/event-stream", b"".join(events(delta(content="x" * MB), done=False)), "never ends"),
        (
            "text/event-stream",
            b"".join(events(delta(content="x", reasoning_content="x"), done=False)) * 100,
            "never ends",
        ),
    ],
    ids=["whole", "an event", "a long text", "many blocks"],
)
async def test_an_answer_without_end_is_not_translated_for_an_agent(
    yard, capped, kind, piece, cause
):
    peer = {"proxy": await endless(yard, kind, piece), "models": ["m"], "translate": "always"}
    await capped(peers={"p": peer})
    response = await yard.ask("p/m", path="/v1/responses", input="Hi")
    assert (response.status_code, cause in response.text) == (502, True)


async def test_a_request_that_is_translated_has_its_bounds(yard, capped):
    await capped()
    await yard.reload(models={"a": yard.fake("a", translate="always")})
    path, message = "/v1/messages/count_tokens", {"role": "user", "content": "Hi"}
    for count, status in (50_000, 200), (50_001, 400):
        assert (await yard.ask("a", path=path, messages=[message] * count)).status_code == status


async def test_a_request_for_ollama_has_its_bounds(yard, capped):
    await capped(ollama=(address := f"127.0.0.1:{yard.start_port + 15}"))
    chat = b'{"model": "a", "keep_alive": "%b", "messages": [{"role": "user"}%b]}'
    for digits, more, status in (1, 49_999, 200), (1, 50_000, 400), (MB, 0, 400), (1, 3 * MB, 413):
        body = chat % (b"1" * digits, b',{"role":"user"}' * more)
        response = await yard.http.post(f"http://{address}/api/chat", content=body)
        assert response.status_code == status


@pytest.mark.parametrize("spare", [20, 60, 100, 140, 180])
async def test_a_big_request_for_ollama_with_little_memory_to_spare_ends_only_itself(
    yard, capped, spare
):
    await capped(ollama=(address := f"127.0.0.1:{yard.start_port + 15}"))
    await yard.echo("a")
    server = psutil.Process(yard.process.pid)
    server.rlimit(psutil.RLIMIT_DATA, (server.memory_info().data + spare * MB, CAP))
    image = {"role": "user", "content": "What is this?", "images": ["AAAA" * 10 * MB]}
    requests = {"chat": {"messages": [image], "stream": False}, "embed": {"input": "x" * 40 * MB}}
    for route, fields in requests.items():
        url = f"http://{address}/api/{route}"
        response = await yard.http.post(url, json={"model": "a", **fields})
        # The fake gives each input back in place of its vector, so that is how its answer ends.
        was_answered = response.status_code == 200 or "a vector for each input" in response.text
        assert was_answered or "not enough memory" in response.text


@pytest.mark.parametrize("files", [0, 20_000], ids=["pages", "files"])
async def test_a_hub_whose_pages_never_end_is_given_up(yard, monkeypatch, files):
    page = json.dumps([{"type": "file", "path": "a.gguf", "size": 1}] * files)

    async def answer(request):
        if "/tree/" not in request.path:
            return web.json_response({"sha": "a" * 40})
        return web.Response(text=page, headers={"Link": f'<{request.url}>; rel="next"'})

    monkeypatch.setenv("HF_ENDPOINT", await serving(yard, answer))
    assert "more files than" in await asyncio.to_thread(under_the_cap, "pull", "org/model")


async def test_a_hub_whose_list_never_ends_is_given_up(yard, monkeypatch):
    monkeypatch.setenv("HF_ENDPOINT", await endless(yard, "application/json", b" " * MB))
    assert "as a hub does" in await asyncio.to_thread(under_the_cap, "pull", "org/model")


async def endless(yard, kind, piece):
    """The address of a server whose every answer goes on for ever."""

    async def answer(request):
        await (response := web.StreamResponse(headers={"Content-Type": kind})).prepare(request)
        with suppress(ConnectionError):
            while True:
                await response.write(piece)
                await asyncio.sleep(0)
        return response

    return await serving(yard, answer)


async def serving(yard, answer):
    await (runner := web.ServerRunner(web.Server(answer), shutdown_timeout=0.1)).setup()
    yard.stack.push_async_callback(runner.cleanup)
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    return f"http://127.0.0.1:{runner.addresses[0][1]}"
