"""What engines answer and print."""

import asyncio
import json
import math
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from unittest.mock import Mock

import msgspec
import pytest
from hypothesis import example
from hypothesis import strategies as st

from proxy.backends import Abilities
from proxy.backends.gpus import Device
from proxy.core.errors import Failure
from proxy.engines.control import Control, ControlError
from proxy.engines.instance import Instance
from proxy.engines.llama_cpp import log as llama_log
from proxy.engines.llama_cpp.room import room_of
from proxy.engines.llama_cpp.slots import Slots
from proxy.engines.relay.events import EventReader
from proxy.engines.relay.messages import Broken, Collector, ResponseHead
from proxy.engines.relay.still_loading import says_it_is_loading
from proxy.gateway.dialects.ollama.answers import Translation
from proxy.gateway.embeddings.vectors import parse_vectors, send_joined
from proxy.gateway.recorder import Recorder
from proxy.gateway.request import Request
from proxy.router import TicketKind
from proxy.server.api.ollama import vectors
from proxy.server.api.ollama.exchange import raise_for_refusal
from proxy.store import activity
from proxy.store.migrations import migrate
from proxy.telemetry.activity import Activity
from proxy.telemetry.metrics import Metrics
from tests.support.configs import ONE_MODEL, loaded
from tests.support.fuzzing import damaged, fuzz, json_like, twisted

CALL = {"index": 0, "id": "1", "function": {"name": "f", "arguments": '{"a": 1}'}}
CHANCES = {"content": [{"token": "a", "logprob": -1.0, "top_logprobs": [{"token": "a"}]}]}
ANSWER = {
    "choices": [
        {
            "delta": {"content": "Hi", "reasoning_content": "Hm", "tool_calls": [CALL]},
            "logprobs": CHANCES,
            "finish_reason": "stop",
        }
    ],
    "usage": {
        "prompt_tokens": 7,
        "completion_tokens": 3,
        "prompt_tokens_details": {"cached_tokens": 2},
    },
    "timings": {"prompt_n": 5, "cache_n": 2, "predicted_per_second": 9.5, "draft_n": 4},
}
COMPLAINT = {"error": {"code": 500, "message": "out of memory"}}


class Answering:
    """In place of a `Control`."""

    def __init__(self, answer):
        self._answer = answer

    async def call(self, *_):
        return self._answer if isinstance(self._answer, dict) else {}

    async def call_for_list(self, _):
        if not isinstance(self._answer, list):
            raise ControlError
        return self._answer


@fuzz(json_like(ANSWER, COMPLAINT), st.sampled_from([200, 500]))
async def test_any_answer_can_be_counted_shown_and_saved(answer, status):
    metrics, latest, request = Metrics(), Activity(None), Request(TicketKind.LIVE, "a")
    latest.resize(1)
    request.model, request.response.sink = "a", Collector()
    request.response.start(ResponseHead(status, []))
    request.response.write(answer)
    Recorder(metrics, latest).add(request)
    assert b'swapyard_requests_total{model="a"' in await metrics.exposition()
    (entry,) = latest.entries
    assert json.loads(msgspec.json.encode(entry))["status"] == status
    with closing(sqlite3.connect(":memory:")) as db:
        migrate(db)
        activity.add(db, [entry], keep=1)
        assert activity.latest(db, 1) == [msgspec.structs.replace(entry, error="")]


@fuzz(st.lists(json_like(ANSWER, COMPLAINT), max_size=3), st.sampled_from([3, 50, 10**6]))
def test_a_stream_for_ollama_breaks_off_or_is_the_same_however_it_is_cut(events, step):
    stream = b"".join(b"data: %b\n\n" % event for event in events)

    def translated(step):
        reader, translation = EventReader(), Translation("H", is_chat=True, top_logprobs=1)
        pieces = (stream[at : at + step] for at in range(0, len(stream), step))
        with suppress(Broken):
            lines = [
                translation.translate_event(event)
                for piece in pieces
                for event in reader.feed(piece)
            ]
            return msgspec.json.encode([*lines, translation.rest()])
        return None

    assert translated(step) == translated(10**6)


VECTORS = {
    "model": "a",
    "data": [{"index": 1, "embedding": [0.5]}, {"index": 0, "embedding": "AAAA"}],
    "usage": {"prompt_tokens": 3},
}


@fuzz(json_like(VECTORS))
async def test_merged_vectors_give_a_502_or_an_answer_for_each_client(body):
    try:
        pieces = parse_vectors(body, "a", 2).split([1, 1], [3, 4])
    except Failure as failure:
        assert failure.status == 502
        return
    for piece in pieces:
        await send_joined([piece], answer := Collector())
        with suppress(RecursionError):
            text = answer.body.decode(errors="replace")
            assert [item["index"] for item in json.loads(text, parse_int=str)["data"]] == ["0"]


@fuzz(json_like({"data": [{"index": 1, "embedding": [3, 4.0]}, {"embedding": [0, 0]}]}))
def test_vectors_for_ollama_are_left_out_or_are_no_longer_than_one(body):
    for vector in vectors.from_response(body, 2, scales=True):
        assert math.hypot(*json.loads(vector)) < 1.001


TOO_LONG = {"error": {"message": "request (4100 tokens) exceeds the available context size (2048)"}}


@fuzz(json_like(TOO_LONG, {"error": "Loading model"}), st.sampled_from([400, 500, 503]))
def test_a_refusal_stays_one_whatever_it_says(body, status):
    (answer := Collector()).start(ResponseHead(status, []))
    answer.write(body)
    if says_it_is_loading(answer, has_served=True):
        assert says_it_is_loading(answer, has_served=False)
    with pytest.raises(Failure) as raised:
        raise_for_refusal(answer)
    assert msgspec.json.encode(raised.value.openai_body())
    assert 0 <= getattr(raised.value, "share", 0) < 1


STARTING = b"downloading 12.5 MiB (40%)\nload_tensors: offloaded 20/33 layers to GPU\n"


@fuzz(damaged([STARTING]))
@example(STARTING.replace(b"20", b"9" * 5000))
@example(STARTING + b"1" * 10**6)
def test_whatever_a_starting_engine_prints_reaches_the_log(output):
    spec = loaded("models: {a: {cmd: 'llama-server --port ${PORT}'}}").models["a"]
    instance = Instance(spec, 0, services := Mock(), on_death=None)
    instance._output(output)
    services.logs.engine_output.assert_called_once_with("a", output)
    assert 0 <= instance.llama.layers_offloaded < 10**9


PROPS = {
    "default_generation_settings": {"n_ctx": 4096},
    "chat_template": "tools",
    "chat_template_caps": {"supports_tools": True},
    "modalities": {"vision": True},
    "total_slots": 4,
    "n_saved": 200,
    "n_restored": 200,
}
LISTED = {"data": [{"id": "a", "max_model_len": 4096, "parent": None}]}


@fuzz(twisted(PROPS, LISTED))
def test_what_an_engine_tells_of_itself_is_ignored_or_has_its_types(told):
    control = Control(None, loaded(ONE_MODEL).models["a"])
    control.call = Answering(told).call
    found = asyncio.run(control.ask_abilities())
    assert msgspec.json.decode(msgspec.json.encode(found), type=Abilities | None) == found


SLOTS = [{"id": n, "id_task": 7, "n_prompt_tokens": 200, "is_processing": False} for n in range(2)]


@fuzz(twisted(PROPS, SLOTS))
@example([SLOTS[0] | {"id": None}])
@example(PROPS | {"total_slots": float("inf")})
async def test_slots_are_counted_in_whole_numbers_or_not_at_all(told):
    flags = loaded("models: {a: {cmd: 'llama-server --port ${PORT}'}}").models["a"].backend
    room = room_of(told if isinstance(told, dict) else {}, flags, is_shared=None)
    assert 0 <= room.slots <= 256
    assert type(room.context) is type(room.shared_context) is int
    slots = Slots(Answering(told), Path("folder"), room.slots)
    with suppress(ControlError):
        await slots.is_asleep()
        assert 0 <= (await slots.save(0))[1] < 2**31
        assert 0 <= await slots.restore(0, Path("folder/file")) < 2**31
    for slot in await slots.idle():
        assert type(slot.id) is type(slot.task) is type(slot.tokens or 0) is int


LOG = b"""Available devices:
  CUDA0: A card (24000 MiB, 23000 MiB free)
srv: worst-case memory usage of mmproj is 12.5 MiB
| memory breakdown [MiB] | total free self model context compute unaccounted |
|   - CUDA0 (A card) | 24000 = 23000 + (900 = 700 + 150 + 50) + 100 |
|   - CUDA0_Split |   100 =   100 +  0 +  0  |
|   - Host  |   100 =   100 +  0 +  0  |
projected to use so much
"""


@fuzz(damaged([LOG]))
@example(LOG.replace(b"900", b"9" * 5000))
@example(LOG.replace(b"12.5", b"1.2.5"))
def test_a_log_gives_no_sizes_or_sizes_that_can_be_kept(log):
    text = log.decode(errors="replace")
    for found in llama_log.listed_devices(text), llama_log.dry_run(text):
        kind = list[Device] | llama_log.DryRun | None
        assert msgspec.json.decode(msgspec.json.encode(found), type=kind) == found
