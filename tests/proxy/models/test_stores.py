"""Finding models, naming them, and noticing when they change."""

import cProfile
import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from proxy.app.loading import load
from proxy.cli.options import config_with_found_models, source_for_found_models
from proxy.config import Files
from proxy.config.loader import GeneratedConfig
from proxy.config.writing import as_yaml
from proxy.engines.llama_cpp.programs import llama_command
from proxy.engines.llama_cpp.prompt_files import cache_identity
from proxy.models import gguf
from proxy.models.fingerprint import fingerprint
from proxy.models.fitting import Capacity
from proxy.models.summary import Summary, summarise
from tests.support.commands import in_process
from tests.support.configs import loaded
from tests.support.ggufs import write_gguf
from tests.support.yard import posix_only, swapyard, until

GIB = 2**30


def found(*folders, context=None):
    return config_with_found_models(source_for_found_models(folders, context))


def option(config, model, flag):
    return config.models[model].backend.option(flag)


def test_each_store_gives_the_names_that_its_users_know(home):
    chat = home.in_hub("org/Tiny-GGUF", "tiny.Q4_1.gguf")
    home.in_hub("org/Tiny-GGUF", "sub/tiny-UD-Q8_K_XL-00001-of-00002.gguf", tensor=1)
    home.in_hub("org/Tiny-GGUF", "sub/tiny-UD-Q8_K_XL-00002-of-00002.gguf", tensor=2)
    eyes = home.in_hub("org/Tiny-GGUF", "mmproj-F16.gguf", architecture="clip")
    for size in "1b", "3b":
        home.in_hub("org/Two", f"two-{size}-q4_0.gguf")
    home.in_lm_studio("maker/Small-GGUF/small-Q4_K_M.gguf")
    home.in_lm_studio("org/Tiny-GGUF/tiny.Q4_1.gguf")
    params = b'{"stop": ["<end>"], "temperature": 0.5, "num_ctx": 9}'
    home.in_ollama("llama3/8b", model=home.content(), params=params, system=b"Be ${kind}.")
    for path in "phi3/latest", "registry.ollama.ai/me/mine/v1", "hf.co/a/b/Q4_0":
        home.in_ollama(path, model=home.content())
    config = found()
    assert {model.id: model.aliases for model in config.models.values()} == {
        "org/Tiny-GGUF:Q4_1": (),
        "org/Tiny-GGUF:UD-Q8_K_XL": ("org/Tiny-GGUF", "org/Tiny-GGUF:Q8_K_XL"),
        "org/Two:two-1b-q4_0": ("org/Two",),
        "org/Two:two-3b-q4_0": (),
        "maker/Small-GGUF:Q4_K_M": ("maker/Small-GGUF",),
        "org/Tiny-GGUF:tiny.Q4_1": (),
        "llama3:8b": (),
        "phi3:latest": ("phi3",),
        "me/mine:v1": (),
        "hf.co/a/b:Q4_0": (),
    }
    paths = [option(config, "org/Tiny-GGUF:Q4_1", flag) for flag in ("--model", "--mmproj")]
    assert paths == [str(chat), str(eyes)]
    llama = config.models["llama3:8b"]
    assert llama.settings.filters.set_params == {"stop?": ["<end>"], "temperature?": 0.5}
    assert (llama.settings.filters.system_prompt, config.findings.skipped) == ("Be ${kind}.", [])


def test_what_is_no_model_is_skipped_with_its_reason(home):
    whole = home.content(tensor=1000, words=5000)
    for name, header in {
        "lora": {"kind": "adapter"},
        "weights": {"kind": "imatrix"},
        "m-imatrix": {"weights": ()},
        "mtp-m-Q8_0": {"tensor": 1, "named": "blk.0.x"},
        "head": {"architecture": "eagle3"},
        "flux-Q4_0": {"architecture": "flux", "tokenizer": ""},
        "part-00001-of-00002": {},
    }.items():
        home.in_hub("o/r", f"{name}.gguf", **header)
    home.in_hub("o/r", "cut.gguf", whole[:-100])
    home.in_hub("o/r", "pointer.gguf", b"version https://git-lfs")
    home.in_hub("o/r", "gone.gguf", b"gone").resolve().unlink()
    home.in_hub("o/eyes", "mmproj-F16.gguf", architecture="clip")
    home.in_hub("o/ok", "real-imatrix-Q4_0.gguf", tensor=1, named="blk.0.x")
    home.in_lm_studio("a/b/downloading_c.gguf.part")
    home.in_ollama("gpt-oss/20b", model=home.content(architecture="gptoss"))
    home.in_ollama("gemma3/1b", model=home.content(architecture="gemma3"))
    home.in_ollama("hf.co/g/gemma/Q4", model=home.content(architecture="gemma3", template="x"))
    home.in_ollama("registry.ollama.ai/me/sees/1", model=home.content(tensor=1, named="v.blk.0"))
    home.in_ollama("cloud/1", license=b"x")
    home.in_ollama("torn/1", model=whole).write_text('{"layers": [')
    escape = {"mediaType": "application/vnd.ollama.image.model", "digest": "../../../.draft"}
    home.in_ollama("escape/1").write_text(json.dumps({"layers": [escape]}))
    config = found()
    assert sorted(config.models) == ["hf.co/g/gemma:Q4", "o/ok:Q4_0"]
    reasons = {name.removesuffix(".gguf"): reason for name, reason in config.findings.skipped}
    expected = {
        "o/r/lora": "adapter",
        "o/r/weights": "importance",
        "o/r/m-imatrix": "importance",
        "o/r/mtp-m-Q8_0": "draft",
        "o/r/head": "draft",
        "o/r/flux-Q4_0": "no language model",
        "o/r/part-00001-of-00002": "00002.gguf is missing",
        "o/r/cut": "unfinished",
        "o/r/pointer": "no GGUF",
        **({} if sys.platform == "win32" else {"o/r/gone": "link to nothing"}),
        "o/eyes/mmproj-F16": "projector",
        "a/b/downloading_c.gguf.part": "unfinished",
        "gpt-oss:20b": "only Ollama knows",
        "gemma3:1b": "cannot load",
        "me/sees:1": "encoder",
        "cloud:1": "no GGUF weights",
        "torn:1": "manifest cannot be read",
        "escape:1": "cannot be one",
    }
    assert reasons.keys() == expected.keys()
    assert {
        name: reasons[name] for name, word in expected.items() if word not in reasons[name]
    } == {}


def test_lm_studio_is_followed_to_where_it_was_moved(home):
    moved = home.folder / "other home"
    write_gguf(home.folder / "disk/a/b/c-Q8_0.gguf")
    moved.mkdir()
    (home.folder / ".lmstudio-home-pointer").write_text(f"{moved}\r\n", encoding="utf-8-sig")
    (moved / "settings.json").write_text(json.dumps({"downloadsFolder": str(home.folder / "disk")}))
    assert list(found().models) == ["a/b:Q8_0"]


def test_of_several_snapshots_the_one_that_main_names_is_served(home):
    home.in_hub("o/r", "m-Q8_0.gguf", commit="1" * 40)
    home.in_hub("o/r", "m-Q4_0.gguf", commit="1" * 40, tensor=1)
    newer = home.in_hub("o/r", "m-Q4_0.gguf", commit="2" * 40, tensor=2)
    os.utime(newer, (0, 0))
    config = found()
    assert (len(config.models), option(config, "o/r:Q4_0", "--model")) == (2, str(newer))


def test_adding_a_file_never_renames_another(home):
    folders = home.folder / "a", home.folder / "b"
    folders[1].mkdir()
    known = {}
    for path in "a/x/twin", "a/w/twin", "a/twin", "b/twin", "b/x/twin":
        os.utime(write_gguf(home.folder / f"{path}.gguf"), (0, 0))
        config = found(*folders)
        now = {name: option(config, model, "--model") for name, model in config.ids.items()}
        assert known.items() < now.items()
        known = now
    assert (len(config.models), config.ids["x/twin"]) == (5, "twin")

    home.in_hub("o/r", "z-Q8_0.gguf")
    assert found().ids == {"o/r:Q8_0": "o/r:Q8_0", "o/r": "o/r:Q8_0"}
    for name in "a-Q8_0.gguf", "a-Q4_K_M.gguf":
        home.in_hub("o/r", name)
    config = found()
    assert option(config, "o/r:Q8_0", "--model").endswith("z-Q8_0.gguf")
    assert config.ids["o/r"] == "o/r:Q4_K_M"  # As it would be for pull, and for llama.cpp's -hf.


def test_a_folders_earlier_ids_and_saved_conversations_still_hold(home):
    file = home.in_hub("o/r", "m-Q4_0.gguf", context_length=100_000)
    for repository in "o/x", "o/y":
        home.in_hub(repository, "twin.gguf")
    config = found(home.hub)
    assert config.ids["m-Q4_0"] == "o/r:Q4_0"
    assert config.ids[f"models--o--x/snapshots/{'c' * 40}/twin"] == "o/x:twin"
    model = config.models["o/r:Q4_0"]
    engine = model.shown_cmd.partition(" --model")[0]
    released = f"{engine} --model {file} --ctx-size 8192 --slot-save-path ${{CACHE_DIR}}"
    before = loaded(as_yaml({"models": {"m": {"cmd": released, "promptCache": True}}}))
    name, marked = cache_identity(model)
    assert (name, fingerprint(marked)) == ("m-Q4_0", fingerprint(before.models["m"]))


@posix_only
@pytest.mark.parametrize(
    ("programs", "expected"),
    [
        ({"llama": "\0"}, ["llama", "serve"]),
        ({"llama": "\0", "llama-server": "\0"}, ["llama-server"]),
        (
            {"llama": "#!/usr/bin/python\nfrom llama_stack.cli.llama import main"},
            ["proxy", "engine"],
        ),
    ],
)
def test_llama_cpp_is_found_on_the_path_by_either_name(tmp_path, monkeypatch, programs, expected):
    for name, text in programs.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert llama_command()[-2:] == expected


def test_found_models_get_what_init_writes(home):
    home.in_hub("o/r", "m-Q4_0.gguf", context_length=100_000)
    home.in_ollama("bert/1", model=home.content(context_length=100_000, pooling_type=1))
    assert "models: 2" in in_process("init").stdout
    for config in load(source_for_found_models((), None)), load(Files(home.folder / "config.yaml")):
        chat, routing = config.models["o/r:Q4_0"], config.settings.routing
        assert (routing.scheduler.use, config.swapper_name) == ("adaptive", "budget")
        assert (config.heartbeat, chat.start_timeout, chat.settings.prompt_cache) == (15, 600, True)
        assert [option(config, model, "--ctx-size") for model in config.models] == ["8192", "32768"]
        assert (option(config, chat.id, "--alias"), config.warnings) == (chat.id, ())
    assert option(found(context=70_000), "o/r:Q4_0", "--ctx-size") == "70000"


@pytest.mark.parametrize(
    ("room", "has_experts", "context"),
    [
        (Capacity(24 * GIB, 0), False, 32768),
        (Capacity(7 * GIB, 64 * GIB), False, 16384),
        (Capacity(7 * GIB, 64 * GIB), True, 32768),
        (Capacity(2 * GIB, 64 * GIB), False, 4096),
        (Capacity(2 * GIB, 64 * GIB), True, 8192),
        (Capacity(0, 6 * GIB), False, 8192),
        (Capacity(0, 2 * GIB), True, 4096),
    ],
)
def test_the_context_pushes_only_experts_off_the_gpu(room, has_experts, context):
    summary = Summary(context=131072, cache_per_token=2**17, has_experts=has_experts)
    assert room.context_for(summary, 4 * GIB, 32768) == context


def test_the_budgets_own_figures_and_the_header_decide_the_context(home):
    shape = {"block_count": 32, "embedding_length": 4096, "attention__head_count": 32}
    home.in_hub("o/r", "m-Q4_0.gguf", context_length=131072, attention__head_count_kv=8, **shape)
    routing = {"router": {"use": "budget", "settings": {"budget": {"devices": {"gpu0": "2GiB"}}}}}
    text = as_yaml({"discover": {"stores": ["huggingface"]}, "routing": routing})
    assert option(load(GeneratedConfig("c", text)), "o/r:Q4_0", "--ctx-size") == "8192"


def test_ls_shows_each_model_and_what_was_skipped(home):
    assert "swapyard pull" in in_process("ls").stdout
    home.in_hub("o/r", "m-Q4_0.gguf", tensor=2**20)
    write_gguf(home.lm_studio / "o/huge/h-F16.gguf", size=2**43)
    home.in_ollama("gpt-oss/20b", model=home.content(architecture="gptoss"))
    heading, huge, small, _, skipped = in_process("ls").stdout.splitlines()
    assert heading.split() == ["NAME", "SIZE", "QUANT", "CONTEXT", "RUNS", "ON", "FITS", "FROM"]
    assert small.split() == ["o/r:Q4_0", "4", "MiB", "Q4_0", "4096", "CPU", "yes", str(home.hub)]
    assert (huge.split()[-2], skipped[:42]) == ("no", "skipped gpt-oss:20b: llama.cpp cannot load")
    assert json.loads(in_process("ls", "--json").stdout)["models"][1]["context"] == 4096


def test_with_no_model_it_says_how_to_get_one(home):
    result = swapyard()
    assert (result.returncode, "swapyard pull" in result.stderr) == (1, True)
    assert str(home.hub) in result.stderr


async def test_a_config_includes_folders_whose_files_come_and_go(yard, home):
    folder = home.folder / "models"
    write_gguf(folder / "first.gguf")
    write_gguf(folder / "mine.gguf")
    home.in_ollama("gpt-oss/latest", model=home.content(architecture="gptoss"))
    command = yard.command("found").removesuffix(" --port ${PORT}")
    discover = {"folders": ["~/models"], "stores": ["ollama"], "cmd": command}
    groups = {"all": {"members": ["first", "mine"], "swap": False}}
    await yard.start("mine", discover=discover, groups=groups)
    stored = sorted(home.ollama.rglob("*"))

    async def lists(*names):
        entries = (await yard.http.get("/v1/models")).json()["data"]
        return [entry["id"] for entry in entries] == list(names)

    assert await lists("first", "mine")
    assert (await yard.echo("mine"))["engine"] == "mine"
    assert "only Ollama knows" in (await yard.ask("gpt-oss")).text
    running, latch = await yard.occupy("first")
    yard.config_file.write_text("half an: [edit")
    whole = home.content(tensor=1000, words=5000)
    (folder / "second.gguf").write_bytes(whole[:-10])
    await until(lambda: "skipped second.gguf: its download is unfinished" in yard.log)
    (folder / "second.gguf").write_bytes(whole)
    await until(lambda: lists("first", "mine", "second"))
    shutil.move(folder / "first.gguf", home.folder)
    await until(lambda: lists("mine", "second"))
    latch.open()
    assert (await running).status_code == 200
    assert (await yard.echo("second"))["engine"] == "found"
    assert sorted(home.ollama.rglob("*")) == stored


def test_a_file_that_was_away_gets_its_name_back(home):
    file = home.in_lm_studio("o/r/m-Q4_1.gguf")
    before = found().ids["o/r:Q4_1"]
    home.in_hub("o/r", "m-Q4_1.gguf")
    found()
    file.rename(home.folder / "away")
    assert "o/r:Q4_1" not in found().ids
    (home.folder / "away").rename(file)
    assert option(found(), before, "--model") == str(file)


def test_a_file_that_its_repository_has_renamed_takes_the_old_ones_place(home):
    home.in_hub("o/r", "m-Q4_0.gguf", commit="1" * 40)
    home.in_hub("o/r", "mmproj-F16.gguf", commit="1" * 40, architecture="clip")
    assert option(found(), "o/r:Q4_0", "--mmproj")
    newer = home.in_hub("o/r", "m-v2-Q4_0.gguf", commit="2" * 40, tensor=1)
    assert [option(found(), "o/r:Q4_0", flag) for flag in ("--model", "--mmproj")] == [
        str(newer),
        None,
    ]


async def test_a_name_whose_file_is_away_keeps_no_other_model_from_being_served(yard, home):
    write_gguf(home.folder / "here.gguf")
    write_gguf(home.folder / " .gguf")
    command = yard.command("found").removesuffix(" --port ${PORT}")
    await yard.start(
        discover={"folders": ["."], "cmd": command},
        selectors={"s": {"strategy": "warm", "targets": ["away", "here"]}},
        matrix={"sets": {"both": "here & away & also"}},
    )
    assert 'there is no model "away"' in yard.log
    assert (await yard.echo("s"))["engine"] == "found"
    assert "no such model was found" in (await yard.ask("away")).text
    write_gguf(home.folder / "away.gguf")
    await until(lambda: "found away" in yard.log)
    await yard.echo("away")


def test_ollamas_newer_index_wins_and_its_variant_for_llama_cpp_is_taken(home):
    home.in_ollama("gemma3/latest", model=home.content(architecture="gemma3"))
    weights = home.content(architecture="gemma3", template="x")
    copy = home.in_ollama(f"llamacpp/{'a' * 64}", model=weights, messages=b"[]").read_bytes()
    (home.ollama / "blobs" / f"sha256-{'b' * 64}").write_bytes(copy)
    variants = [
        {"digest": f"sha256:{digit * 64}", "runner": runner}
        for digit, runner in {"c": "mlx", "b": "llamacpp"}.items()
    ]
    listed = home.ollama / "manifests-v2/ollama.com/library/gemma3/latest"
    listed.parent.mkdir(parents=True)
    listed.write_text(json.dumps({"manifests": variants}))
    config = found()
    assert (list(config.models), config.findings.skipped) == (["gemma3:latest"], [])
    assert Path(option(config, "gemma3:latest", "--model")).read_bytes() == weights
    assert "MESSAGE" in config.findings.provenance["gemma3:latest"].caveat


def test_a_bert_with_a_classifier_is_a_reranker():
    head = gguf.GgufHeader({"general.architecture": "bert", "bert.attention.causal": False})
    assert not summarise(head).ranks
    head.tensor_groups.add("cls")
    assert summarise(head).ranks


def calls_in(work):
    """Of functions, built-in ones too. Unlike time, their number is the same on a busy machine."""
    with cProfile.Profile() as profile:
        work()
    return sum(entry.callcount for entry in profile.getstats())


@pytest.mark.parametrize("below", ["plain", "models--o--r/snapshots/main"])
def test_pairing_models_with_projectors_takes_work_in_line_with_their_number(home, below):
    model, projector = home.content(), home.content(architecture="clip")

    def calls_for(count):
        top = home.folder / str(count)
        (top / below).mkdir(parents=True)
        for number in range(count):
            (top / below / f"m{number:03}-Q4_0.gguf").write_bytes(model)
            (top / below / f"mmproj-m{number:03}-F16.gguf").write_bytes(projector)
        config = found(top)
        chosen = {Path(option(config, name, "--mmproj")).name for name in config.models}
        assert len(chosen) == count
        return calls_in(lambda: found(top))

    assert calls_for(120) < 4.4 * calls_for(30)
