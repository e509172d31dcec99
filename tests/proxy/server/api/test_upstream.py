import sys

import aiohttp
import pytest

from proxy.config.writing import quoted
from tests.support.yard import FAKE_ENGINE, until

SOCKETS = {"cmd": f"{quoted(sys.executable, FAKE_ENGINE.with_name('socket_engine.py'))} ${{PORT}}"}


@pytest.fixture
async def session():
    async with aiohttp.ClientSession() as session:
        yield session


async def test_any_path_and_method_pass_through_untouched(yard):
    filtered = yard.fake("long", useModelName="other", filters={"setParams": {"x": 1}})
    await yard.start(models={"org": yard.fake("short"), "org/name": filtered})
    seen = (
        await yard.http.put("/upstream/org/name/a%2Fb/c?q=%20", content=b'{"model":"m"}')
    ).json()
    assert (seen["engine"], seen["method"]) == ("long", "PUT")
    assert (seen["target"], seen["body"]) == ("/a%2Fb/c?q=%20", '{"model":"m"}')
    assert seen["headers"]["host"] == yard.url.removeprefix("http://")
    assert (await yard.http.get("/upstream/org/other")).json()["engine"] == "short"
    head = await yard.http.head("/upstream/org/")
    assert (head.status_code, head.content, int(head.headers["Content-Length"]) > 0) == (
        200,
        b"",
        True,
    )
    assert (await yard.http.get("/upstream/nothing/")).status_code == 404


async def test_a_bare_name_redirects_to_its_folder(yard):
    await yard.start("org/a", "comfyui_auto")
    for method, path, status, location in [
        ("GET", "/upstream/org/a?x=1", 301, "/upstream/org/a/?x=1"),
        ("POST", "/upstream/org/a", 308, "/upstream/org/a/"),
        ("GET", "/comfyui", 301, "/comfyui/"),
        ("GET", "/", 302, "/ui"),
    ]:
        response = await yard.http.request(method, path)
        assert (response.status_code, response.headers["Location"]) == (status, location)
    assert yard.starts() == []


async def test_an_ignored_path_gets_409_rather_than_a_load(yard):
    await yard.start("a")
    assert (await yard.http.get("/upstream/a/app.js")).status_code == 409
    await yard.reload("a", upstream={"ignorePaths": ["^/slots$"]})
    assert (await yard.http.get("/upstream/a/slots")).status_code == 409
    assert (await yard.http.get("/upstream/a/app.js")).status_code == 200
    assert (await yard.http.get("/upstream/a/slots")).status_code == 200


async def test_scraping_neither_loads_a_model_nor_keeps_it_alive(yard):
    await yard.start(models={"a": yard.fake("a", ttl="500ms")})

    async def scrape_is_refused():
        return (await yard.http.get("/upstream/a/metrics")).status_code == 409

    assert await scrape_is_refused()
    await yard.echo("a")
    assert not await scrape_is_refused()
    await until(scrape_is_refused)
    assert yard.starts() == ["a"]


async def test_a_websocket_passes_through_a_swap_and_holds_its_model(yard, session):
    await yard.start("a", models={"ws": SOCKETS})
    await yard.echo("a")
    url = f"{yard.url}/upstream/ws/live?x=1"
    async with session.ws_connect(url, protocols=["other", "chosen"], max_msg_size=0) as socket:
        assert (socket.protocol, (await socket.receive_json())["target"]) == ("chosen", "/live?x=1")
        assert await yard.running() == {"ws": "ready"}
        back = yard.begin("a")
        await yard.waiting(1)
        await socket.send_str("é")
        assert await socket.receive_str() == "é"
        await socket.send_bytes(b"\0" * 5_000_000)
        assert len(await socket.receive_bytes()) == 5_000_000
        await socket.send_str("bye")
        closing = await socket.receive()
        assert (closing.data, closing.extra) == (4000, "as asked")
    assert (await back).status_code == 200


async def test_an_engines_refusal_of_a_websocket_is_passed_on(yard, session):
    await yard.start(models={"ws": SOCKETS})
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        await session.ws_connect(f"{yard.url}/upstream/ws/refuse")
    assert await yard.metric("in_flight") == 0


@pytest.mark.parametrize(
    ("name", "base", "settings"),
    [
        ("ws", "/upstream/ws", {"compat": {"ignoreWebsockets": True}}),
        ("comfyui_auto", "/comfyui", {}),
    ],
)
async def test_an_ignored_websocket_neither_loads_nor_holds(yard, session, name, base, settings):
    await yard.start("a", models={name: SOCKETS | settings})
    with pytest.raises(aiohttp.WSServerHandshakeError, match="409"):
        await session.ws_connect(f"{yard.url}{base}/ws")
    await yard.http.get(f"{base}/")
    async with session.ws_connect(f"{yard.url}{base}/ws") as socket:
        await socket.receive_json()
        await yard.echo("a")
        assert (await socket.receive()).type is aiohttp.WSMsgType.CLOSE


async def test_only_comfyuis_front_page_loads_it(yard):
    await yard.start("comfyui_auto")
    assert (await yard.http.get("/comfyui/api/queue")).status_code == 409
    assert (await yard.http.get("/comfyui/")).json()["target"] == "/"
    assert (await yard.http.get("/comfyui/api/a%2Fb")).json()["target"] == "/api/a%2Fb"


async def test_a_websocket_reaches_a_peer_with_the_peers_key(yard, session):
    port = await yard.peer(script=SOCKETS["cmd"])
    peers = {"p": {"proxy": f"http://127.0.0.1:{port}", "models": ["m"], "apiKey": "theirs"}}
    await yard.start(peers=peers, apiKeys=["ours"])
    async with session.ws_connect(
        f"{yard.url}/upstream/p/m/ws", headers={"x-api-key": "ours"}
    ) as ws:
        assert (await ws.receive_json())["headers"]["x-api-key"] == "theirs"


async def test_an_engines_redirect_to_its_own_path_stays_under_its_name(yard):
    await yard.start("a")
    for target, expected in [("/docs", "/llm/upstream/a/docs"), ("//x/y", "//x/y"), ("y", "y")]:
        raw = [f"HTTP/1.1 302 Found\r\nLocation: {target}\r\nContent-Length: 0\r\n\r\n"]
        prefix = {"X-Forwarded-Prefix": "/llm"}
        response = await yard.ask("a", path="/upstream/a/x", headers=prefix, raw=raw)
        assert response.headers["Location"] == expected
