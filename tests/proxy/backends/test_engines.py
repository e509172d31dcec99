"""What swapyard makes of SGLang, MLX, whisper.cpp and stable-diffusion.cpp. None of them is run."""

import json

import pytest

from proxy.backends import Abilities, backend_for
from proxy.config.writing import as_yaml, quoted
from proxy.core.numbers import GIB
from proxy.engines.llama_cpp.dry_runs import DryRunner
from proxy.machine.system import system
from proxy.machine.system.command_lines import split
from proxy.memory.overview import overview
from proxy.memory.planner import Planner
from proxy.models.capabilities import from_files
from proxy.models.checks import why_it_cannot_start
from proxy.models.fingerprint import fingerprint
from tests.support.configs import loaded
from tests.support.yard import budget


def sparse(file, gibibytes):
    with file.open("wb") as opened:
        opened.truncate(int(gibibytes * GIB))
    return file


def config(**models):
    routing = budget(ram="64GiB", gpu0="24GiB", gpu1="8GiB")
    return loaded(as_yaml({"models": models, "routing": routing}))


def entry(*words, **settings):
    return {"cmd": quoted(*words) + " --port ${PORT}", **settings}


def plan(**models):
    planner = Planner()
    planner.configure(config(**models))
    return overview(planner, DryRunner())["models"]


def abilities(*words):
    return from_files.read(config(a=entry(*words)).models["a"])


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"max_position_embeddings": 40960}))
    sparse(tmp_path / "model.safetensors", 0.25)
    return tmp_path


def test_speech_and_image_models_have_a_size_and_share_a_gpu(tmp_path):
    speech = entry("whisper-server", "-m", sparse(tmp_path / "ggml.bin", 0.25))
    parts = ["--diffusion-model", sparse(tmp_path / "d.sft", 0.25)]
    parts += [
        "--clip_l",
        sparse(tmp_path / "c.sft", 0.125),
        "--vae",
        sparse(tmp_path / "v.sft", 0.125),
    ]
    found = plan(speech=speech, image=entry("sd-server", *parts))
    assert found["speech"]["memory"] == {"gpu0": 0.5625 * GIB}
    assert found["image"]["memory"] == {"gpu0": 2.5 * GIB}
    assert found["speech"]["fits_beside"] == ["image"]


def test_speech_on_the_cpu_counts_in_ram(tmp_path):
    speech = entry("whisper-server", "--no-gpu", "-m", sparse(tmp_path / "ggml.bin", 0.25))
    assert list(plan(a=speech)["a"]["memory"]) == ["ram"]


def test_speech_and_image_models_have_abilities():
    assert abilities("whisper-server") == Abilities(inputs=["audio"], outputs=["text"], tools=False)
    assert abilities("sd-server").outputs == ["image"]


def test_sglang_claims_its_fraction_of_each_of_its_gpus():
    found = plan(a=entry("sglang", "serve", "o/m", "--mem-fraction-static", 0.5, "--tp", 2))["a"]
    assert found["memory"] == {"gpu0": 12 * GIB, "gpu1": 4 * GIB}
    assert found["source"] == "sglang flags"


def test_sglangs_abilities_come_from_its_flags_and_its_folder(folder):
    found = abilities("sglang", "serve", folder, "--tool-call-parser", "qwen")
    assert (found.context, found.tools, found.thinks) == (40960, True, False)
    found = abilities("sglang", "serve", folder, "--is-embedding", "--context-length", 512)
    assert (found.context, found.embeds) == (512, True)


@pytest.mark.parametrize(
    ("level", "flags", "reloads", "warning"),
    [
        (1, ["--enable-memory-saver", "--enable-weights-cpu-backup"], False, ""),
        (
            1,
            ["--enable-memory-saver"],
            True,
            "SGLang needs --enable-weights-cpu-backup for level 1",
        ),
        (2, ["--enable-memory-saver"], True, ""),
        (2, [], True, "SGLang needs --enable-memory-saver for level 2"),
    ],
)
def test_sglang_never_wakes_without_its_weights(level, flags, reloads, warning):
    spec = config(a=entry("sglang", "serve", "o/m", *flags, sleep={"level": level})).models["a"]
    calls = [(call.path, call.body) for call in (*spec.sleep_plan.sleep, *spec.sleep_plan.wake)]
    expected = [("/release_memory_occupation", {}), ("/resume_memory_occupation", {})]
    if reloads:
        expected.append(("/update_weights_from_disk", {"model_path": "o/m"}))
    assert (calls, spec.sleep_plan.warning, spec.env) == (expected, warning, {})


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("chat_template.jinja", "{% if tools %}"),
        ("tokenizer_config.json", '{"chat_template": "{% if tools %}"}'),
    ],
)
def test_mlx_has_the_size_and_the_abilities_of_its_folder(folder, file, text):
    (folder / file).write_text(text)
    found = abilities("mlx_lm.server", "--model", folder)
    assert (found.context, found.tools) == (40960, True)
    assert plan(a=entry("mlx_lm.server", "--model", folder))["a"]["source"] == "weights"


async def test_an_engine_without_a_health_route_is_probed_where_it_answers(yard):
    tells = json.dumps({"/v1/models": {"data": []}})
    model = yard.fake("a", "--health-lies", "--tells", tells, engine="sd.cpp")
    await yard.start(models={"a": model})
    await yard.echo("a")
    (instance,) = yard.app.router.models["a"].pool.ready
    assert instance.check_endpoint == "/v1/models"


def test_sglang_gets_its_admin_key_for_sleep_alone():
    keys = ["--api-key", "usual", "--admin-api-key", "admin"]
    spec = config(a=entry("sglang", "serve", "o/m", *keys, sleep={"level": 2})).models["a"]
    calls = [*spec.sleep_plan.sleep, *spec.sleep_plan.wake]
    assert {call.api_key for call in calls} == {"admin"}
    assert spec.backend.api_key == "usual"


def test_sglang_cannot_read_again_weights_that_a_script_hides():
    model = entry("./start.sh", "--enable-memory-saver", engine="sglang", sleep={"level": 2})
    assert "--model-path" in config(a=model).models["a"].sleep_plan.warning


def test_sglang_takes_a_length_with_a_unit():
    assert abilities("sglang", "serve", "o/m", "--context-length", "32K").context == 32768


@pytest.mark.parametrize(
    ("words", "device"),
    [
        (["sglang", "serve", "--base-gpu-id", 1], "gpu1"),
        (["sglang", "serve", "--device", "cpu"], "ram"),
        (["llama-server-absent", "-sm", "none", "-mg", 1], "gpu1"),
    ],
)
def test_an_engine_is_charged_to_the_device_that_its_flags_pick(folder, words, device):
    assert list(plan(a=entry(*words, "--model", folder))["a"]["memory"]) == [device]


def test_a_checkpoint_and_a_diffusion_model_both_count(tmp_path):
    files = ["-m", sparse(tmp_path / "a.sft", 0.25)]
    files += ["--diffusion-model", sparse(tmp_path / "b.sft", 0.25)]
    assert plan(a=entry("sd-server", *files))["a"]["memory"] == {"gpu0": 2.5 * GIB}


@pytest.mark.parametrize("flags", [["--model", "large-v3"], ["-m", "base", "-vm", "/no/vad.bin"]])
def test_speech_is_not_refused_for_a_file_that_it_may_not_need(tmp_path, flags):
    program = tmp_path / "whisper-server"
    program.touch(mode=0o755)
    assert why_it_cannot_start(config(a=entry(program, *flags)).models["a"]) is None


def test_a_named_engine_is_read_inside_a_script(folder):
    script = (
        f"cd {folder.parent} && export KEY=secret; "
        f"conda run vllm serve {folder.name} --api-key $KEY --gpu-memory-utilization 0.5"
    )
    model = entry("sh", "-c", script, engine="vllm")
    spec = config(a=model).models["a"]
    assert spec.backend.api_key == "secret"
    assert from_files.read(spec).context == 40960
    assert plan(a=model)["a"]["memory"] == {"gpu0": 12 * GIB}


def test_a_script_is_neither_changed_nor_refused(tmp_path):
    script = f"./fetch.sh && /not/yet/llama-server -m {tmp_path}/later.gguf | cat"
    model = entry("sh", "-c", script, engine="llama.cpp", promptCache=True)
    spec = config(a=model).models["a"]
    assert spec.argv[2] == script
    assert why_it_cannot_start(spec) is None


@pytest.mark.parametrize(
    "script",
    [
        "cd {folder} && exec llama-server -m a.gguf",
        "DIR={folder}; llama-server --model=$DIR/a.gguf",
        "export LLAMA_ARG_MODEL={folder}/a.gguf; llama-server",
        "llama-server -m ~/a.gguf",
        "cd {folder} >/dev/null && llama-server -m a.gguf",
        "(cd {folder} && llama-server -m a.gguf)",
        "cd; (cd other && git pull); llama-server -m a.gguf",
        "A='-m {folder}/a.gguf -c 99'; llama-server $A",
    ],
)
def test_new_weights_behind_a_script_change_the_fingerprint(tmp_path, monkeypatch, script):
    monkeypatch.setenv(system.HOME_VARIABLE, str(tmp_path))
    (tmp_path / "a.gguf").write_text("old")
    spec = config(a=entry("sh", "-c", script.format(folder=tmp_path.as_posix()))).models["a"]
    before = fingerprint(spec)
    (tmp_path / "a.gguf").write_text("the new one")
    assert fingerprint(spec) != before


@pytest.mark.parametrize("runner", ["uv --directory {} run", "uv run --directory {}"])
def test_a_hubs_name_is_no_missing_file_in_a_runners_folder(tmp_path, runner):
    uv, *words = runner.format(tmp_path.as_posix()).split()
    program = tmp_path / uv
    program.touch(mode=0o755)
    model = entry(program, *words, "vllm", "serve", "Qwen/Qwen3-8B")
    assert why_it_cannot_start(config(a=model).models["a"]) is None


@pytest.mark.parametrize(
    ("command", "key"),
    [
        ("""sh -c 'cd /srv && exec "$@"' sh vllm serve m --api-key K --port ${PORT}""", "K"),
        ("sh -c 'hf download a b c d e f g && ./start --api-key K --port ${PORT}'", "K"),
        ("sh -c 'export VLLM_API_KEY=$(cat key); vllm serve m --port ${PORT}'", None),
    ],
)
def test_the_key_of_an_engine_in_a_script_is_found_or_else_unknown(command, key):
    assert backend_for(split(command, "posix"), {}, "vllm").api_key == key


def test_a_declared_size_is_charged_to_the_gpu_that_the_flags_pick():
    model = entry("sglang", "serve", "o/m", "--base-gpu-id", 1, memory="4GiB")
    assert plan(a=model)["a"]["memory"] == {"gpu1": 4 * GIB}
