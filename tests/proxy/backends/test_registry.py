"""Which engine a command runs."""

import re
from pathlib import Path

import pytest

import proxy
from proxy.backends import backend_for
from proxy.machine.system.command_lines import split
from tests.support.configs import errors, loaded, warnings

WRAPPED = [
    "{}",
    "env A=1 nice -n 5 {}",
    "sudo -u ai {}",
    "sh -c 'exec {} 2>&1'",
    "uv run {}",
    "uv run --python 3.12 --frozen --with=x --no-sync {}",
    "uv --directory . -q run {}",
    "uvx --from a-package {}",
    "docker run --rm -v /a:/b an-image {}",
]


def read(command, engine=None):
    return backend_for(split(command, "posix"), {}, engine)


@pytest.mark.parametrize("wrapper", WRAPPED)
@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("/opt/bin/llama-server -m W", "llama.cpp"),
        ("llama-server-vulkan.exe --model=W", "llama.cpp"),
        ("llama serve -m W", "llama.cpp"),
        ("python3 -P -m proxy engine -m W", "llama.cpp"),
        ("swapyard engine --model W", "llama.cpp"),
        ("vllm serve W", "vllm"),
        ("python -m vllm.entrypoints.openai.api_server --model W", "vllm"),
        ("python -m sglang.launch_server --model-path W", "sglang"),
        ("python -m vllm.entrypoints.cli.main serve W", "vllm"),
        ("python -m vllm.scripts serve W", "vllm"),
        ("sglang serve W", "sglang"),
        ("mlx_lm.server --model W", "mlx"),
        ("python -m mlx_lm server --model W", "mlx"),
        ("whisper-server -m W", "whisper.cpp"),
        ("sd-server --diffusion-model W", "sd.cpp"),
    ],
)
def test_each_engine_and_its_weights_are_found_behind_each_wrapper(wrapper, command, name):
    backend = read(wrapper.format(command))
    assert (backend.name, backend.weights) == (name, "W")


@pytest.mark.parametrize(
    "command",
    [
        "llama model list",
        "./start.sh vllm",
        "./llama-server-cuda.sh -m W",
        "./vllm.sh serve W",
        "ssh box llama-server -m W",
        "python -m http.server",
        "uv run",
        "uv run --with",
        "",
    ],
)
def test_what_only_looks_like_an_engine_is_none(command):
    assert read(command).name == "other"


def test_a_runner_may_name_a_version():
    assert read("uvx vllm@0.11.0 serve W").name == "vllm"


def test_a_runner_that_changes_its_folder_moves_relative_paths():
    assert Path(read("uv run --directory /srv vllm serve ./m").command.host_path("./m")) == Path(
        "/srv/m"
    )


def test_the_engine_key_says_what_a_script_runs():
    text = "models: {a: {cmd: './start.sh ${PORT} --gpu-memory-utilization 0.4', engine: vllm}}"
    assert loaded(text).models["a"].backend.gpu_share == 0.4


def test_the_engine_key_overrides_what_the_command_shows():
    assert read("llama-server -m W", "other").name == "other"


def test_an_unknown_engine_is_refused_with_the_known_ones():
    (error,) = errors("models: {a: {cmd: 'x ${PORT}', engine: vlm}}")
    assert "llama.cpp, vllm, sglang, mlx, whisper.cpp, sd.cpp, other" in error


def test_no_flag_is_added_to_a_script_that_may_not_pass_it_on():
    text = "models: {a: {cmd: './start.sh ${PORT}', engine: llama.cpp, promptCache: true}}"
    assert loaded(text).models["a"].argv == ("./start.sh", "${PORT}")
    assert "--slot-save-path" in warnings(text)[0]


@pytest.mark.parametrize(
    "settings",
    [
        "cmd: 'llama-server --port ${PORT} --pooling rank'",
        "cmd: 'llama-server --port ${PORT}', env: [LLAMA_ARG_EMBEDDINGS=1]",
    ],
)
def test_no_embedding_model_gets_a_prompt_cache(settings):
    spec = loaded(f"promptCache: true\nmodels: {{a: {{{settings}}}}}").models["a"]
    assert not spec.settings.prompt_cache


def test_no_other_code_knows_an_engines_flags_or_variables():
    root = Path(proxy.__file__).parent
    homes = [root / "backends", root / "engines/llama_cpp", root / "cli/engine.py"]
    knowledge = re.compile(
        r"LLAMA_ARG|GGML_|VLLM_|SGLANG_|--(slot-save|mmproj|gpu-memory|embedding|rpc|n-gpu|alias)"
        r"|backend\.(option|has)\(|backend\.name\s*(==|!=|in )|isinstance\([\w.]*backend"
    )
    outside = [file for file in root.rglob("*.py") if not any(map(file.is_relative_to, homes))]
    assert [file.name for file in outside if knowledge.search(file.read_text("utf-8"))] == []
