import json
from email import message_from_bytes

import pytest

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


@pytest.mark.parametrize(
    ("sent", "arrives"),
    [
        ({}, {"max_tokens": 9, "o": {"k": 1}, "top_k": 2, "both": "firm"}),
        (
            {"max_tokens": 0, "o": {"k": None}, "top_k": 7, "both": 1},
            {"max_tokens": 0, "o": {"k": None}, "top_k": 2, "both": "firm"},
        ),
        ({"o": {"j": 5}}, {"max_tokens": 9, "o": {"j": 5, "k": 1}, "top_k": 2, "both": "firm"}),
    ],
)
async def test_a_name_with_a_question_mark_is_set_only_where_it_is_missing(yard, sent, arrives):
    params = {"max_tokens?": 9, "top_k?": 2, "both": "firm", "both?": "soft", "model?": "no"}
    filters = {"stripParams": "top_k", "setParams": params}
    filters["setParamsByID"] = {"a": {"o.k?": 1}, "m": {"o.k?": 1}}
    peer = {"proxy": f"http://127.0.0.1:{await yard.peer()}", "models": ["m"], "filters": filters}
    own = filters | {"setParamsByID": {"a": {"o.k?": 1}}}
    await yard.start(models={"a": yard.fake("a", filters=own)}, peers={"p": peer})
    for model in "am":
        assert json.loads((await yard.echo(model, **sent))["body"]) == {"model": model, **arrives}


async def test_set_params_by_id_gives_a_peers_model_a_second_name(yard):
    filters = {"setParamsByID": {"m": {"effort": 1}, "m:high": {"effort": 2}, "p/n:x": {"x": 1}}}
    url = f"http://127.0.0.1:{await yard.peer()}"
    await yard.start(peers={"p": {"proxy": url, "models": ["m", "n"], "filters": filters}})
    for name, arrives in [
        ("p/m", {"model": "m", "effort": 1}),
        ("m:high", {"model": "m", "effort": 2}),
        ("p/m:high", {"model": "m", "effort": 2}),
        ("n:x", {"model": "n", "x": 1}),
    ]:
        assert json.loads((await yard.echo(name))["body"]) == arrives
