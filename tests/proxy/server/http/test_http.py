import gzip
import json
import sys

import anthropic
import brotli
import pytest

from tests.support.yard import CHAT, not_under_wine

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd


async def test_head_works_wherever_get_is_harmless(yard):
    await yard.start("a")
    for path in ("/", "/ui", "/v1/models", "/metrics", "/running", "/logs/stream", "/api/events"):
        head = await yard.http.head(path)
        async with yard.http.stream("GET", path) as get:
            assert (head.status_code, head.content) == (get.status_code, b""), path
            assert head.headers.get("Content-Type") == get.headers.get("Content-Type"), path
    for path in ("/unload", "/props?model=a"):
        assert (await yard.http.head(path)).status_code == 405
    assert yard.starts() == []


@pytest.mark.parametrize(("name", "codec"), [("gzip", gzip), ("br", brotli), ("zstd", zstd)])
async def test_a_compressed_body_is_taken_up_to_its_limit(yard, name, codec):
    await yard.start("a", maxBodySize=1000)

    async def post(content):
        return await yard.http.post(CHAT, content=content, headers={"Content-Encoding": name})

    assert (await post(codec.compress(b'{"model": "a"}'))).json()["body"] == '{"model": "a"}'
    assert (await post(codec.compress(bytes(10**7)))).json()["error"]["code"] == "body_too_large"
    assert (await post(b"not what it is said to be")).json()["error"]["message"]


@pytest.mark.parametrize(
    ("head", "status"),
    [
        (b"POST /v1/completions HTTP/1.1\r\nContent-Encoding: compress", b"415"),
        (b"POST /v1/completions HTTP/1.1\r\nContent-Length: many", b"400"),
        (b"GET /health HTTP/1.1\r\nX: " + b"y" * 9000, b"400"),
        (b"NONSENSE", b"400"),
    ],
    ids=["encoding", "length", "long header", "no HTTP"],
)
async def test_a_refusal_of_the_http_itself_has_the_error_shape(yard, head, status):
    await yard.start("a")
    reader, writer = await yard.connect()
    writer.write(head + b"\r\nHost: localhost\r\nConnection: close\r\n\r\n")
    answer_head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    assert answer_head.split()[1] == status
    assert json.loads(body)["error"].keys() == {"message", "type", "param", "code"}


async def test_a_redirect_stays_under_the_prefix_and_on_this_site(yard):
    await yard.start("a")
    for prefix, path, location in [
        ("/llm/", "/", "/llm/ui"),
        ("/llm", "/ui/models", "/llm/ui"),
        ("/llm", "/upstream/a?x=1", "/llm/upstream/a/?x=1"),
        ("//other.example", "/", "/ui"),
        ("https://other.example", "/", "/ui"),
    ]:
        response = await yard.http.get(path, headers={"X-Forwarded-Prefix": prefix})
        assert response.headers["Location"] == location


@not_under_wine
async def test_anthropics_client_lists_the_models(yard):
    await yard.start("b", models={"a": yard.fake("a", name="The first")})
    async with anthropic.AsyncAnthropic(base_url=yard.url, api_key="-") as client:
        models = [model async for model in client.models.list()]
        assert [(m.type, m.display_name) for m in models] == [
            ("model", "The first"),
            ("model", "b"),
        ]
        assert models[0].created_at.year > 2000
        with pytest.raises(anthropic.NotFoundError) as raised:
            await client.models.retrieve("c")
    assert raised.value.body["type"] == "error"
