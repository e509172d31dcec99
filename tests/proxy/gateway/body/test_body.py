import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.core import json_text
from proxy.core.errors import Failure
from proxy.engines.prompts import size_of
from proxy.gateway.body import Edit, JsonBody, form
from proxy.machine import offload


def rewrite(body, strip, assign):
    edits = [Edit(path.split("."), None) for path in strip]
    edits += [Edit(path.split("."), json.dumps(value).encode()) for path, value in assign]
    return json_text.edited(body, edits)


def test_a_dotted_name_reaches_into_a_value_that_was_just_set():
    assert rewrite(b"{}", [], [("k", {"a": 1}), ("k.b", 2)]) == b'{"k":{"a": 1,"b":2}}'


def test_a_number_in_a_path_is_a_place_in_a_list():
    body = b'{"m":[{"x":1},{"x":2}]}'
    assert rewrite(body, ["m.0.x", "m.5", "m.x"], [("m.1.x", 3)]) == b'{"m":[{},{"x":3}]}'


KEYS = st.sampled_from(["a", "b", "é", ""])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=4),
    lambda inner: st.dictionaries(KEYS, inner, max_size=3),
)
PATHS = st.lists(KEYS, min_size=1, max_size=3)


@given(
    st.dictionaries(KEYS, VALUES),
    st.lists(PATHS),
    st.lists(st.tuples(PATHS, VALUES)),
    st.booleans(),
)
def test_rewriting_equals_editing_the_parsed_body(body, strip, assign, pretty):
    text = json.dumps(body, indent=1 if pretty else None).encode()
    result = rewrite(text, map(".".join, strip), [(".".join(path), v) for path, v in assign])
    for *parents, last in strip:
        node = body
        for key in parents:
            node = node.get(key) if isinstance(node, dict) else None
        if isinstance(node, dict):
            node.pop(last, None)
    for (*parents, last), value in assign:
        node = body
        for key in parents:
            if not isinstance(node.get(key), dict):
                node[key] = {}
            node = node[key]
        node[last] = json.loads(json.dumps(value))
    assert json.loads(result) == body


FORM_PIECES = [b"--x", b"\r\n", b"\r\n\r\n", b"--", b"a", b"\r\n--x", b"\xff"]
FORM_PIECES += [b'\r\nContent-Disposition: form-data; name="model"']


@given(st.lists(st.sampled_from(FORM_PIECES), max_size=12).map(b"".join))
def test_any_form_is_refused_or_takes_a_new_name(body):
    try:
        renamed = form.with_model(body, b"x", "new")
    except Failure as error:
        assert error.status == 400
    else:
        assert form.envelope_of(renamed, b"x")[0] == "new"


@pytest.mark.parametrize(
    "head",
    [
        b'Content-Disposition: form-data; name="Model"',
        b"content-disposition: form-data;\r\n name=model",
        b"Content-Disposition: form-data; name*=utf-8''mod%65l",
        b"Content-Disposition: form-data; filename*=utf-8''a; filename*0=b; name=model",
    ],
)
def test_a_forms_second_name_for_a_model_is_replaced_however_it_is_spelt(head):
    first = b'Content-Disposition: form-data; name="model"'
    body = b"--x\r\n%b\r\n\r\na\r\n--x\r\n%b\r\n\r\nother\r\n--x--" % (first, head)
    assert form.with_model(body, b"x", "a") == body.replace(b"other", b"a")


SPACE = st.sampled_from(["", " ", "\n\t"])
ODD_VALUES = ["NaN", "-Infinity", "Infinity", "1e999", "1.10", "12", "1", "9" * 5000, "null"]
ODD_VALUES += [r'"\ud83d"', r'"\uDC00x"', r'"\\ud"', '"NaN, Infinity"', r'"\"}"', '"\udcff"']
ODD_KEYS = st.sampled_from(['"a"', '"b"', r'"\u0061"', '"NaN"', r'"\ud83d"', '""', '"\udcff"'])


def listed(opening, members, closing):
    spaced = st.tuples(SPACE, members, SPACE).map("".join)
    return st.lists(spaced, max_size=4).map(lambda all: opening + ",".join(all) + closing)


def objects(values):
    return listed("{", st.tuples(ODD_KEYS, SPACE, st.just(":"), SPACE, values).map("".join), "}")


ODD_JSON = st.recursive(
    st.sampled_from(ODD_VALUES),
    lambda inner: objects(inner) | listed("[", inner, "]"),
    max_leaves=6,
)


@given(objects(ODD_JSON), objects(ODD_JSON))
async def test_only_the_named_field_changes_whatever_stands_around_it(before, after):
    members = [text[1:-1] for text in (before, '{ "model" : "NaN🚂" }', after) if text != "{}"]
    data = f" {{{','.join(members)}}}\n".encode(errors="surrogateescape")
    body = await JsonBody.read(data)
    assert body.model == "NaN🚂"
    assert await body.edited("b", []) == data.replace('"NaN🚂"'.encode(), b'"b"')


@given(st.lists(st.sampled_from([*'[]{},:-1.\\"', '"a"', "NaN", "Infinity", r"\ud8"]), max_size=6))
async def test_a_body_is_taken_exactly_if_python_reads_it(pieces):
    text = f'{{"x": {"".join(pieces)}}}'
    try:
        json.loads(text)
    except ValueError:
        with pytest.raises(Failure, match="not valid JSON"):
            await JsonBody.read(text.encode())
    else:
        assert (await JsonBody.read(text.encode())).model == ""


def test_a_field_that_is_set_or_stripped_keeps_no_twin():
    body = rb'{"model":"b","Top_K":1,"mod\u0065l":"a","MODEL":"c","o":{"s":1},"o":{"s":2,"S":3}}'
    assert rewrite(body, ["top_k", "o.s"], [("model", "a")]) == (
        rb'{"mod\u0065l":"a","o":{},"o":{"S":3}}'
    )


@pytest.mark.parametrize("padding", [0, 10**5, offload.BIG], ids=["loop", "thread", "process"])
async def test_a_body_gives_the_same_answers_wherever_the_work_runs(padding):
    data = b'{"model": "a", "max_tokens": 5000, "x": NaN, "prompt_cache_key": "k", '
    data += b'"input": ["\\ud83d", "%b"]}'
    body = await JsonBody.read(data := data % (b"A" * padding))
    assert await body.edited("b", []) == data.replace(b'"a"', b'"b"')
    assert 5000 < await body.tokens() < 8000
    named_alike = await JsonBody(b'{"prompt_cache_key": "k"}').prefix()
    assert (await body.prefix()).conversation == named_alike.conversation
    inputs = await body.inputs(2)
    assert inputs.body_for(inputs.items[:1]).endswith(b'"input": ["\\ud83d"]}')


@pytest.mark.parametrize(
    ("text", "tokens"),
    [("gattacacgt" * 200, 1060), ("a h c " * 333, 991), ("gattacacgt " * 150, 786)],
)
def test_room_is_reserved_for_letters_that_spell_no_words(text, tokens):
    """`tokens` is what SmolLM2 makes of so many random letters."""
    assert size_of(json.dumps({"prompt": text}).encode(), cautious=True).prompt > tokens
