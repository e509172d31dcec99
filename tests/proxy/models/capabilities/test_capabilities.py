import json

import pytest

from proxy.backends import Abilities
from proxy.models.capabilities import from_files
from tests.support.configs import loaded
from tests.support.ggufs import write_gguf

TOOLS = {"supports_tools": True, "supports_tool_calls": True}
PROPS = {
    "default_generation_settings": {"n_ctx": 3000},
    "modalities": {"vision": True, "audio": False},
    "chat_template_caps": TOOLS,
}


def read(command, *env):
    model = {"cmd": f"{command} --port ${{PORT}}", "env": env}
    return from_files.read(loaded(json.dumps({"models": {"a": model}})).models["a"])


@pytest.mark.parametrize(
    ("flags", "context"),
    [
        ("", 8192),
        ("-c 0", 8192),
        ("-np 4", 8192),
        ("-c 4096", 4096),
        ("--ctx_size=4096 -np 4", 1024),
        ("-c 4096 -np 4 -kvu", 4096),
        ("-c 32768", 8192),
        ("-c 32768 --parallel 8", 4096),
        ("-c 32768 --rope-scaling yarn", 32768),
        ("-c lots", 8192),
        ("-np 4 --kv-unified-per-slot 2048", 2048),
    ],
)
def test_the_context_is_one_requests_share_of_what_the_command_asks_for(tmp_path, flags, context):
    file = write_gguf(tmp_path / "m.gguf", context_length=8192)
    assert read(f"llama-server -m {file} {flags}").context == context


def test_files_tell_of_tools_senses_and_embedding(tmp_path):
    chat = write_gguf(tmp_path / "chat.gguf", template="{% if tools %}<think>", context_length=8)
    ears = write_gguf(tmp_path / "mmproj.gguf", architecture="clip", has_audio_encoder=1)
    bert = write_gguf(tmp_path / "bert.gguf", context_length=8, pooling_type=1)
    assert read(f"llama-server -m {chat} --mmproj {ears}") == Abilities(
        8, ["text", "audio"], ["text"], tools=True, thinks=True
    )
    assert read(f"docker run -v {tmp_path}:/m x/llama.cpp -m /m/chat.gguf").tools
    assert read(f"llama-server -m {chat} --no-jinja").tools is False
    assert read(f"llama-server -m {bert}").embeds
    assert read(f"llama-server -m {bert} --reranking").reranker
    assert read("llama-server -hf org/repo", "LLAMA_ARG_CTX_SIZE=512").context == 512
    assert read("other-server -m /m/ggml.bin -c 5") == Abilities()


def test_vllms_flags_and_folder_tell_its_context(tmp_path):
    (tmp_path / "config.json").write_text('{"text_config": {"max_position_embeddings": 900}}')
    assert read(f"vllm serve {tmp_path}").context == 900
    found = read(f"vllm serve {tmp_path} --max-model-len 32K --enable-auto-tool-choice")
    assert (found.context, found.tools) == (32768, True)


async def entry(yard, name="a"):
    return (await yard.http.get(f"/v1/models/{name}")).json()


def telling(yard, told, *flags, **settings):
    return {"a": yard.fake("a", "--tells", json.dumps(told), *flags, **settings)}


async def test_the_engines_word_replaces_the_files_and_outlasts_a_restart(yard):
    file = write_gguf(yard.folder / "m.gguf", context_length=8192)
    models = telling(yard, {"/props": PROPS}, "--model", file, aliases=["x"])
    await yard.start(models=models)
    before = await entry(yard)
    assert (before["context_length"], before["context_window"], yard.starts()) == (8192, 8192, [])
    await yard.echo("a")
    await entry(yard)
    await yard.stack.aclose()
    await yard.start(models=models)
    after = await entry(yard, "x")
    assert (after["context_length"], after["meta"]["n_ctx"], yard.starts()) == (3000, 3000, ["a"])
    assert after["capabilities"] == {"vision": True, "function_calling": True}

    await yard.reload(models=telling(yard, {}, "--model", file, "--ctx-size", 100))
    assert (await entry(yard))["context_length"] == 100


@pytest.mark.parametrize(
    ("written", "context", "flags"),
    [
        ({"context": 7, "tools": False}, 7, {"vision": True}),
        ({"in": ["text"]}, 3000, {"function_calling": True}),
        ({"disableAuto": True}, None, None),
    ],
)
async def test_what_the_user_wrote_wins(yard, written, context, flags):
    await yard.start(models=telling(yard, {"/props": PROPS}, "--ctx-size", 9, capabilities=written))
    await yard.echo("a")
    found = await entry(yard)
    assert (found.get("context_length"), found.get("capabilities")) == (context, flags)


async def test_vllm_tells_the_context_of_the_model_that_it_is_asked_for(yard):
    data = [{"id": "other", "max_model_len": 1}, {"id": "real", "max_model_len": 2048}]
    await yard.start(models=telling(yard, {"/v1/models": {"data": data}}, useModelName="real"))
    await yard.echo("a")
    assert (await entry(yard))["context_length"] == 2048


@pytest.mark.parametrize(
    "told",
    [
        {"/v1/models": "hangs"},
        {"/v1/models": {"data": [1]}, "/props": {"default_generation_settings": []}},
        {"/v1/models": {"data": {}}, "/props": {"default_generation_settings": {"n_ctx": "9"}}},
    ],
)
async def test_an_engine_that_tells_nonsense_or_nothing_still_serves(yard, told):
    await yard.start(models=telling(yard, told))
    await yard.echo("a")
    assert "context_length" not in await entry(yard)
