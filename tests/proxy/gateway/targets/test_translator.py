"""When swapyard steps in between an agent and its engine, and when it does not."""

import json
from contextlib import suppress

import anthropic
import httpx
import pytest

from tests.support import agents, jobs
from tests.support.agents import (
    MESSAGES,
    RESPONSES,
    SCHEMA,
    Choosy,
    answer_to,
    events_in,
    like_claude_code,
    like_codex,
)
from tests.support.real import user
from tests.support.scripted import delta, events
from tests.support.yard import CHAT, not_under_wine, until

EVERY_ROUTE = CHAT, MESSAGES, RESPONSES
LATE = [*user("Hi"), {"role": "system", "content": "Hurry."}]
SHAPES = [(MESSAGES, like_claude_code), (RESPONSES, like_codex)]
PLAIN = {
    CHAT: {"messages": user("Hi")},
    MESSAGES: {"messages": user("Hi")},
    RESPONSES: {"input": "Hi"},
}


@pytest.fixture(params=["model", "peer"])
def start(yard, request):
    """Serves an engine as "m"."""

    async def start(engine, others=None, **settings):
        await engine.start(yard.stack)
        if request.param == "model":
            config = {"models": {"m": {"proxy": engine.url, **settings}}}
        else:
            config = {"peers": {"p": {"proxy": engine.url, "models": ["m"], **settings}}}
        engine.config = config | (others or {})
        await yard.start("other", **engine.config)
        return engine

    return start


async def changes(yard):
    return [entry["changes"] for entry in (await yard.http.get("/api/activity")).json()["data"]][
        ::-1
    ]


def error_at_the_end(text):
    last = events_in(text)[-1]
    return last.get("response", last)["error"]


async def streamed(yard, path, body):
    text = b""
    async with yard.http.stream("POST", path, json=body) as response:
        with suppress(httpx.RemoteProtocolError):
            async for piece in response.aiter_bytes():
                text += piece
    return text


def two_calls_and_then_text(name):
    calls = [(name, {"command": "ls"}), (name, {"command": "pwd é"})]
    return lambda body: (
        answer_to(body, "Done.")
        if body["messages"][-1]["role"] == "tool"
        else answer_to(body, "I will.", "Hm.", calls, "tool_calls")
    )


@not_under_wine
@pytest.mark.parametrize("streams", [True, False])
async def test_anthropics_client_completes_a_round_with_tools(yard, start, streams):
    engine = await start(Choosy())
    engine.reply = two_calls_and_then_text("shell")
    client = anthropic.AsyncAnthropic(
        base_url=yard.url, api_key="k", _strict_response_validation=True
    )

    async def ask(messages):
        tools = [{"name": "shell", "input_schema": SCHEMA}]
        request = {"model": "m", "max_tokens": 99, "messages": messages, "tools": tools}
        if not streams:
            return await client.messages.create(**request)
        async with client.messages.stream(**request) as stream:
            return await stream.get_final_message()

    async with client:
        first = await ask(user("Look."))
        thinking, text, *calls = first.content
        assert (thinking.thinking, text.text, first.stop_reason) == ("Hm.", "I will.", "tool_use")
        assert [call.input["command"] for call in calls] == ["ls", "pwd é"]
        assert (first.usage.input_tokens, first.usage.cache_read_input_tokens) == (30, 20)
        results = [{"type": "tool_result", "tool_use_id": c.id, "content": "ok"} for c in calls]
        said = {"role": "assistant", "content": first.content}
        second = await ask([*user("Look."), said, *user(results)])
    assert (second.content[0].text, second.stop_reason) == ("Done.", "end_turn")
    _, asking, *answers = engine.got[-1]["messages"]
    assert (asking["content"], asking["reasoning_content"]) == ("I will.", "Hm.")
    assert [answer["tool_call_id"] for answer in answers] == ["id0", "id1"]
    assert await yard.metric("tokens_total", kind="prompt") == 100


@pytest.mark.parametrize("streams", [True, False])
async def test_openais_client_completes_a_round_with_tools(yard, start, streams):
    engine = await start(Choosy())
    engine.reply = two_calls_and_then_text("helpers__spawn")
    client = jobs.strict_client(yard)

    async def ask(items):
        request = {"model": "m", "input": items, "tools": like_codex()["tools"]}
        if not streams:
            return await client.responses.create(**request)
        async with client.responses.stream(**request) as stream:
            return await stream.get_final_response()

    async with client:
        first = await ask(user("Look."))
        reasoning, _, *calls = first.output
        assert (reasoning.content[0].text, first.output_text) == ("Hm.", "I will.")
        assert [(call.namespace, call.name) for call in calls] == [("helpers", "spawn")] * 2
        assert first.usage.input_tokens_details.cached_tokens == 20
        outputs = [
            {"type": "function_call_output", "call_id": c.call_id, "output": "ok"} for c in calls
        ]
        second = await ask([*user("Look."), *first.output, *outputs])
    assert second.output_text == "Done."
    _, asking, *answers = engine.got[-1]["messages"]
    assert [call["function"]["name"] for call in asking["tool_calls"]] == ["helpers__spawn"] * 2
    assert [answer["tool_call_id"] for answer in answers] == ["id0", "id1"]
    assert await yard.metric("tokens_total", kind="cached") == 40
    assert yard.log.count("'web_search' is left out") == 1


@pytest.mark.parametrize(("path", "shape"), SHAPES)
async def test_a_missing_route_is_learnt_once_and_outlasts_a_swap_and_a_reload(
    yard, start, path, shape
):
    engine = await start(Choosy())
    for turn in range(2):
        assert (await yard.http.post(f"{path}?beta=true", json=shape(turn))).status_code == 200
        await yard.echo("other")
        await yard.reload("other", "new", **engine.config)
    assert engine.paths == [path, CHAT, CHAT]
    assert engine.requests[-1].query_string == ""
    assert (await changes(yard))[0].startswith(f"{path[4:].title()} as chat, one system message")


async def test_what_was_learnt_goes_when_the_model_changes(yard):
    engine = await Choosy().start(yard.stack)
    await yard.start(models={"m": {"proxy": engine.url}})
    await yard.ask("m", path=MESSAGES, **PLAIN[MESSAGES])
    engine.routes = EVERY_ROUTE
    await yard.reload(models={"m": {"proxy": engine.url, "useModelName": "newer"}})
    assert await yard.echo("m", path=MESSAGES, **PLAIN[MESSAGES]) == {"native": True}


@pytest.mark.parametrize(("path", "shape"), SHAPES)
async def test_a_request_that_works_passes_byte_for_byte(yard, start, path, shape):
    engine = await start(Choosy(*EVERY_ROUTE))
    body = json.dumps(shape(1), indent=1).encode()
    assert (await yard.http.post(path, content=body)).json() == {"native": True}
    assert (engine.bodies, await changes(yard)) == ([body], [""])


async def test_a_strict_template_is_learnt_once_for_every_api(yard, start):
    engine = await start(Choosy(*EVERY_ROUTE, is_strict=True))
    await yard.echo("m", messages=LATE, seed=1.10)
    for path, shape in SHAPES:
        assert (await yard.http.post(path, json=shape(1))).status_code == 200
    assert engine.paths == [CHAT] * 4
    assert engine.got[1] == {"model": "m", "messages": [*user("Hi"), *user("Hurry.")], "seed": 1.1}
    for path, fields in PLAIN.items():
        body = json.dumps({"model": "m", **fields}, indent=1).encode()
        await yard.http.post(path, content=body)
        assert (engine.paths[-1], engine.bodies[-1]) == (path, body)
    assert [bool(change) for change in await changes(yard)] == [True] * 3 + [False] * 3
    assert "answered" not in yard.log


async def test_ollamas_api_gets_past_a_strict_template_too(yard, start):
    await start(Choosy(is_strict=True), {"ollama": "127.0.0.1:0"})
    chat = {"model": "m", "messages": LATE, "stream": False}
    response = await yard.http.post(f"{yard.app.ollama_url}/api/chat", json=chat)
    assert response.json()["message"]["content"] == "Hi"


async def test_a_template_with_several_rules_is_satisfied_step_by_step(yard, start):
    def reply(body):
        roles = [message["role"] for message in body["messages"]]
        if "system" in roles:
            return 400, {"message": "System role not supported"}
        if roles != ["user"]:
            return 400, {"message": "Conversation roles must alternate user/assistant"}
        return answer_to(body, "Hi")

    engine = await start(Choosy())
    engine.reply = reply
    for _ in range(2):
        await yard.echo("m", messages=LATE[::-1])
    assert (len(engine.got), engine.got[-1]["messages"]) == (4, user("Hurry.\n\nHi"))


async def test_nothing_is_learnt_from_a_change_that_did_not_help(yard, start):
    engine = await start(Choosy())
    engine.reply = lambda _: (500, agents.LATE_SYSTEM)
    response = await yard.ask("m", messages=LATE)
    assert (response.status_code, "must be at the beginning" in response.text) == (400, True)
    engine.reply = engine.usual
    await yard.echo("m", messages=LATE)
    assert engine.got[-1]["messages"] == LATE


@pytest.mark.parametrize("streams", [True, False])
async def test_llama_cpp_gets_as_a_chat_what_it_would_overlook(yard, start, streams):
    engine = Choosy(*EVERY_ROUTE)
    engine.server = "llama.cpp"
    await start(engine)
    for _ in range(2):
        response = await yard.http.post(RESPONSES, json=like_codex() | {"stream": streams})
        assert ("native" in response.text, len(engine.got[-1]["tools"])) == (False, 4)
    assert [path for path in engine.paths if path in EVERY_ROUTE][-2:] == [CHAT, CHAT]
    basic = like_codex() | {"tools": like_codex()["tools"][:1]}
    assert (await yard.http.post(RESPONSES, json=basic)).json() == {"native": True}
    shaped = {"output_config": {"format": {"type": "json_schema", "schema": SCHEMA}}}
    await yard.echo("m", path=MESSAGES, **PLAIN[MESSAGES], **shaped)
    assert engine.got[-1]["response_format"]["json_schema"]["schema"] == SCHEMA


async def test_always_translates_and_mends_without_being_refused(yard, start):
    engine = await start(Choosy(*EVERY_ROUTE), translate="always")
    for path, fields in PLAIN.items():
        await yard.echo("m", path=path, **fields)
    await yard.echo("m", messages=LATE)
    assert (engine.paths, engine.got[-1]["messages"][1]["role"]) == ([CHAT] * 4, "user")


async def test_never_passes_requests_and_errors_as_they_are(yard, start):
    engine = await start(Choosy(is_strict=True), translate="never")
    assert (await yard.ask("m", path=MESSAGES, **PLAIN[MESSAGES])).status_code == 404
    response = await yard.ask("m", messages=LATE)
    assert (response.status_code, response.json()) == (500, agents.LATE_SYSTEM)
    assert engine.paths == [MESSAGES, CHAT]


async def test_an_admins_upstream_path_is_never_translated(yard, start):
    await start(Choosy())
    assert (await yard.ask("m", path=f"/upstream/m{MESSAGES}", messages=LATE)).status_code == 404


async def test_a_404_for_a_model_is_not_taken_for_a_missing_route(yard, start):
    engine = await start(Choosy())
    engine.answer = lambda _: (404, {"error": {"message": "The model `m` does not exist."}})
    assert (await yard.ask("m", path=RESPONSES, input="Hi")).status_code == 404
    assert engine.paths == [RESPONSES]


async def test_what_cannot_be_translated_is_refused_only_where_it_must_be(yard, start):
    engine = await start(Choosy(*EVERY_ROUTE, is_strict=True))
    await yard.echo("m", messages=LATE)
    await yard.echo("m", path=RESPONSES, input="Hi", previous_response_id="r")
    response = await yard.ask("m", path=RESPONSES, input=LATE, previous_response_id="r")
    assert (response.status_code, "previous_response_id" in response.text) == (400, True)
    assert engine.paths[-2:] == [RESPONSES] * 2


async def test_filters_and_selectors_apply_to_a_translation(yard, start):
    filters = {"stripParams": "reasoning_effort", "setParams": {"max_tokens": 7, "min_p": 0.1}}
    selectors = {"auto": {"strategy": "pin", "targets": ["m"]}}
    engine = await start(Choosy(), {"selectors": selectors}, filters=filters)
    fields = {"input": "Hi", "max_output_tokens": 99, "reasoning": {"effort": "low"}}
    assert (await yard.echo("auto", path=RESPONSES, **fields))["model"] == "auto"
    assert engine.got[-1] == {"model": "m", "messages": user("Hi"), "max_tokens": 7, "min_p": 0.1}


async def test_anthropics_key_reaches_a_local_engine_as_a_bearer_token(yard):
    engine = await Choosy().start(yard.stack)
    await yard.start(models={"m": {"proxy": engine.url}})
    await yard.echo("m", path=MESSAGES, headers={"x-api-key": "k"}, **PLAIN[MESSAGES])
    assert engine.requests[-1].headers["Authorization"] == "Bearer k"


@pytest.mark.parametrize("path", [MESSAGES, RESPONSES])
async def test_a_batchs_lines_are_translated(yard, start, path):
    await start(Choosy())
    lines = [jobs.line(n, "m", path, **PLAIN[path]) for n in range(3)]
    lines.append(jobs.line(3, "m", path, **PLAIN[path], container="c", conversation="c"))
    async with jobs.strict_client(yard) as client:
        job = await jobs.ended(client, await jobs.submit(client, lines, path))
        answers = [
            line["response"]["body"] for line in await jobs.results(client, job.output_file_id)
        ]
        (failed,) = await jobs.results(client, job.error_file_id)
    assert [answer["id"].partition("_")[0] for answer in answers] in (["msg"] * 3, ["resp"] * 3)
    assert (failed["error"]["code"], job.usage.input_tokens) == ("untranslatable", 150)


async def test_a_request_keeps_its_engine_while_another_way_is_tried(yard):
    await yard.start("a", "b")
    answer = {"choices": [{"message": {"content": "Hi"}}]}
    fields = {"messages": user("Hi"), "lacks": MESSAGES, "answer_with": answer}
    first, latch = await yard.occupy("a", path=MESSAGES, **fields)
    second = yard.begin("b")
    await yard.waiting(1)
    latch.open()
    assert ((await first).json()["content"][0]["text"], (await second).status_code) == ("Hi", 200)
    assert yard.starts() == ["a", "b"]


async def test_tokens_are_counted_by_the_engine_or_else_estimated(yard, start):
    count = f"{MESSAGES}/count_tokens"
    engine = await start(Choosy())
    short, long = [
        (await yard.echo("m", path=count, messages=user("word " * words)))["input_tokens"]
        for words in (1, 1000)
    ]
    assert 0 < short < 30 < 1000 < long < 2000
    assert engine.paths == [count, f"{CHAT}/input_tokens"]
    assert "count estimated" in (await changes(yard))[-1]


@pytest.mark.parametrize("routes", [EVERY_ROUTE, [CHAT]], ids=["native", "translated"])
@pytest.mark.parametrize(
    "complaint",
    [
        agents.TOO_LONG,
        {"message": "This model's maximum context length is 4096 tokens. You asked for 5000."},
        {"error": "Input (5000 tokens) is longer than the model's context length (4096 tokens)."},
    ],
    ids=["llama.cpp", "vLLM", "SGLang"],
)
async def test_a_prompt_that_is_too_long_gets_each_vendors_words(yard, routes, complaint):
    engine = await Choosy().start(yard.stack)
    engine.answer = lambda _: (400, complaint) if engine.paths[-1] in routes else (404, {})
    await yard.start(models={"m": {"proxy": engine.url}})
    told = {path: await yard.ask("m", path=path, stream=True, **PLAIN[path]) for path in PLAIN}
    assert {response.status_code for response in told.values()} == {400}
    error = told.pop(MESSAGES).json()["error"]
    assert (error["type"], error["message"]) == (
        "invalid_request_error",
        "prompt is too long: 5000 tokens > 4096 maximum",
    )
    for response in told.values():
        error = response.json()["error"]
        assert error["code"] == "context_length_exceeded"
        assert error["message"].startswith("This model's maximum context length is 4096 tokens")
        if complaint is agents.TOO_LONG:
            assert (error["type"], error["n_ctx"]) == ("exceed_context_size_error", 4096)


@pytest.mark.parametrize("path", [MESSAGES, RESPONSES])
async def test_so_does_one_in_a_stream_that_has_begun(yard, path):
    text = json.dumps(agents.TOO_LONG)
    raw = [f"HTTP/1.1 400 No\r\nContent-Length: {len(text)}\r\n\r\n{text}"]
    engine = await Choosy().start(yard.stack)
    engine.reply = lambda _: events(agents.TOO_LONG)
    await yard.start("a", models={"m": {"proxy": engine.url}}, heartbeat=0.02)
    for model in "a", "m":
        body = {"model": model, "stream": True, "raw": raw, "delay": 0.1, **PLAIN[path]}
        error = error_at_the_end(await streamed(yard, path, body))
        if path == MESSAGES:
            assert error["message"] == "prompt is too long: 5000 tokens > 4096 maximum"
        else:
            assert error["code"] == "context_length_exceeded"


async def test_in_a_chats_stream_its_message_is_the_json_that_opencode_knows(yard):
    text = json.dumps(agents.TOO_LONG)
    raw = [f"HTTP/1.1 400 No\r\nContent-Length: {len(text)}\r\n\r\n{text}"]
    await yard.start("a", heartbeat=0.02)
    body = {"model": "a", "stream": True, "raw": raw, "delay": 0.1}
    error = events_in(await streamed(yard, CHAT, body))[-1]["error"]
    inner = json.loads(error["message"])
    assert (inner["type"], inner["error"]["code"]) == ("error", error["code"])


async def test_only_a_500_that_can_never_pass_becomes_a_400(yard, start):
    engine = await start(Choosy())
    causes = {"tools param requires --jinja flag": 400, "CUDA error": 500}
    for cause, status in causes.items():
        engine.reply = lambda _, cause=cause: (500, {"error": {"message": cause}})
        for path, fields in PLAIN.items():
            response = await yard.ask("m", path=path, **fields)
            assert (response.status_code, response.json()["error"]["message"]) == (status, cause)
    await until(lambda: "CUDA error" in yard.log)
    await changes(yard)
    assert [yard.log.count(cause) for cause in causes] == [1, 1]


@pytest.mark.parametrize("path", EVERY_ROUTE)
async def test_an_error_inside_a_stream_reaches_the_client_and_the_log(yard, start, path):
    engine = await start(Choosy())
    engine.reply = lambda _: events(delta(content="So far"), {"error": {"message": "no memory"}})
    text = await streamed(yard, path, {"model": "m", "stream": True, **PLAIN[path]})
    assert b"So far" in text
    assert "no memory" in error_at_the_end(text)["message"]
    await changes(yard)
    assert yard.log.count("no memory") == 1


@pytest.mark.parametrize("path", [MESSAGES, RESPONSES])
async def test_a_translated_stream_has_a_heartbeat_and_ends_with_its_client(yard, path):
    load, pause = yard.latch(), yard.latch()
    model = yard.fake("a", "--load-until", load.path, translate="always")
    await yard.start(models={"a": model}, heartbeat=0.02)
    body = {"model": "a", "stream": True, "pause_until": pause.path, **PLAIN[path]}
    async with yard.http.stream("POST", path, json=body) as response:
        lines = response.aiter_lines()
        assert await anext(lines) == ": keep-alive"
        load.open()
        while "delta" not in await anext(lines):
            pass
        while await anext(lines) != ": keep-alive":
            pass
    await yard.event("client_gone")


@pytest.mark.parametrize("streams", [True, False])
async def test_an_engine_may_stream_or_not_whatever_it_was_asked(yard, start, streams):
    engine = await start(Choosy())
    engine.reply = lambda _: answer_to({"stream": not streams}, "Hi")
    response = await yard.ask("m", path=RESPONSES, input="Hi", stream=streams)
    final = events_in(response.content)[-1]["response"] if streams else response.json()
    assert final["output"][0]["content"][0]["text"] == "Hi"


@pytest.mark.parametrize("asked", [{"path": MESSAGES}, {"path": RESPONSES, "input": "Hi"}])
async def test_tools_that_a_filter_words_for_chats_reach_the_translation(yard, asked):
    engine = await Choosy().start(yard.stack)
    params = {"tools?": [{"type": "function", "function": {"name": "f"}}], "tool_choice": "auto"}
    await yard.start(models={"m": {"proxy": engine.url, "filters": {"setParams": params}}})
    await yard.echo("m", messages=user("Hi"), **asked)
    assert (engine.got[-1]["tools"], engine.got[-1]["tool_choice"]) == tuple(params.values())


async def test_the_activity_has_no_changes_that_were_made_for_a_target_that_was_down(yard):
    down = await Choosy().start(yard.stack)
    down.reply = lambda body: (503, {"error": "busy"})
    native = await Choosy(MESSAGES).start(yard.stack)
    peers = {"a": {"proxy": down.url, "models": ["x"]}, "b": {"proxy": native.url, "models": ["y"]}}
    selector = {"strategy": "warm", "targets": ["a/x", "b/y"]}
    await yard.start(peers=peers, selectors={"s": selector})
    await yard.echo("s", path=MESSAGES, messages=user("Hi"))
    assert len(down.paths) == 2
    assert await changes(yard) == [""]
