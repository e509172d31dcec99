import asyncio
import json
import threading

from proxy.core.tasks import cancel
from proxy.engines.control import ControlError
from proxy.engines.llama_cpp import prompt_files
from proxy.engines.llama_cpp.conversations import Conversations
from proxy.engines.llama_cpp.prompt_cache import PromptCache
from proxy.engines.llama_cpp.slots import Slot, Slots
from proxy.engines.relay.messages import Collector, ResponseHead
from proxy.engines.relay.recording import RecordingSink
from proxy.machine import disk
from proxy.telemetry.metrics import Metrics
from tests.support.configs import loaded
from tests.support.yard import until


class Engine:
    """One slot of 500 tokens. Its list of slots can fail or hang."""

    def __init__(self, folder):
        self.folder, self.failures, self.answers = folder, 0, asyncio.Event()
        self.asked = asyncio.Queue()

    async def call(self, method, path, body=None):
        if body:
            (self.folder / body["filename"]).write_text("tokens")
        return {"total_slots": 1, "n_saved": 500}

    async def call_for_list(self, path):
        self.asked.put_nowait(path)
        await self.answers.wait()
        if self.failures:
            self.failures -= 1
            raise ControlError("busy")
        return [{"id": 0, "id_task": 1, "n_prompt_tokens": 500, "is_processing": False}]


async def talk(conversations, word):
    response = RecordingSink()
    response.sink = Collector()
    body = json.dumps({"prompt": f"{word} " * 1000}).encode()
    async with conversations.turn("/completion", body, response):
        response.start(ResponseHead(200, []))
        response.write(b'{"usage": {"prompt_tokens": 500}}')


async def test_a_list_of_slots_that_failed_once_is_asked_for_again(tmp_path):
    engine = Engine(tmp_path)
    engine.failures = 1
    engine.answers.set()
    slots = Slots(engine, tmp_path, 1)
    assert [await slots.idle(), await slots.idle()] == [[Slot(0)], [Slot(0, 1, 500)]]


async def test_clients_that_leave_during_a_save_do_not_turn_the_cache_off(tmp_path):
    spec = loaded("models: {a: {cmd: 'run ${PORT}'}}").models["a"]
    cache = PromptCache(tmp_path, Metrics())
    cache.size_limit = 2**20
    engine = Engine(await cache.folder_for(spec, 0))
    conversations = Conversations(spec, cache, Slots(engine, engine.folder, 1), engine.folder)
    await conversations.open()

    await talk(conversations, "first")
    for _ in range(3):
        leaver = asyncio.create_task(talk(conversations, "second"))
        await engine.asked.get()
        await cancel(leaver)
    engine.answers.set()
    await talk(conversations, "third")
    assert [saved.tokens for saved in cache.saved["a"]] == [500]


async def test_a_hung_cache_disk_costs_only_the_cache(yard, monkeypatch):
    answers = threading.Event()
    for name in "touch_disk", "prepare":
        monkeypatch.setattr(prompt_files, name, lambda *_: answers.wait(100))
    monkeypatch.setattr(disk, "SPIN_UP_PATIENCE", 0.2)
    model = yard.with_slots("a", 1, "--slot-save-path", "${CACHE_DIR}", promptCache=True)
    await yard.start(models={"a": model})
    try:
        await asyncio.wait_for(yard.echo("a"), 30)
    finally:
        answers.set()
    assert "could not reach the disk of the prompt cache" in yard.log


async def test_no_request_waits_for_a_save_to_a_hung_disk(tmp_path, monkeypatch):
    spec = loaded("models: {a: {cmd: 'run ${PORT}'}}").models["a"]
    cache = PromptCache(tmp_path, Metrics())
    cache.size_limit = 2**20
    engine = Engine(await cache.folder_for(spec, 0))
    conversations = Conversations(spec, cache, Slots(engine, engine.folder, 1), engine.folder)
    answers = threading.Event()
    monkeypatch.setattr(prompt_files, "touch_disk", lambda _: answers.wait(100))
    try:
        for word in "abcde":
            await asyncio.wait_for(talk(conversations, word), 30)
    finally:
        answers.set()
    await until(lambda: tmp_path not in disk._under_way)
    engine.answers.set()
    await talk(conversations, "healed")
    assert [saved.tokens for saved in cache.saved["a"]] == [500]
