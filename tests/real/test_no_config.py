"""A user with no config: their stores, their apps, and `swapyard run`."""

import asyncio
import json
import math
import re
import subprocess
import sys
from pathlib import Path

import ollama
import pytest
from langchain_ollama import ChatOllama, OllamaEmbeddings

from tests.support.ggufs import write_as_embedder
from tests.support.real import user
from tests.support.yard import needs, not_under_wine, swapyard

CHAT, EMBEDDER = "org/Smol-GGUF:Q4_1", "smol-embed:latest"
BRIEF, COUNT = {"temperature": 0, "num_predict": 6}, user("Count to ten.")
FOR_NODE = Path(sys.prefix, "node")

pytestmark = pytest.mark.xdist_group("no config")


@pytest.fixture(scope="module")
def embedder(tmp_path_factory, weights):
    return write_as_embedder(tmp_path_factory.mktemp("embedder") / "e.gguf", weights)


@pytest.fixture
def stores(home, weights, embedder, monkeypatch):
    monkeypatch.setenv("LLAMA_ARG_THREADS", "1")
    home.in_hub("org/Smol-GGUF", weights.name, weights.read_bytes())
    home.in_ollama("smol-embed/latest", model=embedder.read_bytes())


@pytest.fixture
async def host(yard, stores):
    await yard.launch("--ollama", "0", "--ctx-size", "1024")
    return re.search(r"Ollama's API is at (\S+)", yard.output.read_text())[1]


async def test_ollamas_client_for_python(yard, host):
    assert "found 1 model in" in yard.output.read_text()
    async with ollama.AsyncClient(host) as client:
        assert [model.model for model in (await client.list()).models] == [CHAT, EMBEDDER]
        assert (await client.show(CHAT)).modelinfo["llama.context_length"] == 1024
        assert (await client.show(EMBEDDER)).capabilities == ["embedding"]

        whole = await client.chat(CHAT, COUNT, options=BRIEF)
        parts = [part async for part in await client.chat(CHAT, COUNT, options=BRIEF, stream=True)]
        assert "".join(part.message.content for part in parts) == whole.message.content != ""
        assert (parts[-1].eval_count, parts[-1].done_reason) == (6, "length")
        assert parts[-1].prompt_eval_count == whole.prompt_eval_count > 6
        assert (await yard.echo("org/Smol-GGUF", messages=COUNT, max_tokens=1))["model"] == CHAT

        schema = {"type": "object", "properties": {"ok": {"type": "boolean"}}, "required": ["ok"]}
        bounded = {"temperature": 0, "num_predict": 40}
        shaped = await client.generate(CHAT, "Fine?", format=schema, options=bounded)
        assert type(json.loads(shaped.response)["ok"]) is bool
        assert (await client.generate(CHAT, "1, 2, 3,", raw=True, options=BRIEF)).response[
            :3
        ] == " 4,"
        yes = {"role": "assistant", "content": "Yes."}
        long = [*user("A long story. " * 420), yes, *user("A long story. " * 60), yes, *COUNT]
        assert 200 < (await client.chat(CHAT, long, options=BRIEF)).prompt_eval_count < 1024

        short, cut = (await client.embed(EMBEDDER, ["a", "word " * 2000], dimensions=64)).embeddings
        assert (len(short), math.hypot(*cut)) == (64, pytest.approx(1))
        assert math.hypot(*(await client.embeddings(EMBEDDER, "a")).embedding) > 2
        with pytest.raises(ollama.ResponseError, match="does not support chat"):
            await client.chat(EMBEDDER, COUNT)

        assert [model.model for model in (await client.ps()).models] == [CHAT, EMBEDDER]
        await client.generate(CHAT, keep_alive=0)
        assert [model.model for model in (await client.ps()).models] == [EMBEDDER]


@needs((FOR_NODE / "node_modules/ollama").exists(), "install npm, and run scripts/test")
async def test_ollamas_client_for_javascript(host):
    command = ["node", Path(__file__).with_name("ollama.mjs"), FOR_NODE, host, CHAT, EMBEDDER]
    told = json.loads(await asyncio.to_thread(subprocess.check_output, command, timeout=100))
    assert told.pop("whole") == told.pop("streamed") != ""
    assert told == {"listed": [CHAT, EMBEDDER], "sizes": [576, 576], "loaded": [EMBEDDER]}


async def test_langchain(yard, host):
    def use():
        chat = ChatOllama(model=CHAT, base_url=host, validate_model_on_init=True, **BRIEF)
        whole = chat.invoke("Count to ten.")
        assert "".join(part.content for part in chat.stream("Count to ten.")) == whole.content != ""
        assert whole.usage_metadata["output_tokens"] == 6
        vectors = OllamaEmbeddings(model="smol-embed", base_url=host).embed_documents(["a", "b"])
        assert list(map(len, vectors)) == [576, 576]
        ChatOllama(model=CHAT, base_url=host, keep_alive=0, **BRIEF).invoke("Bye.")

    await asyncio.to_thread(use)
    await yard.reaches({EMBEDDER: "ready"})


async def test_run_answers_a_pipe_through_a_running_server_or_its_own(yard, stores, monkeypatch):
    monkeypatch.setenv("LLAMA_ARG_N_PREDICT", "5")
    own = swapyard("run", "--ctx-size", 512, CHAT, "Finish this:", input="One, two,")
    assert (own.returncode, own.stderr, bool(own.stdout.strip())) == (
        0,
        f"Loading {CHAT}\n{CHAT}: CPU\n",
        True,
    )
    assert "[INFO]" not in own.stdout
    assert (
        "did you mean" in swapyard("run", "--ctx-size", 512, "org/smal-gguf", "Hi", input="").stderr
    )

    await yard.launch("--ctx-size", "512")
    assert swapyard("run", "--url", yard.url, CHAT, input="Hi").returncode == 0
    assert await yard.running() == {CHAT: "ready"}


@not_under_wine
async def test_the_manuals_recipe_for_python_prints_three_answers(yard, host):
    page = (Path(__file__).parents[2] / "docs/guide/start.md").read_text("utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    code = code.replace("http://127.0.0.1:8080", yard.url).replace("http://127.0.0.1:11434", host)
    answers = []
    await asyncio.to_thread(exec, code.replace('"chat"', repr(CHAT)), {"print": answers.append})
    assert len(answers) == 3 and all(answers)
