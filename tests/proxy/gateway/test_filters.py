import json
from email import message_from_bytes

from hypothesis import given
from hypothesis import strategies as st

from proxy.errors import ApiError
from proxy.gateway import form_body
from proxy.gateway.json_body import rewrite
from tests.support.yard import CHAT


async def test_filters_apply_in_order_and_leave_the_rest_as_it_was(yard):
    filters = {
        "stripParams": "top_k, options.seed, model, temperature",
        "setParams": {"temperature": 0.5, "kwargs.think": False, "model": "no"},
        "setParamsByID": {"${MODEL_ID}:high": {"kwargs.think": True}},
    }
    await yard.start(models={"a": yard.fake("a", useModelName="real", filters=filters)})
    body = (
        '{"model":"a","big":12345678901234567890.10,"top_k":1,"options":{"seed":1,"s":"\\u00e9"}}'
    )
    assert (await yard.http.post(CHAT, content=body)).json()["body"] == (
        '{"model":"real","big":12345678901234567890.10,"options":{"s":"\\u00e9"},'
        '"temperature":0.5,"kwargs":{"think":false}}'
    )
    high = await yard.echo("a:high", kwargs={"own": 1})
    assert json.loads(high["body"])["kwargs"] == {"own": 1, "think": True}


async def test_the_older_name_of_strip_params_works(yard):
    await yard.start(models={"a": yard.fake("a", filters={"strip_params": "x"})})
    assert (await yard.echo("a", x=1))["body"] == '{"model":"a"}'


async def test_the_engines_name_goes_into_a_form_too(yard):
    await yard.start(models={"a": yard.fake("a", useModelName="real")}, defaultModel="a")
    for fields in ({"model": "a"}, {}):
        response = await yard.http.post("/v1/images/edits", data=fields, files={"file": b"\0a\r\n"})
        seen = response.json()
        head = f"Content-Type: {seen['headers']['content-type']}\r\n\r\n"
        parts = message_from_bytes((head + seen["body"]).encode("latin-1")).get_payload()
        assert [part.get_payload(decode=True) for part in parts] == [b"real", b"\0a\r\n"]


def test_a_dotted_name_never_changes_the_configs_own_value():
    configured = {"a": 1}
    assert rewrite(b"{}", [], [("k", configured), ("k.b", 2)]) == b'{"k":{"a":1,"b":2}}'
    assert configured == {"a": 1}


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
        renamed = form_body.with_model(body, b"x", "new")
    except ApiError as error:
        assert error.status == 400
    else:
        assert form_body.model_in(renamed, b"x") == "new"
