import base64

import openai
import pytest

from tests.support.yard import CHAT

FIRST_EIGHT = "chat/completions completions responses messages messages/count_tokens embeddings"
FIRST_EIGHT += " rerank reranking"
OTHERS = "/v1/audio/speech /v1/audio/voices /v1/images/generations /rerank /reranking /infill"
OTHERS += " /completion /sdapi/v1/txt2img /sdapi/v1/img2img"


async def test_each_json_route_reaches_the_engine_at_the_right_path(yard):
    await yard.start("a")
    routes = {f"/v1/{name}": f"/v1/{name}" for name in FIRST_EIGHT.split()}
    routes |= {f"/v/{name}": f"/{name}" for name in FIRST_EIGHT.split()}
    routes |= {path: path for path in OTHERS.split()} | {"/audioapi/v1/tasks/run": "/v1/tasks/run"}
    for ours, theirs in routes.items():
        assert (await yard.echo("a", path=f"{ours}?x=%2F"))["target"] == f"{theirs}?x=%2F"


async def test_get_routes_take_the_model_from_the_query(yard):
    await yard.start("a")
    for path in ("/v1/audio/voices", "/sdapi/v1/loras", "/props"):
        assert (await yard.http.get(f"{path}?model=a")).json()["target"] == f"{path}?model=a"
        assert (await yard.http.get(path)).status_code == 400


async def test_a_form_names_its_model_before_or_after_the_file_and_passes_through_a_swap(yard):
    await yard.start("a", "b")
    audio = ("file", ("model", b'name="model"\r\n\r\nz' + bytes(range(256)) * 1000))
    for path, model, order in ("/v1/audio/transcriptions", "a", 1), ("/v1/images/edits", "b", -1):
        request = yard.http.build_request(
            "POST", path, files=[("model", (None, model)), audio][::order]
        )
        sent = request.read()
        seen = (await yard.http.send(request)).json()
        assert (seen["engine"], seen["body"].encode("latin-1")) == (model, sent)


async def test_an_engines_own_error_passes_through(yard):
    await yard.start("a")
    response = await yard.ask("a", status=422)
    assert (response.status_code, response.json()["engine"]) == (422, "a")


async def test_bad_bodies_get_400_and_load_nothing(yard):
    await yard.start("a")
    cases = {
        b"": "not valid JSON",
        b'{"model": "a"': "not valid JSON",
        b'{"model": "a\xff"}': "not valid JSON",
        b'{"model": "a"} x': "not valid JSON",
        b"[1]": "must be a JSON object",
        b"{}": 'names no "model"',
        b'{"model": 5}': "must be a string",
        b'{"model": "a", "x": ' + b"[" * 100_000: "nested too deeply",
    }
    for body, message in cases.items():
        response = await yard.http.post(CHAT, content=body)
        assert response.status_code == 400
        assert message in response.json()["error"]["message"]
        assert set(response.json()["error"]) == {"message", "type", "param", "code"}
    form = {"Content-Type": "multipart/form-data; boundary=x"}
    for body in (b"nothing", b"--x\r\n\r\ncut short", b"--x--"):
        response = await yard.http.post("/v1/images/edits", content=body, headers=form)
        assert response.status_code == 400
    assert yard.starts() == []


async def test_a_body_saved_with_a_byte_order_mark_works(yard):
    await yard.start("a")
    response = await yard.http.post(CHAT, content='{"model": "a"}'.encode("utf-8-sig"))
    assert response.json()["body"] == '{"model": "a"}'


async def test_an_unknown_model_gets_404_with_the_nearest_names(yard):
    await yard.start("qwen-coder", "llama", models={"qwen-codex": yard.fake("x", unlisted=True)})
    response = await yard.ask("qwen-codr")
    assert response.status_code == 404
    assert response.json()["error"]["message"].endswith('did you mean "qwen-coder"?')
    assert len((await yard.ask("x" * 10**6)).text) < 1000


async def test_errors_on_the_messages_route_have_anthropics_shape(yard):
    await yard.start("a")
    body = (await yard.ask("nope", path="/v1/messages")).json()
    assert (body["type"], body["error"]["type"]) == ("error", "not_found_error")


@pytest.mark.parametrize("declared", [True, False])
async def test_a_body_past_the_limit_gets_413(yard, declared):
    await yard.start("a", maxBodySize="1KiB")

    async def pieces():
        yield b" " * 2000

    response = await yard.http.post(CHAT, content=b" " * 2000 if declared else pieces())
    assert response.status_code == 413
    await yard.echo("a")


async def test_a_client_that_stops_sending_gets_408(yard):
    await yard.start("a", clientStallTimeout="100ms")
    reader, writer = await yard.connect()
    writer.write(b"POST /v1/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{")
    assert b" 408 " in await reader.readline()


async def test_a_wrong_path_or_method_gets_an_error_object(yard):
    await yard.start("a")
    assert (await yard.http.get("/v2/nothing")).json()["error"]["code"] == "no_such_route"
    response = await yard.http.get(CHAT)
    assert (response.status_code, response.headers["Allow"]) == (405, "POST")


async def test_a_key_comes_as_bearer_header_or_basic_password(yard):
    await yard.start("a", apiKeys=["sécret", "other"])
    key = "sécret".encode()
    for headers in (
        {b"Authorization": b"Bearer " + key},
        {b"x-api-key": key, b"Authorization": b"Bearer wrong"},
        {b"Authorization": b"Basic " + base64.b64encode(b"anyone:" + key)},
    ):
        await yard.echo("a", headers=headers)
    for headers in ({}, {"x-api-key": "wrong"}, {b"Authorization": b"Basic \xff!"}):
        response = await yard.ask("a", headers=headers)
        assert response.status_code == 401
        assert response.headers["WWW-Authenticate"].startswith("Basic")
    for path in ("/health", "/wol-health"):
        assert (await yard.http.get(path)).text == "OK"
    assert (await yard.http.options(CHAT)).status_code == 204


async def test_other_sites_get_exactly_one_cors_header_and_only_if_allowed(yard):
    await yard.start("a")
    origin = {"Origin": "https://app.example"}
    asking = origin | {"Access-Control-Request-Headers": "x-custom"}
    preflight = await yard.http.options(CHAT, headers=asking)
    assert preflight.headers["Access-Control-Allow-Headers"] == "x-custom"
    responses = [
        preflight,
        await yard.ask("a", headers=origin),
        await yard.ask("?", headers=origin),
    ]
    for response in responses:
        assert response.headers.get_list("Access-Control-Allow-Origin") == ["*"]
    assert (
        "Access-Control-Allow-Origin"
        not in (await yard.http.get("/running", headers=origin)).headers
    )

    await yard.reload("a", corsOrigins=["https://app.example"])
    assert (await yard.ask("a", headers=origin)).headers["Access-Control-Allow-Origin"] == origin[
        "Origin"
    ]
    stranger = await yard.ask("a", headers={"Origin": "https://other.example"})
    assert (stranger.status_code, "Access-Control-Allow-Origin" in stranger.headers) == (403, False)


async def test_json_that_engines_in_python_take_is_passed_on(yard):
    await yard.start("a")
    body = '{"model": "a", "logit_bias": {"1": -Infinity}, "prompt": "cut \\ud83d"}'
    assert (await yard.http.post(CHAT, content=body)).json()["body"] == body


async def test_the_official_client_does_not_undo_an_unload_by_retrying(yard):
    await yard.start("a")
    async with openai.AsyncOpenAI(base_url=f"{yard.url}/v1", api_key="-") as client:
        asking = yard.spawn(
            client.chat.completions.create(model="a", messages=[], extra_body={"delay": 100})
        )
        await yard.event("request")
        await yard.http.get("/unload")
        with pytest.raises(openai.InternalServerError):
            await asking
    assert yard.starts() == ["a"]
