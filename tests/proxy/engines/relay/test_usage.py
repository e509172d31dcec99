import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import astuple

from proxy.engines.relay.usage import Tokens, tokens_in


def stream(*events):
    return "".join(f"data: {json.dumps(event)}\n\n" for event in events).encode()


OPENAI = {"prompt_tokens": 9, "completion_tokens": 4, "prompt_tokens_details": {"cached_tokens": 2}}
RESPONSES = {"input_tokens": 9, "output_tokens": 4, "input_tokens_details": {"cached_tokens": 2}}
ANTHROPIC = {"input_tokens": 7, "cache_read_input_tokens": 2, "output_tokens": 4}
TIMINGS = {"prompt_n": 7, "cache_n": 2, "predicted_n": 4, "prompt_ms": 1.5}


@pytest.mark.parametrize(
    "answer",
    [
        json.dumps({"usage": OPENAI, "timings": TIMINGS}, indent=2).encode(),
        stream({"usage": None}, {"usage": OPENAI}, {"usage": None}),
        stream({"response": {"usage": None}}, {"response": {"usage": RESPONSES}}),
        json.dumps({"usage": ANTHROPIC}).encode(),
        stream(
            {"message": {"usage": ANTHROPIC | {"output_tokens": 1}}},
            {"usage": {"output_tokens": 4}},
        ),
        stream({"content": "a"}, {"timings": TIMINGS}),
        stream({"usage": OPENAI}, {"content": '"usage": {"prompt_tokens": 1000}'}),
    ],
    ids=["openai", "its stream", "responses", "anthropic", "its stream", "llama.cpp", "quoted"],
)
def test_every_shape_gives_the_same_counts(answer):
    assert tokens_in(answer, answer) == Tokens(9, 4, 2)


def test_usage_at_the_start_of_a_long_answer_is_found():
    assert tokens_in(b'{"usage":{"prompt_tokens":9},"data":[0.1,', b"0.2]}") == Tokens(9, 0, 0)


FRAGMENTS = [b'"usage"', b'"timings"', b":", b"{", b"}", b'"prompt_tokens":', b'"cache_n":', b"-5"]
FRAGMENTS += [b"9" * 30, b"7", b",", b"null", b'"', b"\xff", b"[", b'"usage":{"prompt_tokens":']


@given(st.lists(st.sampled_from(FRAGMENTS), max_size=20).map(b"".join))
def test_no_answer_gives_an_error_or_an_absurd_count(answer):
    assert all(0 <= count < 2**48 for count in astuple(tokens_in(answer, answer)))
