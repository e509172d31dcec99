"""A chat completion as the other APIs' answers, however the engine delivers it."""

import itertools
import json
import re

import pytest
from anthropic.types import Message, RawMessageStreamEvent
from hypothesis import given
from hypothesis import strategies as st
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import TypeAdapter

from proxy.engines.relay.messages import Broken
from proxy.gateway.dialects.blocks import Asked
from proxy.gateway.dialects.chat import ClientTool
from proxy.gateway.dialects.routes import MESSAGES, RESPONSES
from tests.support.agents import USAGE, call, events_in, translated
from tests.support.scripted import delta, events

STRICT = {
    MESSAGES.name: (TypeAdapter(RawMessageStreamEvent), Message),
    RESPONSES.name: (TypeAdapter(ResponseStreamEvent), Response),
}
both = pytest.mark.parametrize("dialect", [MESSAGES, RESPONSES], ids=lambda dialect: dialect.name)
WORDS = st.text(min_size=1, max_size=8)


async def whole(dialect, *deltas, asked=None):
    return json.loads(await translated(dialect, events(*deltas), asked, streams=False))


def cut(data, points):
    points = sorted({0, len(data), *(point % (len(data) + 1) for point in points)})
    return [data[start:end] for start, end in itertools.pairwise(points)]


@st.composite
def answers(draw):
    """Thinking, text and calls, and the events of an engine that mixes the calls' pieces."""
    thinking, text = draw(st.lists(WORDS, max_size=2)), draw(st.lists(WORDS, max_size=3))
    calls = draw(st.lists(st.dictionaries(WORDS, WORDS, max_size=2), max_size=3))
    deltas = [delta(reasoning_content=piece) for piece in thinking]
    deltas += [delta(content=piece) for piece in text]
    left = [cut(json.dumps(each), draw(st.lists(st.integers(0, 99), max_size=3))) for each in calls]
    begun = 0
    while any(left):
        index = draw(st.sampled_from([n for n, rest in enumerate(left) if rest and n <= begun]))
        first = {"name": f"f{index}", "id": f"id{index}"} if index == begun else {}
        begun += bool(first)
        deltas.append(delta(tool_calls=[call(index, arguments=left[index].pop(0), **first)]))
    stream = b"".join(events(*deltas, delta("stop"), {"choices": [], "usage": USAGE}))
    return "".join(thinking), "".join(text), calls, stream


def blocks_in(dialect, sent):
    """Each block's text as its deltas spell it. Blocks may not overlap."""
    blocks, is_open = [], False
    for event in sent:
        STRICT[dialect.name][0].validate_python(event)
        if event["type"].endswith(("block_start", "item.added")):
            assert not is_open
            blocks, is_open = [*blocks, ""], True
        elif event["type"].endswith(("block_stop", "item.done")):
            is_open = False
        elif event["type"].endswith(("block_delta", ".delta")):
            assert is_open
            assert event.get("index", event.get("output_index")) == len(blocks) - 1
            piece = event["delta"]
            blocks[-1] += piece if isinstance(piece, str) else list(piece.values())[1]
    assert not is_open
    return blocks


@both
@given(answers(), st.lists(st.integers(0, 5000), max_size=30))
async def test_the_answer_is_the_same_however_the_stream_is_cut(dialect, answer, points):
    thinking, text, calls, stream = answer
    sent = events_in(await translated(dialect, cut(stream, points)))
    assert sent == events_in(await translated(dialect, [stream]))
    wanted = [*filter(None, [thinking, text]), *map(json.dumps, calls)]
    assert blocks_in(dialect, sent) == wanted

    final = json.loads(await translated(dialect, cut(stream, points), streams=False))
    STRICT[dialect.name][1].model_validate(final)
    if dialect is RESPONSES:
        assert final == sent[-1]["response"]
        assert [event["sequence_number"] for event in sent] == list(range(len(sent)))
    else:
        assert [block["input"] for block in final["content"] if "input" in block] == calls
        assert final["stop_reason"] == ("tool_use" if calls else "end_turn")


@both
async def test_a_second_call_streams_as_soon_as_the_first_is_whole(dialect):
    pieces = events(
        delta(tool_calls=[call(0, "f", "{}", id="a")]),
        delta(tool_calls=[call(1, "g", '{"long', id="b")]),
        done=False,
    )
    sent = events_in(await translated(dialect, pieces, finishes=False))
    assert '{\\"long' in json.dumps(sent[-1])


async def test_usage_tells_what_was_cached_in_each_apis_way():
    usage = USAGE | {"completion_tokens_details": {"reasoning_tokens": 4}}
    ending = delta("stop", content="a") | {"usage": usage}
    assert (await whole(MESSAGES, ending))["usage"] == {
        "input_tokens": 30,
        "cache_creation_input_tokens": 0,
        "cache_read_input_tokens": 20,
        "output_tokens": 9,
    }
    told = (await whole(RESPONSES, ending))["usage"]
    assert (told["input_tokens"], told["total_tokens"]) == (50, 59)
    assert told["input_tokens_details"]["cached_tokens"] == 20
    assert told["output_tokens_details"] == {"reasoning_tokens": 4}
    timed = delta("stop") | {"timings": {"prompt_n": 5, "cache_n": 2, "predicted_n": 3}}
    assert (await whole(MESSAGES, timed))["usage"]["cache_read_input_tokens"] == 2


async def test_each_reason_to_stop_is_told():
    cut_off = delta("length", tool_calls=[call(0, "f", '{"a')])
    message = await whole(MESSAGES, cut_off)
    assert (message["stop_reason"], message["content"][0]["input"]) == ("max_tokens", {})
    response = await whole(RESPONSES, cut_off)
    assert (response["status"], response["output"][0]["status"]) == ("incomplete", "incomplete")
    assert response["incomplete_details"] == {"reason": "max_output_tokens"}
    stopped = {"choices": [{"delta": {}, "finish_reason": "stop", "stop_reason": "END"}]}
    message = await whole(MESSAGES, stopped, asked=Asked(stop_sequences=["END"]))
    assert (message["stop_reason"], message["stop_sequence"]) == ("stop_sequence", "END")
    assert (await whole(MESSAGES, delta("content_filter")))["stop_reason"] == "refusal"


@pytest.mark.parametrize("arguments", ['{"input": "+ a"}', '{"patch": "+ a"}', "+ a"])
async def test_calls_come_back_as_the_tools_that_the_client_has(arguments):
    tools = {"db__ask": ClientTool("ask", "db"), "patch": ClientTool("patch", None, True)}
    calls = [call(0, "db__ask"), call(1, "patch", arguments)]
    answer = await whole(RESPONSES, delta("stop", tool_calls=calls), asked=Asked("", (), tools))
    ask, patch = answer["output"]
    assert (ask["namespace"], ask["name"], ask["arguments"]) == ("db", "ask", "{}")
    assert (patch["type"], patch["input"]) == ("custom_tool_call", "+ a")


async def test_calls_without_ids_of_their_own_get_some():
    calls = [call(0, "f"), call(1, "f", id="same"), call(2, "f", id="same")]
    content = (await whole(MESSAGES, delta("stop", tool_calls=calls)))["content"]
    first, second, third = (block["id"] for block in content)
    assert (second, first != third) == ("same", True)
    assert re.fullmatch("[a-z0-9]{9}", third)


async def test_an_answer_that_the_client_began_is_not_sent_back():
    pieces = delta(content="On"), delta("stop", content="e, two")
    message = await whole(MESSAGES, *pieces, asked=Asked(prefill="One,"))
    assert message["content"] == [{"type": "text", "text": " two"}]


@pytest.mark.parametrize(
    ("pieces", "words"),
    [
        (events(delta(content="a"), done=False), "before it was complete"),
        (events(), "before it was complete"),
        (events(delta("stop", tool_calls=[call(0, "f", "{")])), "no JSON object"),
        (events(delta("stop", tool_calls=[call(0, None, "{}")])), "no name"),
        (
            events(*(delta(tool_calls=[call(index, "f", "{}")]) for index in (0, 1, 0))),
            "went on with a tool call",
        ),
    ],
)
async def test_a_damaged_answer_cannot_pass_for_whole(pieces, words):
    with pytest.raises(Broken, match=words):
        await translated(MESSAGES, pieces)


async def test_white_space_before_a_calls_arguments_is_not_sent_as_a_message():
    pieces = events(
        delta(tool_calls=[call(0, "f", " ", id="a")]),
        *(delta(tool_calls=[call(0, arguments=piece)]) for piece in ("\n", '{"a":"', " ", '"}')),
        delta("tool_calls", tool_calls=[call(1, "g", " ", id="b")]),
    )
    assert blocks_in(MESSAGES, events_in(await translated(MESSAGES, pieces))) == ['{"a":" "}', ""]
