"""What clients send."""

import email
import io
import json
from contextlib import suppress

import click
import msgspec
from hypothesis import example
from hypothesis import strategies as st

from proxy.batches.input_file import BadLine, LineSplitter, parse_line
from proxy.cli import batch_input
from proxy.core import json_text
from proxy.core.errors import Failure
from proxy.engines import prompts
from proxy.engines.prefix import prefix_of
from proxy.gateway.body import Edit, form
from proxy.gateway.body.body import envelope_of
from proxy.gateway.body.inputs import Inputs, layout_of
from proxy.gateway.dialects.ollama import requests
from proxy.server.api.ollama import chats, vectors
from tests.support.fuzzing import damaged, fuzz, json_like

CHAT = {
    "messages": [{"role": "user", "content": [{"type": "text", "text": 'a "b"\\'}]}, {"role": "x"}],
    "model": "a",
    "options": {"seed": 1, "top": [1.5e3, {}]},
    "max_tokens": 5,
    "stream": True,
}
EMBEDDING = {"model": "a", "input": ["one", "two"], "encoding_format": "float", "user": None}
TOKENS = {"input": [[1, 2], [3]], "prompt": "x", "prompt_cache_key": "k"}


def parsed(text):
    """By the standard library. A number stays text, so that NaN equals itself."""
    return json.loads(text.decode(), parse_int=str, parse_float=str, parse_constant=str)


def is_taken(body):
    with suppress(Failure):
        return bool(envelope_of(body))
    return False


@fuzz(json_like(CHAT, EMBEDDING, TOKENS))
def test_the_rewriter_agrees_with_a_real_parser(body):
    try:
        wanted = parsed(body)
    except (UnicodeDecodeError, RecursionError):  # Those are for the engine to take or refuse.
        return
    except ValueError:
        assert not is_taken(body)
        return
    if not is_taken(body):
        name = json.loads(body, parse_int=float).get("model") if isinstance(wanted, dict) else 0
        assert not isinstance(name, str | None) or not name.isascii()
        return
    edits = [Edit(["stream"], None), Edit(["new", "x"], b"2"), Edit(["model"], b'"b"')]
    wanted = {k: v for k, v in wanted.items() if k.casefold() not in ("stream", "model")}
    assert parsed(json_text.edited(body, edits)) == wanted | {"model": "b", "new": {"x": "2"}}


@fuzz(json_like(CHAT, EMBEDDING, TOKENS))
def test_a_body_that_is_taken_can_be_read_for_routing(body):
    if not is_taken(body):
        return
    assert prompts.size_of(body).prompt > 0
    assert prefix_of(body).size >= 0
    assert is_taken(prompts.with_system_prompt(body, "Be brief."))
    if layout := layout_of(body, 100):
        inputs = Inputs(body, layout)
        assert is_taken(inputs.body_for(inputs.items))


def as_form(*parts):
    heads = (b'--B\r\nContent-Disposition: form-data; name="%b"\r\n\r\n%b\r\n' % p for p in parts)
    return b"".join(heads) + b"--B--\r\n"


def fields_by_a_real_parser(body):
    message = email.message_from_bytes(b"Content-Type: multipart/form-data; boundary=B\n\n" + body)
    return [
        (part.get_param("name", header="content-disposition"), part.get_payload(decode=True))
        for part in message.get_payload()
    ]


VALUES = st.lists(st.sampled_from([b"a", b"\r\n", b"--", b"-B", b'name="model"', b"\xff"]))
FORMS = st.lists(
    st.tuples(st.sampled_from([b"model", b"file", b"models"]), VALUES.map(b"x".join)), min_size=1
).map(lambda parts: as_form(*parts))


@fuzz(FORMS)
def test_renaming_a_form_changes_its_models_and_nothing_else(body):
    before = fields_by_a_real_parser(body)
    after = fields_by_a_real_parser(form.with_model(body, b"B", "new"))
    assert {value for name, value in after if name == "model"} == {b"new"}
    assert [f for f in after if f[0] != "model"] == [f for f in before if f[0] != "model"]


@fuzz(damaged(FORMS))
def test_a_damaged_form_is_refused_or_takes_its_new_name(body):
    try:
        renamed = form.with_model(body, b"B", "new")
    except Failure as failure:
        assert failure.status == 400
    else:
        assert form.envelope_of(renamed, b"B")[0] == "new"


CALL = {"id": "1", "function": {"name": "f", "arguments": {"a": 1}}}
FOR_OLLAMA = {
    "model": "a",
    "messages": [
        {"role": "user", "content": "Hi", "images": ["iVBORw0KGgo="]},
        {"role": "assistant", "thinking": "Hm", "tool_calls": [CALL]},
        {"role": "tool", "tool_name": "f", "tool_call_id": "1"},
        {"role": "user"},
    ],
    "tools": [{"type": "function", "function": {"name": "f", "parameters": {"a": None}}}],
    "options": {"num_predict": 5, "seed": 1, "temperature": 0.5, "stop": ["x"]},
    "format": {"type": "object"},
    "keep_alive": "1h5m",
    "think": "low",
    "logprobs": True,
    "top_logprobs": 2,
    "prompt": "p",
    "suffix": "s",
    "template": "",
}


@fuzz(json_like(FOR_OLLAMA))
@example(b'{"model": "a", "keep_alive": "-"}')
@example(b'{"model": "a", "keep_alive": "%b"}' % (b"1" * 10**6))
def test_a_request_for_ollama_gets_400_or_becomes_json_for_the_engine(body):
    try:
        asked = requests.parse(body, requests.Generation)
        named = chats.summary_of(body, is_chat=True).named
        assert named.wanted and (named.ttl or 0) >= 0
        requests.check_template(asked)
        messages = asked.messages or []
        messages = requests.without_the_oldest(messages, 0.5) or messages
        ways = requests.as_chat(asked, messages), requests.as_completion(asked)
    except Failure as failure:
        assert failure.status == 400
    else:
        assert all(is_taken(msgspec.json.encode(fields)) for fields in ways)


@fuzz(json_like({"model": "a", "input": ["one", "two"], "dimensions": 2, "keep_alive": -1}))
def test_so_does_a_request_for_ollamas_embeddings(body):
    try:
        named = vectors.summary_of(body, is_old_form=False).named
        assert named.wanted and (named.ttl or 0) >= 0
        sent = vectors.body_for_engine(body, is_old_form=False, model="a", raw_fields={})
    except Failure as failure:
        assert failure.status == 400
    else:
        assert is_taken(sent)


LINES = [
    {
        "custom_id": "1",
        "method": "POST",
        "url": "/v1/chat/completions",
        "body": CHAT | {"stream": False},
    },
    {"custom_id": 2, "model": "a", "system": "s", "prompt": "p", "messages": [{}], "seed": 1},
]


@fuzz(st.lists(json_like(*LINES), min_size=1, max_size=2), st.sampled_from([[], ["a", "b"]]))
@example([b'{"model": "a", "prompt": "p", "messages": NaN}'], [])
def test_a_batch_file_is_refused_by_its_line_or_becomes_requests(tmp_path, lines, models):
    (file := tmp_path / "in.jsonl").write_bytes(b"\n".join(lines))
    try:
        batch_input.prepare(file, models, upload := io.BytesIO())
    except click.ClickException as error:
        assert str(file) in error.message
        upload = io.BytesIO(file.read_bytes())  # Another client would send it as it is.
    splitter = LineSplitter()
    with suppress(BadLine):
        for number, text in splitter.feed(upload.getvalue()) + splitter.feed(b""):
            line = parse_line("job", batch_input.CHAT, number, text)
            assert line.custom_id.encode() and is_taken(line.body)
