"""Requests of the other APIs, as chats."""

import itertools
import json

import pytest

from proxy.core.errors import Failure
from proxy.gateway.dialects import order
from proxy.gateway.dialects.order import Rule
from proxy.gateway.dialects.rewriting import Quirks, rewrite
from proxy.gateway.dialects.routes import ROUTES
from tests.support.agents import MESSAGES, RESPONSES, SCHEMA, like_claude_code, like_codex, text
from tests.support.real import user

IMAGE = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "AA"}}
IMAGE_PART = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AA"}}
INPUT_IMAGE = {"type": "input_image", "image_url": "data:image/png;base64,AA"}
SHELL = {"name": "shell", "input_schema": SCHEMA}


def rewritten(path, body, **quirks):
    quirks = Quirks(**{"missing_paths": frozenset([path])} | quirks)
    return rewrite(json.dumps(body).encode(), ROUTES[path], quirks, (), was_refused=False)


def chat(path, body, **quirks):
    return json.loads(rewritten(path, body, **quirks).body)


def roles(sent):
    return " ".join(message["role"] for message in sent["messages"])


def names(sent):
    return [tool["function"]["name"] for tool in sent["tools"]]


def test_claude_codes_request_keeps_each_message_in_its_place():
    sent = chat(MESSAGES, like_claude_code(1))
    assert roles(sent) == "system user user assistant tool user"
    system, _, late, asking, result, _ = sent.pop("messages")
    assert (system["content"], late["content"]) == (
        "You write code. Work with care.",
        "The folder is empty.",
    )
    (call,) = asking["tool_calls"]
    assert (asking["reasoning_content"], call["id"], result["tool_call_id"]) == (
        "Look first.",
        "t0",
        "t0",
    )
    assert json.loads(call["function"]["arguments"]) == {"command": "changed-by-the-model"}
    assert (names(sent), sent.pop("tools")[0]["function"]["parameters"]) == (
        ["shell", "later"],
        SCHEMA,
    )
    assert sent == {
        "model": "m",
        "max_tokens": 32000,
        "reasoning_effort": "high",
        "stream": True,
        "stream_options": {"include_usage": True},
    }


def test_codexs_request_keeps_every_tool_that_can_run_here():
    result = rewritten(RESPONSES, like_codex(1))
    sent = json.loads(result.body)
    assert roles(sent) == "system user user assistant tool"
    assert sent["messages"][0]["content"] == "Work with care.\n\nYou may write files."
    assert sent["messages"][3]["reasoning_content"] == "Look."
    assert names(sent) == ["shell", "helpers__spawn", "helpers__wait", "patch"]
    assert "start: /.+/" in sent["tools"][3]["function"]["description"]
    assert result.left_out == ["web_search"]
    assert sent.keys().isdisjoint(["store", "include", "input", "client_metadata", "reasoning"])


def test_earlier_calls_have_the_names_and_arguments_that_the_model_knows():
    items = [
        *user("Go"),
        {"role": "assistant", "content": [text("I will.", "output_text")]},
        {"type": "function_call", "call_id": "a", "namespace": "mcp__db__", "name": "ask"},
        {"type": "custom_tool_call", "call_id": "b", "name": "patch", "input": '+ "x"'},
        {"type": "function_call_output", "call_id": "a", "output": [INPUT_IMAGE]},
        {"type": "custom_tool_call_output", "call_id": "b", "output": "ok"},
    ]
    sent = chat(RESPONSES, {"input": items, "instructions": "Be brief."})
    assert roles(sent) == "system user assistant tool tool user"
    assert [call["function"] for call in sent["messages"][2]["tool_calls"]] == [
        {"name": "mcp__db__ask", "arguments": "{}"},
        {"name": "patch", "arguments": '{"input":"+ \\"x\\""}'},
    ]
    assert (sent["messages"][2]["content"], sent["messages"][5]["content"]) == (
        "I will.",
        [IMAGE_PART],
    )


def test_results_come_before_the_rest_of_their_message_and_keep_images_and_errors():
    content = [
        text("And now?"),
        {"type": "tool_result", "tool_use_id": "a", "content": [text("See"), IMAGE]},
        {"type": "tool_result", "tool_use_id": "b", "content": "No.", "is_error": True},
        {"type": "document", "title": "Notes", "source": {"type": "text", "data": "Words"}},
    ]
    assert chat(MESSAGES, {"messages": user(content)})["messages"] == [
        {"role": "tool", "tool_call_id": "a", "content": "See"},
        {"role": "tool", "tool_call_id": "b", "content": "Error: No."},
        {"role": "user", "content": [text("And now?"), IMAGE_PART, text("Notes"), text("Words")]},
    ]


def test_a_file_in_a_tools_result_becomes_a_note_and_is_named_as_left_out():
    block = {"type": "tool_result", "tool_use_id": "a", "content": [PDF]}
    item = {"type": "function_call_output", "call_id": "a", "output": [{"type": "input_file"}]}
    for path, body in (MESSAGES, {"messages": user([block])}), (RESPONSES, {"input": [item]}):
        result = rewritten(path, body)
        assert "cannot read" in json.loads(result.body)["messages"][0]["content"]
        assert result.left_out in (["a tool's application/pdf"], ["a tool's input_file"])


def test_a_document_is_not_left_to_an_engine_that_would_overlook_it():
    document = {"type": "document", "source": {"type": "text", "data": "Words"}}
    body = {"messages": user([text("Read."), document])}
    sent = chat(MESSAGES, body, missing_paths=frozenset(), knows_only_basics=True)
    assert sent["messages"] == user("Read.\nWords")


def test_tools_that_come_later_are_offered_and_announced():
    added = {"type": "tool_addition", "tool": {"type": "tool_definition", "definition": SHELL}}
    found = {"type": "tool_reference", "tool_name": "grep"}
    result = {"type": "tool_result", "tool_use_id": "a", "content": [found]}
    sent = chat(MESSAGES, {"messages": [*user([result]), {"role": "system", "content": [added]}]})
    assert names(sent) == ["shell"]
    assert [message["content"] for message in sent["messages"]] == [
        "The tool grep is now available.",
        "The tool shell is now available.",
    ]


@pytest.mark.parametrize(
    ("path", "given", "wanted"),
    [
        (MESSAGES, {"stop_sequences": ["x"], "top_k": 3}, {"stop": ["x"], "top_k": 3}),
        (MESSAGES, {"min_p": 0.1}, {"min_p": 0.1}),
        (MESSAGES, {"output_config": {"effort": "max"}}, {"reasoning_effort": "high"}),
        (
            MESSAGES,
            {"thinking": {"type": "disabled"}},
            {"chat_template_kwargs": {"enable_thinking": False}},
        ),
        (
            MESSAGES,
            {"thinking": {"type": "enabled", "budget_tokens": 9}},
            {"chat_template_kwargs": {"enable_thinking": True}, "thinking_budget_tokens": 9},
        ),
        (
            MESSAGES,
            {"output_config": {"format": {"type": "json_schema", "schema": SCHEMA}}},
            {
                "response_format": {
                    "type": "json_schema",
                    "json_schema": {"name": "answer", "schema": SCHEMA},
                }
            },
        ),
        (MESSAGES, {"tool_choice": {"type": "auto"}, "tools": []}, {}),
        (
            RESPONSES,
            {"max_output_tokens": 5, "temperature": 0},
            {"max_tokens": 5, "temperature": 0},
        ),
        (RESPONSES, {"reasoning": {"effort": "low"}}, {"reasoning_effort": "low"}),
        (RESPONSES, {"text": {"format": {"type": "text"}}, "previous_response_id": None}, {}),
        (
            RESPONSES,
            {
                "text": {
                    "format": {"type": "json_schema", "name": "n", "schema": {}, "strict": True}
                }
            },
            {
                "response_format": {
                    "type": "json_schema",
                    "json_schema": {"name": "n", "schema": {}, "strict": True},
                }
            },
        ),
    ],
)
def test_settings_get_a_chats_names(path, given, wanted):
    opening = {"messages": user("Hi")} if path == MESSAGES else {"input": "Hi"}
    assert chat(path, opening | given) == {"messages": user("Hi"), **wanted}


def test_a_forced_tool_is_the_only_one_where_the_engine_would_overlook_its_name():
    choice = {"type": "tool", "name": "later", "disable_parallel_tool_use": True}
    body = like_claude_code() | {"tool_choice": choice}
    sent = chat(MESSAGES, body)
    assert (sent["tool_choice"]["function"], len(sent["tools"])) == ({"name": "later"}, 2)
    sent = chat(MESSAGES, body, knows_only_basics=True)
    assert (sent["tool_choice"], names(sent), sent["parallel_tool_calls"]) == (
        "required",
        ["later"],
        False,
    )


PDF = {"type": "document", "source": {"type": "base64", "media_type": "application/pdf"}}
SEARCH = {"type": "web_search_20250305", "name": "web_search"}
TWINS = [
    {"type": "function", "name": "a__b"},
    {"type": "namespace", "name": "a", "tools": [{"type": "function", "name": "b"}]},
]


@pytest.mark.parametrize(
    ("path", "given", "name"),
    [
        (MESSAGES, {"messages": user([PDF])}, "application/pdf"),
        (MESSAGES, {"messages": user([{"type": "container_upload"}])}, "container_upload"),
        (MESSAGES, {"messages": user([{"type": "image", "source": {"type": "file"}}])}, '"file"'),
        (MESSAGES, {"tools": [{"type": "bash_20250124", "name": "bash"}]}, "bash_20250124"),
        (MESSAGES, {"tools": [SEARCH], "tool_choice": SEARCH | {"type": "tool"}}, "web_search"),
        (MESSAGES, {"container": "c"}, "container"),
        (MESSAGES, {"messages": "Hi"}, "messages"),
        (RESPONSES, {"previous_response_id": "r"}, "previous_response_id"),
        (RESPONSES, {"input": user([{"type": "input_file"}])}, "input_file"),
        (RESPONSES, {"input": user([{"type": "input_image", "file_id": "f"}])}, "file_id"),
        (RESPONSES, {"input": [{"type": "item_reference", "id": "i"}]}, "item_reference"),
        (RESPONSES, {"tools": [{"type": "local_shell"}]}, "local_shell"),
        (RESPONSES, {"tools": TWINS}, "a__b"),
        (RESPONSES, {"top_logprobs": 2}, "logprobs"),
    ],
)
def test_what_a_chat_cannot_carry_is_refused_by_name(path, given, name):
    opening = {"messages": user("Hi")} if path == MESSAGES else {"input": "Hi"}
    with pytest.raises(Failure) as refused:
        rewritten(path, opening | given)
    assert (refused.value.status, name in refused.value.message) == (400, True)


@pytest.mark.parametrize("rule", Rule)
@pytest.mark.parametrize(("path", "shape"), [(MESSAGES, like_claude_code), (RESPONSES, like_codex)])
def test_each_turn_begins_as_the_one_before_it_did(path, shape, rule):
    turns = [chat(path, shape(count), rules=frozenset([rule])) for count in range(4)]
    for earlier, later in itertools.pairwise(turns):
        assert later["messages"][: len(earlier["messages"])] == earlier["messages"]
        assert later["tools"] == earlier["tools"]


def test_claude_codes_changing_first_line_is_kept_from_the_prompt():
    system = [text("x-anthropic-billing-header: cch=12345;"), text("Be brief.")]
    sent = chat(MESSAGES, {"system": system, "messages": user("Hi")})
    assert sent["messages"][0]["content"] == "Be brief."


def test_alternation_joins_neighbours_and_loses_no_word():
    call = {"id": "1", "function": {"name": "f"}}
    messages = [
        {"role": "assistant", "content": "a"},
        *user("b"),
        *user([IMAGE_PART]),
        {"role": "assistant", "content": "c", "reasoning_content": "d"},
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "1", "content": "e"},
        *user("f"),
    ]
    assert order.keep(messages, [Rule.ALTERNATION])[0] == [
        *user(""),
        {"role": "assistant", "content": "a"},
        *user([text("b"), IMAGE_PART]),
        {"role": "assistant", "content": "c", "reasoning_content": "d", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "1", "content": "e\n\nf"},
    ]


def test_short_call_ids_still_pair_calls_with_their_results():
    sent = chat(MESSAGES, like_claude_code(2), rules=frozenset([Rule.SHORT_CALL_IDS]))["messages"]
    calls = [message["tool_calls"][0]["id"] for message in sent if "tool_calls" in message]
    assert calls == [message["tool_call_id"] for message in sent if message["role"] == "tool"]
    assert [len(call_id) for call_id in set(calls)] == [9, 9]
