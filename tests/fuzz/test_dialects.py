"""What agents send, and what engines answer them."""

import json
from contextlib import suppress

from hypothesis import strategies as st

from proxy.core.errors import Failure
from proxy.engines.relay.messages import Broken
from proxy.gateway.dialects.blocks import Asked
from proxy.gateway.dialects.chat import ClientTool
from proxy.gateway.dialects.order import Rule
from proxy.gateway.dialects.refusals import Refusal
from proxy.gateway.dialects.rewriting import Quirks, rewrite
from proxy.gateway.dialects.routes import MESSAGES, RESPONSES, ROUTES
from proxy.machine import offload
from tests.support import agents
from tests.support.agents import call, events_in, text, translated
from tests.support.fuzzing import fuzz, json_like
from tests.support.scripted import delta
from tests.support.yard import CHAT

IMAGE = {"type": "image", "source": {"type": "url", "url": "u"}}
DOCUMENT = {"type": "document", "source": {"type": "content", "content": [text("a"), IMAGE]}}
RICH_MESSAGES = {
    "messages": [
        {
            "role": "user",
            "content": [{"type": "tool_result", "tool_use_id": "a", "content": [DOCUMENT]}],
        },
        {"role": "assistant", "content": "So"},
    ],
    "tools": [{"name": "f", "input_examples": [{}]}],
    "tool_choice": {"type": "tool", "name": "f"},
    "thinking": {"type": "enabled", "budget_tokens": 9},
    "chat_template_kwargs": {"a": 1},
    "stop": ["a"],
}
RICH_RESPONSES = {
    "input": [
        {"type": "custom_tool_call", "call_id": "a", "name": "f", "input": "x"},
        {
            "type": "custom_tool_call_output",
            "call_id": "a",
            "output": [{"type": "input_image", "image_url": "u"}],
        },
        {"type": "additional_tools", "tools": [{"type": "custom", "name": "f"}]},
    ],
    "tool_choice": {"type": "custom", "name": "f"},
    "text": {"format": {"type": "json_schema", "name": "n", "schema": {}}},
}
A_CHAT = {
    "messages": [
        *(
            {"role": role, "content": [text("a")]}
            for role in ("developer", "system", "user", "user")
        ),
        *[{"role": "assistant", "reasoning_content": "b", "tool_calls": [{"id": "1"}]}] * 2,
        {"role": "tool", "tool_call_id": "1", "content": "c"},
        {"role": "system", "content": "d"},
    ]
}
ANSWER = delta("stop", content="Hi", reasoning_content="Hm", tool_calls=[call(0, "f", '{"a": 1}')])
ANSWER["usage"] = agents.USAGE | {"completion_tokens_details": {"reasoning_tokens": 1}}


async def check_rewrite(path, body):
    quirks = Quirks(frozenset([path]), frozenset(Rule), knows_only_basics=True)
    try:
        result = await offload.run(rewrite, body, ROUTES[path], quirks, (), was_refused=False)
    except Failure as failure:
        assert failure.status == 400
        return
    if result.body is not None:
        messages = json.loads(result.body.decode(errors="replace"), parse_int=str)["messages"]
        assert not any(message.get("role") in ("system", "developer") for message in messages)


@fuzz(json_like(agents.like_claude_code(1), RICH_MESSAGES))
async def test_a_request_to_messages_gets_400_or_becomes_a_chat(body):
    await check_rewrite(agents.MESSAGES, body)


@fuzz(json_like(agents.like_codex(1), RICH_RESPONSES))
async def test_so_does_a_request_to_responses(body):
    await check_rewrite(agents.RESPONSES, body)


@fuzz(json_like(A_CHAT))
async def test_a_chat_is_mended_or_left_as_it_is(body):
    await check_rewrite(CHAT, body)


@fuzz(
    st.lists(json_like(ANSWER, agents.TOO_LONG), max_size=3),
    st.sampled_from([3, 50]),
    st.sampled_from([MESSAGES, RESPONSES]),
    st.booleans(),
)
async def test_an_answer_breaks_off_or_is_the_same_however_it_is_cut(
    events, step, dialect, is_free
):
    stream = b"".join(b"data: %b\n\n" % event for event in events)
    asked = Asked("H", ["a"], {"f": ClientTool("f", "n", is_free)})

    async def outcome(step):
        with suppress(Broken):
            pieces = [stream[at : at + step] for at in range(0, len(stream), step)]
            return events_in(await translated(dialect, pieces, asked))
        return None

    assert await outcome(step) == await outcome(10**6)


@fuzz(
    json_like(agents.TOO_LONG, agents.LATE_SYSTEM), st.sampled_from([400, 404, 500]), st.booleans()
)
def test_any_error_can_be_reworded(body, status, for_anthropic):
    new_status, reworded = Refusal(status, body).reworded(for_anthropic=for_anthropic)
    assert new_status in (status, 400)
    assert json.loads(reworded)["error"]["message"]
