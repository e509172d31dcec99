import base64
import json
import re
import socket
from datetime import UTC, datetime

import httpx
import ollama
import pytest

from proxy.gateway.dialects.ollama import requests
from tests.support.ggufs import write_gguf
from tests.support.hub import Hub
from tests.support.scripted import USAGE, Scripted, delta, events
from tests.support.yard import fifo, swapyard, until

HELLO = [{"role": "user", "content": "Hello"}]
WEATHER = {"type": "function", "function": {"name": "weather", "parameters": {"type": "object"}}}
PNG = base64.b64encode(b"\x89PNG\r\n\x1a\n" + bytes(60)).decode()


class Listener:
    def __init__(self, yard, engine):
        self.yard, self.engine = yard, engine

    async def start(self, *plain, models=None, **settings):
        models = {"m": {"proxy": self.engine.url}, **(models or {})}
        await self.yard.start(*plain, models=models, ollama="127.0.0.1:0", **settings)
        client = httpx.AsyncClient(base_url=self.yard.app.ollama_url, timeout=60, trust_env=False)
        self.http = await self.yard.stack.enter_async_context(client)

    async def post(self, route, model="m", headers=None, **fields):
        # As curl -d does, it does not call its body JSON.
        body = json.dumps({"model": model, **fields})
        return await self.http.post(f"/api/{route}", content=body, headers=headers)

    async def lines(self, route="chat", **fields):
        response = await self.post(
            route, **({"messages": HELLO} if route == "chat" else {}) | fields
        )
        assert response.headers["Content-Type"] == "application/x-ndjson", response.text
        return [json.loads(line) for line in response.text.removesuffix("\n").split("\n")]

    async def sent(self, route="chat", **fields):
        await self.lines(route, **fields)
        return self.engine.got[-1]

    async def loaded(self):
        return {m["name"]: m for m in (await self.http.get("/api/ps")).json()["models"]}


@pytest.fixture
async def api(yard):
    return Listener(yard, await Scripted().start(yard.stack))


async def test_every_line_of_a_chat_is_as_the_strictest_client_wants_it(api):
    await api.start()
    timings = {"prompt_n": 5, "cache_n": 2, "predicted_n": 3, "prompt_ms": 1.5, "predicted_ms": 2}
    api.engine.answer = lambda _: events(
        delta(role="assistant", content=None),
        delta(reasoning_content="Hm"),
        delta(content="Grüß 🙂"),
        delta("length") | {"timings": timings},
    )
    nulls = dict.fromkeys(["tools", "think", "format", "stream"])
    *lines, last = await api.lines(model="M:latest", keep_alive=-1, options={"stop": None}, **nulls)
    assert [line["message"] for line in lines] == [
        {"role": "assistant", "content": "", "thinking": "Hm"},
        {"role": "assistant", "content": "Grüß 🙂"},
    ]
    for line in (*lines, last):
        assert (line["model"], line["done"]) == ("M:latest", line is last)
        assert datetime.fromisoformat(line["created_at"]).tzinfo
    assert (last["message"], last["done_reason"]) == (
        {"role": "assistant", "content": ""},
        "length",
    )
    counts = "prompt_eval_count", "prompt_eval_duration", "eval_count", "eval_duration"
    assert [last[name] for name in counts] == [7, 1_500_000, 3, 2_000_000]
    assert last["total_duration"] > last["load_duration"] > 0
    assert await api.yard.metric("requests_total", route="/api/chat", status="200") == 1
    assert await api.yard.metric("tokens_total", kind="prompt") == 7


async def test_fields_may_be_in_any_case_and_a_tools_own_names_keep_theirs(api):
    await api.start()
    call = {"Function": {"Name": "f", "Arguments": {"City": "Oslo"}}}
    tool = {"Type": "function", "Function": {"Name": "f", "Parameters": {"Title": "F"}}}
    messages = [{"Role": "assistant", "Content": "Hm", "Tool_Calls": [call]}]
    sent = await api.sent(messages=None, Messages=messages, Tools=[tool])
    assert sent["messages"][0]["tool_calls"][0]["function"]["arguments"] == '{"City":"Oslo"}'
    assert sent["tools"][0]["function"] == {"name": "f", "parameters": {"Title": "F"}}


async def test_options_format_thinking_and_images_reach_the_engine(api):
    await api.start(models={"m": {"proxy": api.engine.url, "filters": {"stripParams": "top_k"}}})
    options = {"temperature": 0, "top_k": 5, "num_predict": 9, "num_keep": 4, "stop": ["x"]}
    options |= {"num_ctx": 8192, "repeat_last_n": -1, "unknown": 1, "seed": 3.0}
    messages = [{"role": "User", "content": "See \ud83d", "images": [PNG]}]
    assert await api.sent(
        options=options, format={"type": "object"}, think="high", messages=messages
    ) == {
        "model": "m",
        "temperature": 0,
        "max_tokens": 9,
        "n_keep": 4,
        "stop": ["x"],
        "seed": 3,
        "stream": True,
        "stream_options": {"include_usage": True},
        "response_format": {
            "type": "json_schema",
            "json_schema": {"name": "answer", "schema": {"type": "object"}},
        },
        "chat_template_kwargs": {"enable_thinking": True, "reasoning_effort": "high"},
        "messages": [
            {
                "role": "user",
                "content": [
                    {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{PNG}"}},
                    {"type": "text", "text": "See ?"},
                ],
            }
        ],
    }
    sent = await api.sent(format="json", think=False, options={"num_predict": -1})
    assert (sent["response_format"], "max_tokens" in sent) == ({"type": "json_object"}, False)
    assert sent["chat_template_kwargs"] == {"enable_thinking": False}


@pytest.mark.parametrize("stream", [True, False])
async def test_the_official_client_gets_whole_tool_calls(api, stream):
    await api.start()
    first = {"index": 0, "id": "a", "function": {"name": "weather", "arguments": '{"city"'}}
    rest = {"index": 0, "function": {"arguments": ': "Köln"}'}}
    second = {"index": 1, "id": "b", "function": {"name": "time", "arguments": ""}}
    whole = first | {"function": {"name": "weather", "arguments": '{"city": "Köln"}'}}
    api.engine.answer = lambda _: (
        events(*(delta(tool_calls=[call]) for call in (first, second, rest)), delta("tool_calls"))
        if stream
        else {
            "choices": [{"message": {"tool_calls": [whole, second]}, "finish_reason": "tool_calls"}]
        }
    )
    async with ollama.AsyncClient(api.yard.app.ollama_url) as client:
        answer = await client.chat("m", HELLO, tools=[WEATHER], stream=stream)
        parts = [part async for part in answer] if stream else [answer]
    calls = [call.function for part in parts for call in part.message.tool_calls or ()]
    assert [(c.name, c.arguments) for c in calls] == [("weather", {"city": "Köln"}), ("time", {})]
    assert (parts[-1].done_reason, api.engine.got[0]["tools"]) == ("stop", [WEATHER])


async def test_results_without_ids_are_paired_with_their_calls(api):
    """Home Assistant and n8n send neither id nor name, and Raycast has tool types of its own."""
    await api.start()
    calls = [{"function": {"name": name, "arguments": {"n": 1}}} for name in ("x", "y", "z")]
    results = [{"role": "tool", "content": "1"} | named for named in ({"tool_name": "z"}, {}, {})]
    tools = [
        WEATHER | {"type": "local_tool", "items": None},
        {"type": "remote_tool", "name": "search"},
    ]
    sent = await api.sent(
        messages=[*HELLO, {"role": "assistant", "tool_calls": calls}, *results], tools=tools
    )
    _, asking, *answers = sent["messages"]
    ids = {call["function"]["name"]: call["id"] for call in asking["tool_calls"]}
    assert [(a["name"], a["tool_call_id"]) for a in answers] == [(n, ids[n]) for n in "zxy"]
    assert all(re.fullmatch("[a-z0-9]{9}", its_id) for its_id in ids.values())
    assert (asking["tool_calls"][0]["function"]["arguments"], sent["tools"]) == (
        '{"n":1}',
        [WEATHER],
    )


async def test_generate_is_a_chat_unless_it_is_raw_or_has_a_suffix(api):
    await api.start()
    first, last = await api.lines("generate", prompt="Hello", system="Be brief.")
    assert (first["response"], last["response"], last["eval_count"]) == ("Hi", "", 3)
    assert api.engine.got[-1]["messages"] == [{"role": "system", "content": "Be brief."}, *HELLO]
    api.engine.answer = lambda _: {
        "choices": [{"text": "x", "finish_reason": "stop"}],
        "usage": USAGE,
    }
    for more in {"raw": True}, {"template": "{{ .Prompt }}"}, {"suffix": "end"}:
        assert (await api.lines("generate", prompt="def", **more))[0]["response"] == "x"
        assert (api.engine.paths[-1], api.engine.got[-1]["prompt"]) == ("/v1/completions", "def")
    assert api.engine.got[-1]["suffix"] == "end"


@pytest.mark.parametrize(
    ("pieces", "words"),
    [
        (events(delta(content="a"), {"error": {"message": "out of memory"}}), "out of memory"),
        (events(delta(content="a"), done=False), "ended before"),
        (events(delta(content="a"), {"choices": 1}), "not as OpenAI's"),
        (
            events(delta(content="a", tool_calls=[{"function": {"arguments": "{"}}])),
            "no JSON object",
        ),
    ],
)
async def test_a_stream_that_fails_ends_with_an_error_line(api, pieces, words):
    await api.start()
    api.engine.answer = lambda _: pieces
    *_, last = await api.lines()
    assert list(last) == ["error"]
    assert words in last["error"]


async def test_errors_have_ollamas_shape_and_statuses(api):
    yard = api.yard
    broken = yard.fake("broken", "--fail-if", yard.journal)
    await api.start("a", "b", models={"broken": broken}, routing=fifo(maxQueue=1))
    api.engine.answer = lambda _: (400, {"error": {"message": "no such grammar"}})
    cases = [
        (await api.post("chat", "nope", messages=HELLO), 404, "model 'nope' not found"),
        (await api.post("show", "nope"), 404, "model 'nope' not found"),
        (await api.post("chat", messages=HELLO), 400, "no such grammar"),
        (await api.post("chat", "broken", messages=HELLO), 500, "exited with code 3"),
        (await api.post("chat", "", messages=HELLO), 400, "model is required"),
        (await api.post("chat", messages="x"), 400, "messages"),
        (await api.post("chat", messages=HELLO, format="xml"), 400, "format"),
        (await api.post("chat", keep_alive="soon"), 400, "keep_alive"),
        (await api.post("generate", prompt="x", images=["http://127.0.0.1/"]), 400, "Base64"),
        (await api.post("generate", prompt="x", template="{{ .System }}"), 400, "template"),
        (await api.http.post("/api/chat", content="{"), 400, "not as expected"),
        (await api.http.post("/api/copy"), 501, "does not serve"),
        (await api.http.get("/api/chat"), 405, "takes POST"),
        (await api.http.get("/running"), 404, "no route"),
    ]
    await yard.occupy("a")
    yard.begin("b")
    await yard.waiting(1)
    cases.append((await api.post("chat", "b", messages=HELLO), 503, "maxQueue"))
    for response, status, words in cases:
        assert (response.status_code, words in response.json()["error"]) == (status, True), (
            response.text
        )
        assert isinstance(response.json()["error"], str)


async def test_a_chat_that_is_too_long_loses_its_oldest_turns(api):
    await api.start()
    error = {
        "error": {
            "message": "request (1000 tokens) exceeds the available context size (500 tokens)"
        }
    }
    api.engine.answer = lambda body: (
        (400, error) if len(body["messages"]) > 9 else api.engine.usual(body)
    )
    turns = [{"role": r, "content": f"{n:100}"} for n in range(10) for r in ("user", "assistant")]
    messages = [{"role": "system", "content": "Stay."}, *turns, *HELLO]
    kept = (await api.sent(messages=messages))["messages"]
    assert (kept[0], kept[1]["role"], kept[1:]) == (messages[0], "user", messages[1 - len(kept) :])
    assert len(kept) > 4
    assert (await api.post("chat", messages=messages, truncate=False)).status_code == 400


async def test_a_slow_load_is_bridged_by_lines_without_text(api):
    latch = api.yard.latch()
    await api.start(
        models={"slow": api.yard.fake("slow", "--load-until", latch.path)}, heartbeat=0.05
    )
    async with api.http.stream(
        "POST", "/api/chat", json={"model": "slow", "messages": HELLO}
    ) as response:
        lines = response.aiter_lines()
        assert json.loads(await anext(lines))["message"] == {"role": "assistant", "content": ""}
        latch.open()
        assert (
            "".join([json.loads(line)["message"]["content"] async for line in lines]) == "slowslow"
        )


async def test_embeddings_are_scaled_shortened_and_cut_to_fit(api):
    def answer(body):
        if max(map(len, body["input"])) > 50:
            return 500, {"error": {"message": "input (100 tokens) is too large to process (50)"}}
        data = [
            {"index": n, "embedding": [3, 4, len(text)]} for n, text in enumerate(body["input"])
        ]
        return {"data": data[::-1], "usage": {"prompt_tokens": len(data)}}

    await api.start()
    api.engine.answer = answer
    told = (await api.post("embed", input=["x" * 12, "y" * 100, "z" * 49])).json()
    assert (told["embeddings"][0], told["prompt_eval_count"]) == ([3 / 13, 4 / 13, 12 / 13], 3)
    assert [body["input"] for body in api.engine.got[-2:]] == [["y" * 40], ["z" * 49]]
    assert (await api.post("embed", input="x", dimensions=2)).json()["embeddings"] == [[0.6, 0.8]]
    assert (await api.post("embeddings", prompt="x")).json() == {"embedding": [3, 4, 1]}
    assert (await api.post("embed", input="y" * 100, truncate=False)).status_code == 400


async def test_an_empty_prompt_loads_and_keep_alive_decides_for_how_long(api):
    await api.start("a", globalTTL=1000)

    async def left(**fields):
        response = await api.post("generate", "a", **fields)
        assert response.headers["Content-Type"].startswith("application/json")
        assert (response.json()["done_reason"], response.json()["response"]) == ("load", "")
        ends = datetime.fromisoformat((await api.loaded())["a:latest"]["expires_at"])
        return (ends - datetime.now(UTC)).total_seconds()

    assert 900 < await left() <= 1000
    assert 5300 < await left(keep_alive="1h30m") <= 5400
    assert await left(keep_alive="-1s") > 10**9
    assert (await api.post("chat", "a", keep_alive=0)).json()["done_reason"] == "unload"
    assert await api.loaded() == {}
    assert await left() <= 1000
    assert (await api.lines(model="a", keep_alive="0s"))[-1]["done"]
    await api.yard.reaches({})


async def test_only_an_admin_may_unload_pull_or_set_keep_alive(api):
    keys = ["admin", {"key": "user", "models": ["a"]}]
    await api.start("a", apiKeys=keys)
    assert (await api.http.get("/")).text == "Ollama is running"
    assert (await api.http.get("/api/tags")).status_code == 401
    api.http.headers["Authorization"] = "Bearer user"
    assert [m["name"] for m in (await api.http.get("/api/tags")).json()["models"]] == ["a:latest"]
    await api.lines(model="a", keep_alive=0)
    assert api.yard.app.router.models["a"].keep_alive is None
    refused = [await api.post("generate", "a", keep_alive=0), await api.post("pull", "a")]
    refused += [await api.post(route, "m", messages=HELLO) for route in ("chat", "show")]
    assert ([r.status_code for r in refused], list(await api.loaded())) == ([403] * 4, ["a:latest"])
    await api.post("generate", "a", keep_alive=0, headers={"Authorization": "Bearer admin"})
    assert await api.loaded() == {}


async def test_another_sites_page_can_chat_but_neither_unload_nor_pull(api):
    await api.start()
    page = {"Origin": "https://other.example", "Sec-Fetch-Site": "cross-site"}
    await api.lines(headers=page, keep_alive=0)
    for route in "generate", "pull":
        assert (await api.post(route, headers=page, keep_alive=0)).status_code == 403
    assert api.yard.app.router.models["m"].keep_alive is None


async def test_the_lists_pass_the_checks_of_copilot_zed_and_enchanted(api):
    yard = api.yard
    file = write_gguf(
        yard.folder / "x-Q4_K_M.gguf",
        context_length=9000,
        tensor=2 * 10**6,
        template="tools <think>",
    )
    eyes = write_gguf(yard.folder / "mmproj.gguf", architecture="clip", has_vision_encoder=1)
    await api.start(
        models={"Org/X:Q4": yard.fake("x", "--model", file, "--mmproj", eyes, "--ctx-size", 2048)},
        peers={"p": {"proxy": api.engine.url, "models": ["far"]}},
        selectors={"auto": {"strategy": "warm", "targets": ["Org/X:Q4"]}},
    )
    api.http.headers.update(
        {"User-Agent": "Enchanted/1 CFNetwork/1 Darwin/1", "Accept-Language": "en"}
    )
    assert (await api.http.head("/")).status_code == 200
    version = (await api.http.get("/api/version")).json()["version"]
    assert tuple(map(int, version.split("."))) >= (0, 6, 4)
    listed = (await api.http.get("/api/tags")).json()["models"]
    assert [m["model"] for m in listed] == ["Org/X:Q4", "auto:latest", "m:latest", "p/far:latest"]
    for model in listed:
        details = model["details"]
        assert (model["name"], type(model["size"])) == (model["model"], int)
        assert re.fullmatch("[0-9a-f]{64}", model["digest"])
        assert datetime.fromisoformat(model["modified_at"]).tzinfo
        assert all(
            type(details[k]) is str
            for k in ("format", "family", "parameter_size", "quantization_level")
        )
        shown = (await api.http.post("/api/show", json={"name": model["name"]})).json()
        assert shown["capabilities"] == model["capabilities"]
        assert shown["model_info"]["general.basename"] == model["name"].removesuffix(":latest")
        chat = {"model": model["name"], "messages": HELLO}
        assert (await api.http.post("/v1/chat/completions", json=chat)).status_code == 200
    assert api.engine.got[-1]["model"] == "far"
    assert listed[0]["details"] == {
        "parent_model": "",
        "format": "gguf",
        "family": "llama",
        "families": ["llama", "clip"],
        "parameter_size": "2M",
        "quantization_level": "Q4_K_M",
    }
    shown = (await api.post("show", "hf.co/org/x:q4")).json()
    assert shown["capabilities"] == ["completion", "tools", "thinking", "vision"]
    assert (shown["model_info"]["llama.context_length"], shown["template"]) == (
        2048,
        "tools <think>",
    )


async def test_a_pulled_model_is_served_at_once_and_can_be_deleted(api, home, monkeypatch):
    hub = await Hub().start(api.yard.stack, monkeypatch)
    hub.repositories["org/r"] = {"r-Q8_0.gguf": (content := home.content(tensor=1000))}
    command = api.yard.command("found").removesuffix(" --port ${PORT}")
    await api.start()
    assert "discover.stores" in (await api.post("pull", "org/r")).json()["error"]
    await api.yard.reload(
        "m", ollama="127.0.0.1:0", discover={"stores": ["huggingface"], "cmd": command}
    )
    first, *fetching, checking, writing, done = await api.lines("pull", model="hf.co/org/r")
    assert [line["status"] for line in (first, checking, writing, done)] == [
        *("pulling manifest", "verifying sha256 digest", "writing manifest", "success")
    ]
    assert (fetching[-1]["completed"], fetching[-1]["total"]) == (len(content),) * 2
    assert fetching[-1]["status"] == f"pulling {fetching[-1]['digest'][7:19]}"
    assert (await api.lines(model="hf.co/org/r"))[0]["message"]["content"] == "found"
    assert (await api.post("show", "https://huggingface.co/org/r:r-Q8_0.gguf")).status_code == 200
    assert (await api.post("pull", "m", stream=False)).json() == {"status": "success"}
    assert "was not found" in (await api.lines("pull", model="org/none"))[-1]["error"]
    hub.repositories["org/Llama-3-8B-GGUF"] = {"l-Q4_K_M.gguf": content}
    refused = await api.post("pull", "llama3:8b")
    assert (refused.status_code, "org/Llama-3-8B-GGUF:Q4_K_M" in refused.text) == (400, True)

    for name, status in ("hf.co/ORG/r:latest", 200), ("org/r", 404), ("m", 409):
        deleted = await api.http.request("DELETE", "/api/delete", json={"model": name})
        assert deleted.status_code == status
    assert list(home.hub.glob("models--*")) == []


async def test_the_system_prompt_of_a_model_from_ollamas_store_applies(api, home):
    home.in_ollama("mario/latest", model=home.content(), system=b"You are Mario.")
    command = api.yard.command("found").removesuffix(" --port ${PORT}")
    await api.start(discover={"stores": ["ollama"], "cmd": command})
    own = [{"role": "system", "content": "No."}]
    for opening, expected in ([], "You are Mario."), (own, "No."):
        chat = {"model": "mario", "messages": [*opening, *HELLO]}
        sent = (await api.http.post("/v1/chat/completions", json=chat)).json()["body"]
        assert json.loads(sent)["messages"] == [{"role": "system", "content": expected}, *HELLO]


async def test_a_client_that_leaves_frees_its_engine(api):
    latch = api.yard.latch()
    await api.start(
        models={"a": api.yard.fake("a", filters={"setParams": {"pause_until": latch.path}})}
    )
    async with api.http.stream(
        "POST", "/api/chat", json={"model": "a", "messages": HELLO}
    ) as response:
        await anext(response.aiter_lines())
    await api.yard.event("client_gone")
    await until(lambda: not api.yard.app.gateway.open_requests.by_id)


def test_a_port_that_is_taken_is_probably_ollamas(yard):
    yard.write("a")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = swapyard(
            "--config", yard.config_file, "--listen", 0, "--ollama", taken.getsockname()[1]
        )
    assert (result.returncode, "Ollama is probably running" in result.stderr) == (1, True)


@pytest.mark.parametrize("pieces", [["One, two,", " three"], ["On", "e, two, three"], [" three"]])
async def test_an_answer_that_the_client_began_is_not_sent_back(api, pieces):
    await api.start()
    api.engine.answer = lambda _: events(*(delta(content=piece) for piece in pieces))
    lines = await api.lines(messages=[*HELLO, {"role": "assistant", "content": "One, two,"}])
    assert "".join(line["message"]["content"] for line in lines) == " three"


async def test_calls_that_share_an_index_stay_apart(api):
    await api.start()
    calls = [
        {"index": 0, "id": name, "function": {"name": name, "arguments": "{}"}} for name in "ab"
    ]
    api.engine.answer = lambda _: events(*(delta(tool_calls=[call]) for call in calls))
    assert [call["id"] for call in (await api.lines())[0]["message"]["tool_calls"]] == ["a", "b"]


async def test_a_request_can_lift_a_models_defaults(api):
    filters = {"setParams": {"max_tokens?": 3, "stop?": ["a"]}, "systemPrompt": "Arr."}
    await api.start(models={"m": {"proxy": api.engine.url, "filters": filters}})
    sent = await api.sent(options={"num_predict": -1, "stop": []})
    assert (sent["max_tokens"], sent["stop"]) == (None, [])
    await api.http.post("/v1/chat/completions", json={"model": "m", "messages": HELLO})
    assert api.engine.got[-1]["messages"] == [{"role": "system", "content": "Arr."}, *HELLO]
    await api.http.post("/v1/messages", json={"model": "m", "messages": HELLO})
    assert api.engine.got[-1]["messages"] == HELLO


async def test_a_tool_with_a_union_type_is_one_that_llama_cpp_takes(api):
    await api.start()
    given = {"x": {"type": "integer, string", "enum": [], "description": None}}
    tool = {"type": "function", "function": {"name": "f", "parameters": {"properties": given}}}
    await api.lines(tools=[tool])
    sent = api.engine.got[-1]["tools"][0]["function"]["parameters"]["properties"]
    assert sent == {"x": {"type": ["integer", "string"]}}


async def test_a_request_of_very_many_objects_is_not_read_in_the_servers_process(api, monkeypatch):
    await api.start()
    monkeypatch.setattr(requests, "_in_lower_case", None)
    sent = await api.sent(tools=[{"function": {}}] * 50_000)
    assert len(sent["tools"]) == 50_000


async def test_a_tool_that_is_nested_too_deeply_is_the_requests_fault(api):
    await api.start()
    schema = {}
    for _ in range(600):
        schema = {"items": schema}
    response = await api.post("chat", messages=HELLO, tools=[{"function": {"parameters": schema}}])
    assert (response.status_code, "nested too deeply" in response.text) == (400, True)
