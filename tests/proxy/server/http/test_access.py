"""Every route, for every kind of caller."""

import itertools
import json
import re

import httpx
import pytest

from proxy.server.api.openai.inference import GET_ROUTES, POST_ROUTES
from proxy.server.api.routes import ROUTES
from tests.support.jobs import ended, line, strict_client, submit

PUBLIC = ["GET /health", "HEAD /health", "GET /wol-health", "GET /", "GET /ui", "GET /ui/{file}"]
PUBLIC += ["GET /v1/health"]
INFERENCE = [
    *(f"POST {path}" for path in POST_ROUTES),
    *(f"GET {path}" for path in (*GET_ROUTES, "/v1/models", "/models", "/v1/models/{model}")),
    "POST /upstream/a/v1/chat/completions",
    "GET /upstream/a/props",
]
ANY_KEY = """
    GET /api/version, POST /v1/files, GET /v1/files, GET /v1/files/{id}, DELETE /v1/files/{id},
    GET /v1/files/{id}/content, POST /v1/batches, GET /v1/batches, GET /v1/batches/{id},
    POST /v1/batches/{id}/cancel"""
ADMIN = """
    GET /metrics, GET /running, POST /api/models/load/{model}, POST /api/models/unload,
    POST /api/models/unload/{model}, GET /unload, POST /api/reload, GET /api/profiles,
    PUT /api/profiles/active, GET /logs, GET /logs/stream, GET /logs/stream/{source},
    GET /api/state, GET /api/timeline, GET /api/events, GET /api/activity, GET /api/activity/{id},
    GET /api/state/events, GET /api/events/logs, GET /api/performance, GET /api/metrics/activity,
    GET /api/metrics/stats, GET /api/captures/{id}, POST /api/inflight/{id}/cancel,
    POST /models/load, POST /models/unload, POST /api/rescan, GET /api/catalog, POST /api/pull,
    GET /api/catalog/{model}, DELETE /api/catalog/{model}, GET /api/hub/search,
    POST /api/requests/{id}/cancel, * /comfyui, * /comfyui/{path}, * /upstream/{path},
    POST /upstream/a/sleep, POST /upstream/a/props, GET /upstream/a/v1/chat/completions,
    POST /upstream/a/v1/chat/completions/%2E%2E/%2E%2E/%2E%2E/sleep"""
ANY_KEY, ADMIN = (re.split(r",\s+", text.strip()) for text in (ANY_KEY, ADMIN))
HEADS = {f"HEAD {route.path}" for route in ROUTES if route.method == "HEAD"}
KEYS = ["admin", {"key": "scoped", "name": "app", "models": ["a", "p/m"]}]
BROWSER = {"User-Agent": "Mozilla/5.0 (KHTML, like Gecko)", "Accept-Language": "en"}


async def refusal(yard, route, headers):
    """401, 403, or None for a request that got to its handler."""
    method, path = route.replace("* ", "GET ").split()
    url = re.sub(r"\{\w+\}", "a", path)
    body = {"model": "a"} if method in ("POST", "PUT") else None
    async with yard.http.stream(
        method, url, params={"model": "a"}, json=body, headers=headers
    ) as response:
        assert response.status_code < 500, route
        return response.status_code if response.status_code in (401, 403) else None


def test_the_tables_hold_every_route():
    assert {f"{route.method} {route.path}".replace("HEAD", "GET") for route in ROUTES} <= {
        *PUBLIC,
        *INFERENCE,
        *ANY_KEY,
        *ADMIN,
    }


@pytest.mark.parametrize(
    ("routes", "expected"),
    [
        (PUBLIC, [None, None, None]),
        (INFERENCE + ANY_KEY, [401, None, None]),
        (ADMIN, [401, 403, None]),
    ],
    ids=["public", "any key", "admin"],
)
async def test_each_route_with_no_key_a_scoped_key_and_an_admin_key(yard, routes, expected):
    await yard.start("a", "comfyui_auto", apiKeys=KEYS)
    for route in routes:
        callers = [{}, {"x-api-key": "scoped"}, {"x-api-key": "admin"}]
        if route.startswith("GET") and route.replace("GET", "HEAD") in HEADS:
            head = route.replace("GET", "HEAD")
            assert [await refusal(yard, head, headers) for headers in callers] == expected, head
        assert [await refusal(yard, route, headers) for headers in callers] == expected, route


@pytest.mark.parametrize("keys", [[], ["admin"]])
async def test_another_sites_page_reaches_only_the_inference_routes(yard, keys):
    await yard.start("a", apiKeys=keys)
    yard.http.headers["x-api-key"] = "admin"
    for headers in [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Referer": "http://127.0.0.1:1/page"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        BROWSER | {"Accept": "image/*"},
        BROWSER | {"Accept": "text/html", "Accept-Language": "*"},
        {"Origin": "http://box:81", "X-Swapyard-Dashboard": "1"},
    ]:
        for route in ANY_KEY + ADMIN:
            assert await refusal(yard, route, headers) == 403, (route, headers)
        assert await refusal(yard, "POST /v1/completions", headers) is None
    navigation = BROWSER | {"Accept": "text/html", "Upgrade-Insecure-Requests": "1"}
    assert [await refusal(yard, f"GET {path}", navigation) for path in ("/unload", "/logs")] == [
        403,
        None,
    ]
    for own in ({"Origin": yard.url}, {"Referer": f"{yard.url}/ui"}, {"Sec-Fetch-Site": "none"}):
        assert await refusal(yard, "GET /unload", BROWSER | own) is None


async def test_a_site_that_points_its_name_at_us_is_refused_unless_allowed(yard):
    await yard.start("a", allowedHosts=["*.mine.example"])
    for host, expected in [
        ("other.example:80", 403),
        ("llm.mine.example", None),
        ("box", None),
        ("box.lan", None),
        ("[::1]:80", None),
    ]:
        assert await refusal(yard, "GET /logs", {"Host": host}) == expected, host


async def test_a_scoped_key_reaches_no_other_model_by_any_name(yard):
    await yard.start(
        models={"a": yard.fake("a", aliases=["mine"]), "b": yard.fake("b", aliases=["a2"])},
        apiKeys=KEYS,
        peers={"p": {"proxy": f"http://127.0.0.1:{await yard.peer()}", "models": ["m", "other"]}},
        selectors={
            "pinned": {"strategy": "pin", "targets": ["b", "a"]},
            "either": {"strategy": "warm", "targets": ["b", "a"]},
            "sized": {"strategy": "fit", "targets": [{"model": "b", "inputs": [1, 9]}]},
        },
        profiles={"work": {"pins": {"coder": "b", "helper": "a"}}},
    )
    await yard.http.put(
        "/api/profiles/active", json={"name": "work"}, headers={"x-api-key": "admin"}
    )
    yard.http.headers["x-api-key"] = "scoped"
    for name in ("b", "a2", "pinned", "sized", "coder", "p/other", "other"):
        for path in ("/v1/embeddings", f"/upstream/{name}/v1/completions"):
            assert (await yard.ask(name, path=path, input=["x"])).status_code == 403, name
        assert (await yard.http.get(f"/v1/models/{name}")).status_code == 404
    async with strict_client(yard, "scoped") as client:
        assert [model.id async for model in client.models.list()] == [
            "a",
            "either",
            "helper",
            "p/m",
        ]
        job = await ended(client, await submit(client, [line(0, "a"), line(1, "a2")]))
    assert [(error.line, error.code) for error in job.errors.data] == [(2, "model_not_allowed")]
    assert '"a2"' not in (await yard.ask("a22")).json()["error"]["message"]
    assert {(await yard.echo(name))["engine"] for name in ("mine", "either", "helper")} == {"a"}

    smuggled = await yard.echo("other", path="/upstream/p/m/v1/completions")
    twice = await yard.http.post("/v1/completions", content='{"model": "other", "model": "m"}')
    assert (smuggled["body"], twice.json()["body"]) == ('{"model":"m"}', '{ "model": "m"}')
    assert "b" not in yard.starts()


async def test_a_key_has_its_priority_its_cap_and_its_own_usage(yard):
    keys = ["admin", {"key": "k", "name": "app", "priority": 5, "maxInFlight": 1}]
    await yard.start("a", "b", "c", apiKeys=keys)
    yard.http.headers["x-api-key"] = "admin"
    _, latch = await yard.occupy("a")
    ordinary = yard.begin("b")
    await yard.waiting(1)
    yard.begin("c", headers={"x-api-key": "k"})
    await yard.waiting(2)
    assert (await yard.ask("a", headers={"x-api-key": "k"})).status_code == 429
    latch.open()
    await ordinary
    assert yard.starts() == ["a", "c", "b"]
    assert await yard.metric("key_tokens_total", key="app", kind="prompt") == 7
    assert await yard.metric("key_requests_total", key="key-1") == 2
    assert '"admin"' not in json.dumps((await yard.http.get("/api/activity")).json())


async def test_nothing_that_a_page_can_set_switches_the_check_of_the_host_off(yard):
    await yard.start("a")
    disguise = {"User-Agent": "x", "Accept-Language": "*", "X-Forwarded-For": "127.0.0.9"}
    disguise |= {"X-Forwarded-Host": "localhost", "X-Swapyard-Dashboard": "1"}
    for route in ANY_KEY + ADMIN:
        assert await refusal(yard, route, disguise | {"Host": "other.example"}) == 403, route
    forged = {"Origin": "http://other.example", "X-Forwarded-Host": "other.example"}
    assert await refusal(yard, "POST /api/models/unload", forged) == 403


async def test_a_site_outside_cors_origins_causes_no_swap_even_without_an_origin(yard):
    await yard.start("a", corsOrigins=["https://app.example"])
    for headers in [
        {"Sec-Fetch-Site": "cross-site"},
        {"Referer": "http://app.example.other.example/"},
        BROWSER,
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Host": "other.example", "User-Agent": "x", "Accept-Language": "*"},
    ]:
        for route in ("GET /props", "GET /upstream/a/props", "POST /v1/completions"):
            assert await refusal(yard, route, headers) == 403, (route, headers)
    assert yard.starts() == []
    for headers in ({}, {"Sec-Fetch-Site": "cross-site", "Referer": "https://app.example/"}):
        assert await refusal(yard, "GET /props", headers) is None


async def test_a_preflight_allows_only_valid_header_names(yard):
    await yard.start("a")
    asked = {"Origin": "https://x.example", "Access-Control-Request-Headers": "a-b, <c>, d e,,f"}
    response = await yard.http.options("/v1/completions", headers=asked)
    assert response.headers["Access-Control-Allow-Headers"] == "a-b, f"


@pytest.mark.parametrize(
    "now", [[], [{"key": "gone", "models": ["b"]}]], ids=["removed", "narrowed"]
)
async def test_a_revoked_key_loses_its_open_streams_and_no_other_does(yard, now):
    await yard.start("a", apiKeys=["kept", "gone"])
    yard.http.headers["x-api-key"], latch, streams = "kept", yard.latch(), {}
    chat = {"model": "a", "stream": True, "pause_until": latch.path}
    routes = "GET /logs/stream", "GET /api/events", "POST /v1/completions", "POST /upstream/a/x"
    for key, route in itertools.product(["kept", "gone"], routes):
        body = chat if "POST" in route else None
        opening = yard.http.stream(*route.split(), json=body, headers={"x-api-key": key})
        streams[key, route] = yard.spawn((await yard.stack.enter_async_context(opening)).aread())
    await yard.reload("a", apiKeys=["kept", *now])
    for route in routes:
        with pytest.raises(httpx.RemoteProtocolError):
            await streams["gone", route]
    assert not any(streams["kept", route].done() for route in routes)


async def test_a_key_that_is_removed_while_its_body_is_on_the_way_is_refused(yard):
    await yard.start("a", apiKeys=["kept", "gone"])
    yard.http.headers["x-api-key"] = "kept"
    reader, writer = await yard.connect()
    writer.write(b"POST /v1/completions HTTP/1.1\r\nHost: x\r\nx-api-key: gone\r\n")
    writer.write(b"Expect: 100-continue\r\nContent-Length: 14\r\n\r\n")
    await reader.readuntil(b"\r\n\r\n")
    await yard.reload("a", apiKeys=["kept"])
    writer.write(b'{"model": "a"}')
    assert b" 401 " in await reader.readline()
