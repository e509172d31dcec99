"""The installed command behind real nginx: our recipe as it is shipped, and the stock settings."""

import asyncio
import shutil
import subprocess
from pathlib import Path

import aiohttp
import anthropic
import httpx
import openai
import psutil
import pytest
from playwright.async_api import expect

from tests.proxy.server.api.test_upstream import SOCKETS
from tests.support.browser import needs_chromium, row, turn_to, watched_page
from tests.support.real import llama, user
from tests.support.yard import CHAT, needs, until

pytestmark = [
    needs(shutil.which("nginx"), "install nginx"),
    pytest.mark.usefixtures("only_loopback"),  # So the recipe's own ports are free.
    pytest.mark.xdist_group("nginx"),
]
RECIPE = f"include {Path(__file__).parents[2] / 'docs/deploy/nginx.conf'};"
FRONT = "http://127.0.0.1:8000"


def stock(extra=""):
    return f"server {{ listen 8000; location / {{ proxy_pass http://127.0.0.1:8080; {extra} }} }}"


async def serve(yard, site, *plain, **settings):
    yard.write(*plain, **settings)
    await yard.launch("--config", yard.config_file, "--listen", "8080")
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    folders = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (main := yard.folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid pid; user root; events {} "
        f"http {{ access_log off; {folders} {site} }}"
    )
    nginx = subprocess.Popen(["nginx", "-e", "stderr", "-p", yard.folder, "-c", main])
    yard.stack.callback(nginx.wait)
    yard.stack.callback(nginx.kill)
    await until(lambda: psutil.Process(nginx.pid).net_connections("tcp"))
    client = httpx.AsyncClient(base_url=FRONT, timeout=30, trust_env=False)
    return await yard.stack.enter_async_context(client)


@pytest.mark.parametrize("prefix", ["", "/llm"])
async def test_the_recipe_passes_streams_large_bodies_and_redirects(yard, prefix):
    front, latch = await serve(yard, RECIPE, "org/a"), yard.latch()
    body = {"model": "org/a", "stream": True, "pause_until": latch.path, "x": "x" * 3_000_000}
    async with front.stream("POST", prefix + CHAT, json=body) as response:
        lines = response.aiter_lines()
        assert (await anext(lines)).startswith("data: ")
        latch.open()
        assert "data: [DONE]" in [line async for line in lines]
    for path, end in ("", "/ui"), ("/", "/ui"), ("/upstream/org/a", "/upstream/org/a/"):
        response = await front.get(prefix + path, follow_redirects=True)
        assert response.status_code == 200
        assert str(response.url).rstrip("/") == (FRONT + prefix + end).rstrip("/")


async def test_the_recipe_passes_websockets(yard):
    await serve(yard, RECIPE, models={"a": SOCKETS})
    async with (
        aiohttp.ClientSession() as session,
        session.ws_connect(f"{FRONT}/llm/upstream/a/ws") as socket,
    ):
        assert (await socket.receive_json())["target"] == "/ws"
        await socket.send_str("hello")
        assert await socket.receive_str() == "hello"


@needs_chromium
@pytest.mark.parametrize(
    ("site", "home", "settings"),
    [
        (stock(), "http://box.lan:8000/", {}),
        (stock(), "http://llm.test:8000/", {"allowedHosts": ["llm.test"]}),
        (RECIPE, "http://box.lan:8000/", {}),
        (RECIPE, "http://box.lan:8000/llm/", {}),
    ],
    ids=["stock", "stock with a public name", "recipe", "prefix"],
)
async def test_the_dashboard_works(yard, site, home, settings):
    await serve(yard, site, "a", **settings)
    async with watched_page(home) as page:
        await page.goto(home)
        await expect(page.locator("#addresses code")).to_have_text([f"{home}v1", home[:-1]])
        await turn_to(page, "Models")
        await page.get_by_role("button", name="Load a", exact=True).click()
        await expect(row(page, "a")).to_contain_text("ready")
        await turn_to(page, "Logs")
        await expect(page.locator("#log")).to_contain_text("swap to a")
        await page.go_back()
        await page.get_by_role("button", name="Unload a", exact=True).click()
        await expect(row(page, "a")).to_contain_text("stopped")


@needs_chromium
async def test_the_dashboard_under_a_name_that_is_not_allowed_says_what_to_set(yard):
    await serve(yard, stock(), "a")
    async with watched_page("http://llm.test:8000/") as page:
        await page.goto("http://llm.test:8000/")
        await expect(page.locator("body")).to_contain_text("allowedHosts")
        await expect(page.get_by_label("key")).to_be_hidden()


@needs(shutil.which("node"), "install Node.js")
async def test_real_clients_get_whole_answers_after_a_wait_beyond_the_time_out(yard, weights):
    settings = {"models": {"real": llama(weights)}, "heartbeat": "200ms"}
    front = await serve(yard, stock("proxy_read_timeout 2s;"), "busy", **settings)
    ask = {"model": "real", "messages": user("Count from one to twenty."), "max_tokens": 8}
    client = {"api_key": "none", "max_retries": 0}

    async def chat():
        async with openai.AsyncOpenAI(base_url=f"{FRONT}/v1", **client) as api:
            chunks = await api.chat.completions.create(stream=True, temperature=0, **ask)
            return "".join([chunk.choices[0].delta.content or "" async for chunk in chunks])

    async def responses():
        async with openai.AsyncOpenAI(base_url=f"{FRONT}/v1", **client) as api:
            events = await api.responses.create(
                model="real", input=ask["messages"], max_output_tokens=8, stream=True
            )
            return [event async for event in events][-1].response.output_text

    async def messages():
        async with (
            anthropic.AsyncAnthropic(base_url=FRONT, **client) as api,
            api.messages.stream(**ask) as stream,
        ):
            return await stream.get_final_text()

    async def node():
        command = ["node", Path(__file__).with_name("fetch.mjs"), FRONT + CHAT, "real"]
        return await asyncio.to_thread(subprocess.check_output, command, text=True)

    async def all_wait():
        return await yard.metric("queue_depth") == 4

    _, latch = await yard.occupy("busy")
    answers = yard.spawn(asyncio.gather(chat(), responses(), messages(), node()))
    await until(all_wait)
    assert (await front.post(CHAT, json=ask)).status_code == 504, "nginx has no time-out"
    latch.open()
    assert all(text.strip() for text in await answers)
    assert await yard.metric("requests_total", model="real", status="200") == 4
