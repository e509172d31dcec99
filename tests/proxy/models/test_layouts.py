"""Model files, as their makers name them and lay them out."""

import json
import os
import struct
from pathlib import Path, PurePath

import msgspec
import pytest

from proxy.app.loading import load
from proxy.cli.options import config_with_found_models, source_for_found_models
from proxy.config.loader import GeneratedConfig
from proxy.config.writing import as_yaml
from proxy.engines.llama_cpp.prompt_files import cache_identity
from proxy.machine.caches import state_folder
from proxy.machine.downloads import DownloadError
from proxy.models import filenames
from proxy.models.fingerprint import fingerprint
from proxy.models.hub.choosing import files_for
from proxy.models.hub.client import HubFile, Reference
from proxy.models.stores.entries import entries_for_vllm
from proxy.models.stores.folders import NEEDS_VLLM
from proxy.models.stores.found import Inspector, Unusable
from tests.support.configs import loaded
from tests.support.ggufs import write_gguf
from tests.support.yard import linux_only

LONG_VOCABULARY = 1100
"""A search that is in a hurry stops reading at so many words."""


def found(*folders):
    return config_with_found_models(source_for_found_models(folders, None))


def verdict(file, patience=60):
    try:
        Inspector(patience).inspect_model(file)
    except Unusable as reason:
        return str(reason)
    return "offered"


def chosen(tag, *names):
    offered = [HubFile("file", name) for name in names]
    return [file.path for file in files_for(Reference("o/r", tag), offered)]


@pytest.mark.parametrize("patience", [0, 60])
@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ({"architecture": "of-next-year"}, "offered"),
        ({"architecture": "bert", "pooling_type": 2}, "offered"),
        ({"architecture": "codeshell", "weights": ["output.weight", "blk.0.x"]}, "offered"),
        ({"nextn_predict_layers": 1}, "offered"),
        ({"weights": ()}, "no weights"),
        ({"architecture": "parakeet", "context_length": None}, "no context length"),
        ({"architecture": "wavtokenizer-dec", "tokenizer": "none"}, "no tokenizer"),
        ({"architecture": "paints-next-year", "tokenizer": ""}, "no tokenizer"),
        ({"architecture": "t5encoder"}, "no chat model"),
        ({"architecture": "llada"}, "diffusion"),
        ({"architecture": "gemma4_assistant"}, "draft head"),
        ({"architecture": "guesser", "nextn_predict_layers": 2}, "draft head"),
        ({"architecture": "guesser", "target_layers": 3}, "draft head"),
        ({"nextn_predict_layers": 1, "weights": ["token_embd.weight", "blk.1.x"]}, "first layer"),
    ],
)
def test_a_file_is_offered_if_its_header_shows_a_model(tmp_path, header, expected, patience):
    file = write_gguf(tmp_path / "m.gguf", words=LONG_VOCABULARY, **header)
    assert expected in verdict(file, patience)


@pytest.mark.parametrize("patience", [0, 60])
def test_a_split_model_is_judged_by_all_its_parts(tmp_path, patience):
    first = write_gguf(
        tmp_path / "m-imatrix-00001-of-00003.gguf", weights=(), words=LONG_VOCABULARY
    )
    write_gguf(tmp_path / "m-imatrix-00002-of-00003.gguf", weights=["blk.0.x"], tokenizer="")
    last = write_gguf(tmp_path / "m-imatrix-00003-of-00003.gguf", weights=["blk.1.x"])
    assert "no token embeddings" in verdict(first, patience)
    write_gguf(last, weights=["token_embd.weight", "blk.1.x"], tokenizer="")
    assert verdict(first, patience) == "offered"


def test_a_key_behind_the_vocabulary_counts(tmp_path):
    file = write_gguf(tmp_path / "m.gguf", words=LONG_VOCABULARY, tokenizer="", template="gpt2")
    behind, wanted = b"tokenizer.chat_template", b"tokenizer.ggml.model"
    before, after = (struct.pack("<Q", len(key)) + key for key in (behind, wanted))
    file.write_bytes(file.read_bytes().replace(before, after) + bytes(32))
    assert verdict(file, patience=0) == "offered"


def test_only_whole_language_models_are_for_vllm(home):
    encoder = {"model_type": "clip_text_model"}
    for name, (settings, *others) in {
        "chat": ({"architectures": ["LlamaForCausalLM"]}, "tokenizer.json"),
        "chat/2_Dense": ({"in_features": 768},),
        "flux/text_encoder": (encoder, "tokenizer.json", "../model_index.json"),
        "loose/vae": ({"_class_name": "AutoencoderKL"},),
        "loose/text_encoder": (encoder,),
    }.items():
        (folder := home.folder / name).mkdir(parents=True)
        (folder / "config.json").write_text(json.dumps(settings))
        for other in "model.safetensors", *others:
            (folder / other).touch()
    assert list(entries_for_vllm(home.folder)) == ["chat"]
    reasons = dict(found(home.folder).findings.skipped)
    assert (reasons.pop("chat"), len(reasons)) == (NEEDS_VLLM, 4)
    assert NEEDS_VLLM not in reasons.values()


def lay_out(folder, layout):
    """Write each file of a layout, whose width follows an @. A model's projector follows a >."""
    expected = {}
    for line in layout:
        file, _, projector = line.partition(" > ")
        name, _, width = file.partition("@")
        path = folder / f"{name}.gguf"
        if "mmproj" in name:
            write_gguf(path, architecture="clip", vision__projection_dim=int(width or 0))
        else:
            write_gguf(path, embedding_length=int(width or 64))
            expected[path] = folder / f"{projector}.gguf" if projector else None
    return expected


def pairs_in(config):
    pairs = {}
    for model in config.models.values():
        projector = model.backend.option("--mmproj")
        pairs[Path(model.backend.weights)] = projector and Path(projector)
    return pairs


BY_NAMES_ALONE = [
    ["Q2.5-Veltha-14B-Q4_K_M", "gemma-3-4b-Q4_0 > mmproj-gemma-3-4b-f16", "mmproj-gemma-3-4b-f16"],
    ["a-7B-Q4_0 > mmproj-a-7B-f32", "mmproj-a-7B-f32", "mmproj-a-7B-RL-f16"],
    ["a-7B-Q4_0", "a-7B-RL-Q4_0 > mmproj-a-7B-RL-f16", "mmproj-a-7B-RL-f16"],
    ["Qwen3-Q4_0", "Qwen3.5-Q4_0 > mmproj-Qwen3.5-F16", "mmproj-Qwen3.5-F16"],
    ["Qwen3-Q4_0", "Qwen3-VL-Instruct-Q4_0 > mmproj-Qwen3-VL", "mmproj-Qwen3-VL"],
    ["X.i1-Q4_K_M > X.mmproj-f16", "X.mmproj-f16", "Y.Q4_K_M"],
    ["google_gemma-3-Q4_0 > mmproj-gemma-3-f16", "mmproj-gemma-3-f16", "phi-4-Q4_0"],
    ["gemma-4_q4_0-it > gemma-4-it-mmproj", "gemma-4-it-mmproj", "phi-4-Q4_0"],
    ["UD-Q4_K_XL/m-UD-Q4_K_XL > mmproj-F16", "m-Q8_0 > mmproj-F16", "mmproj-F16"],
    ["m-Q8_0/m-Q8_0 > mmproj-m-f16", "mmproj-m-f16", "other-Q4_0"],
    ["m-Q4_0 > mmproj/mmproj-F16", "mmproj/mmproj-F16"],
    ["ggml-model-Q4_K_M > mmproj-model-f16", "mmproj-model-f16"],
    ["moondream2-text-model-f16 > moondream2-mmproj-f16", "moondream2-mmproj-f16"],
    ["llava-v1.6-mistral-7b.Q4_K_M > mmproj-mistral7b-f16", "mmproj-mistral7b-f16"],
]
IN_A_FOLDER = [
    ["Q2.5-Veltha-14B-Q4_K_M", "mmproj-gemma-3-4b-f16"],
    ["Q2.5-Veltha-14B-Q4_K_M@5120", "mmproj-F16@2560"],
    ["Cydonia-24B-Q4_0@5120 > mmproj-Mistral-Small", "mmproj-Mistral-Small@5120"],
    ["gemma-Q4_0@2560 > mmproj-F16", "phi-Q4_0@3072", "mmproj-F16@2560"],
    ["gemma-Q4_0@2560", "qwen-Q4_0@2560", "mmproj-F16@2560"],
    ["m-Q4_0@2560 > mmproj-F32", "mmproj-F16@3840", "mmproj-F32@2560"],
    ["text/m-Q4_0", "mmproj-F16"],
    ["llava-Q4_0 > mmproj-F16", "phi-Q4_0/phi-Q4_0", "mmproj-F16"],
]
IN_A_REPOSITORY = [
    ["m-1b-Q4_0@1152", "m-4b-Q4_0@2560 > mmproj-F16", "mmproj-F16@2560"],
    ["m-Q4_0 > mmproj-m-F16", "m-MTP-Q8_0 > mmproj-m-F16", "mmproj-m-F16"],
    ["tuned-Q4_0 > mmproj-base-F16", "mmproj-base-F16"],
]


@pytest.mark.parametrize("layout", BY_NAMES_ALONE + IN_A_FOLDER, ids=lambda layout: layout[0])
def test_a_model_in_a_folder_takes_its_own_projector_or_none(home, layout):
    expected = lay_out(home.folder, layout)
    assert pairs_in(found(home.folder)) == expected


@pytest.mark.parametrize("layout", BY_NAMES_ALONE + IN_A_REPOSITORY, ids=lambda layout: layout[0])
def test_so_does_a_model_in_a_repository(home, layout):
    expected = lay_out(home.lm_studio / "o/r", layout)
    assert pairs_in(found()) == expected


@pytest.mark.parametrize("layout", BY_NAMES_ALONE, ids=lambda layout: layout[0])
def test_so_does_a_model_that_is_pulled(layout):
    groups = [[f"{name}.gguf" for name in line.split(" > ")] for line in layout]
    for group in groups:
        if "mmproj" not in group[0]:
            assert chosen(group[0], *(each[0] for each in groups)) == group


def test_a_projector_for_sound_is_not_judged_by_its_projection(home):
    home.in_hub("o/r", "m-Q4_0.gguf", embedding_length=2048)
    home.in_hub("o/r", "mmproj-F16.gguf", architecture="clip", audio__projection_dim=4096)
    assert loaded("discover: {stores: [huggingface]}").models["o/r:Q4_0"].backend.projector


def test_llavas_projector_is_not_judged_by_the_projection_of_its_clip(home):
    model = write_gguf(home.folder / "llava-Q4_0.gguf", embedding_length=4096)
    header = {"architecture": "clip", "has_llava_projector": 1, "vision__projection_dim": 768}
    projector = write_gguf(home.folder / "mmproj-model-f16.gguf", **header)
    assert pairs_in(found(home.folder)) == {model: projector}


WHOLE_TAGS = """IQ4_KS IQ4_KSS IQ2_KL IQ1_KT Q8_K_P Q4_0_4_4 IQ4_K_R4 IQ2_BN_R4 Q8_0_R8 TQ1_0 Q4_X
    Q8_KV IQ4_NL IQ2_XXS IQ4_NL_XL UD-Q4_K_XL UD-TQ1_0 smol-IQ2_KS Q1_0_g128 MXFP4_MOE BF16 Q4"""


@pytest.mark.parametrize("tag", WHOLE_TAGS.split())
def test_a_tag_is_read_whole(tag):
    for path in "m-{}", "m.{}", "Q2.5-m.i1-{}-00001-of-00002", "m_{}_imat", "m-{}_v2", "{}/m":
        assert filenames.tag_of(PurePath(f"{path.format(tag)}.gguf")) == tag.upper()


@pytest.mark.parametrize("name", ["Q2.5-Veltha-14B", "Q3-30B-A3B", "EVA-Q2.5-14B", "Qwen3-8B"])
def test_a_version_of_qwen_is_no_tag(name):
    assert filenames.quantisation(f"{name}.gguf") == ""


def test_pull_prefers_a_whole_tag_and_still_takes_a_cut_one():
    names = "a-Q4_0_4_4.gguf", "b-Q4_0.gguf", "m-IQ4_KS.gguf", "m-smol-IQ2_KS.gguf"
    tags = "q4_0_4_4", "Q4_0", "IQ4", "IQ2_KS"
    assert [chosen(tag, *names) for tag in tags] == [[name] for name in names]


def remember(names_by_file):
    """Leave the names as a release that cut tags short wrote them."""
    found()
    (file,) = (state_folder() / "names").iterdir()
    keys = {ascii(f"huggingface:o/r/{name}.gguf"): names for name, names in names_by_file.items()}
    file.write_text(json.dumps(keys))


@pytest.mark.parametrize("is_remembered", [False, True])
def test_a_cut_name_and_its_conversations_stay_with_their_file(home, is_remembered):
    home.in_hub("o/r", "m-IQ2_KL.gguf", commit="1" * 40, tensor=1)
    file = home.in_hub("o/r", "m-IQ2_KS.gguf")
    if is_remembered:
        remember({"m-IQ2_KS": ["o/r:IQ2"], "m-IQ2_KL": ["o/r:IQ2"]})
    for config in found(), found():
        assert sorted(config.models) == ["o/r:IQ2_KL", "o/r:IQ2_KS"]
        assert config.ids["o/r:IQ2"] == config.ids["o/r"] == "o/r:IQ2_KS"
        model = config.models["o/r:IQ2_KS"]
        engine = model.shown_cmd.partition(" --model")[0]
        released = f"{engine} --model {file} --ctx-size 4096 --slot-save-path ${{CACHE_DIR}}"
        before = loaded(as_yaml({"models": {"m": {"cmd": released, "promptCache": True}}}))
        name, marked = cache_identity(model)
        assert (name, fingerprint(marked)) == ("o/r:IQ2", fingerprint(before.models["m"]))


def test_files_whose_cut_tags_clashed_keep_their_names_and_gain_their_tags(home):
    for tag in "Q4_K", "Q4_K_P", "IQ4_KS", "IQ4_KSS":
        home.in_hub("o/r", f"m-{tag}.gguf")
    remember({"m-IQ4_KSS": ["o/r:IQ4"]})
    config = found()
    kept = {"Q4_K": "m-Q4_K", "Q4_K_P": "m-Q4_K_P", "IQ4_KS": "m-IQ4_KS", "IQ4_KSS": "IQ4"}
    assert len(config.models) == len(kept)
    for tag, before in kept.items():
        assert config.ids[f"o/r:{before}"] == f"o/r:{tag}"
        assert cache_identity(config.models[f"o/r:{tag}"])[0] == f"o/r:{before}"


def test_a_file_that_used_to_be_left_out_takes_no_name_from_its_twin(home):
    home.in_hub("o/r", "m-IQ2_KL.gguf", commit="1" * 40, tensor=1)
    home.in_hub("o/r", "m-IQ2_KS.gguf")
    twin = home.in_lm_studio("o/r/m-IQ2_KL.gguf")
    config = found()
    assert config.models[config.ids["o/r:m-IQ2_KL"]].backend.weights == str(twin)


def test_a_config_may_still_use_a_cut_name(home):
    home.in_hub("o/r", "m-IQ4_KS.gguf")
    settings = {"discover": {"stores": ["huggingface"]}}
    for uses in (
        {"groups": {"g": {"members": ["o/r:IQ4"]}}},
        {"matrix": {"vars": {"a": "o/r:IQ4"}, "sets": {"s": "a"}}},
        {"selectors": {"s": {"strategy": "warm", "targets": ["o/r:IQ4"]}}},
        {"hooks": {"on_startup": {"preload": ["o/r:IQ4"]}}},
    ):
        config = load(GeneratedConfig("c", as_yaml(settings | uses)))
        assert (list(config.models), config.warnings) == (["o/r:IQ4_KS"], ())
    own = {"models": {"o/r:IQ4": {"cmd": "mine ${PORT}"}}}
    assert list(load(GeneratedConfig("c", as_yaml(settings | own))).models) == ["o/r:IQ4"]


def test_any_space_or_joiner_in_a_path_is_served(home):
    names = "my\xa0models/a", "b\u3000c", "d\u202fe", "f\u200cg", "h\xa0", "h", "\u3000h"
    files = {write_gguf(home.folder / f"{name}.gguf") for name in names}
    config = found(home.folder)
    assert (pairs_in(config).keys(), config.findings.skipped) == (files, [])


@linux_only
def test_a_path_that_is_no_plain_text_is_skipped_with_what_to_do(home):
    latin = os.fsdecode(b"caf\xe9")
    for name in "a\x1b[2J", "b\nc/d", latin, f"{latin}/e", "fine":
        write_gguf(home.folder / f"models/{name}.gguf")
    (home.folder / f"models/{latin}.gguf.part").touch()
    (home.folder / f"models/{latin}.txt").touch()
    home.in_ollama(f"{latin}/latest", model=home.content())
    config = found(home.folder / "models", home.ollama)
    skipped = dict(json.loads(msgspec.json.encode(config.findings.skipped)))
    assert (list(config.models), len(skipped)) == (["fine"], 6)
    assert "control character" in skipped["b\nc/d.gguf"]
    assert "not UTF-8" in skipped["caf\\xe9.gguf"]
    assert all("rename it" in reason for reason in skipped.values())


@pytest.mark.parametrize("ending", [".part1of2", ".part02of10", "-split-a", "-split-b", ".a"])
def test_a_piece_of_a_file_is_to_be_joined(home, ending):
    write_gguf(home.folder / f"m.Q8_0.gguf{ending}")
    ((_, reason),) = found(home.folder).findings.skipped
    assert 'join the pieces in order, as with cat, into "m.Q8_0.gguf"' in reason
    with pytest.raises(DownloadError, match="only in pieces"):
        chosen("Q8_0", f"m.Q8_0.gguf{ending}", "m.Q2_K.gguf")


def test_a_later_part_without_the_first_is_not_passed_over_in_silence(home):
    write_gguf(home.folder / "m-00002-of-00002.gguf")
    ((_, reason),) = found(home.folder).findings.skipped
    assert reason == "m-00001-of-00002.gguf is missing"


def test_a_header_with_very_many_keys_is_read(tmp_path):
    keys = {f"note_{number}": number for number in range(1001)}
    assert verdict(write_gguf(tmp_path / "m.gguf", **keys)) == "offered"


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        (struct.pack("<III", 1, 2, 5), "version 1"),
        (struct.pack("<I", 4), "version is 4"),
        (struct.pack(">IQQ", 3, 2, 5), "big-endian"),
        (struct.pack("<IQQ", 3, 2, 10**9), "1,000,000,000 keys"),
        (struct.pack("<IQQQ", 3, 2, 5, 2**40), "damaged"),
    ],
    ids=["old", "new", "big-endian", "keys", "damaged"],
)
def test_a_header_that_cannot_be_read_gets_its_true_reason(tmp_path, start, expected):
    with (file := write_gguf(tmp_path / "m.gguf")).open("r+b") as opened:
        opened.write(b"GGUF" + start)
    assert expected in verdict(file)
