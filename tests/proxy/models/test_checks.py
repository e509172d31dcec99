import json
import os
import sys

import gguf
import pytest

from proxy.app.loading import load_text
from proxy.config.writing import as_yaml
from proxy.models import gguf as our_gguf
from proxy.models.checks import why_it_cannot_start
from tests.support.ggufs import write_gguf


def verdict(command, **settings):
    """Why it is refused, and the warnings of `check`."""
    text = as_yaml({"models": {"a": {"cmd": f"{command} ${{PORT}}", **settings}}})
    config = load_text({"c.yaml": text}, with_advice=True)
    return why_it_cannot_start(config.models["a"]), " ".join(w.text for w in config.warnings)


@pytest.fixture(autouse=True)
def programs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    for name in ("llama-server", "vllm", "docker", "fetch.sh", "other"):
        (tmp_path / (name + ".exe" * (sys.platform == "win32" and "." not in name))).touch(0o755)


def test_the_sizes_of_tensor_types_are_ggmls():
    assert (
        our_gguf.BLOCKS.items()
        <= {int(t): size for t, size in gguf.GGML_QUANT_SIZES.items()}.items()
    )


def test_a_real_model_is_whole_and_its_size_is_told_exactly(weights):
    assert our_gguf.read(weights).least_size == weights.stat().st_size


def test_a_gguf_cut_anywhere_is_refused_and_named_by_check(tmp_path):
    path = write_gguf(tmp_path / "a.gguf", tensor=64)
    assert verdict("llama-server -m a.gguf") == (None, "")
    for size in range(path.stat().st_size - 1, -1, -7):
        os.truncate(path, size)
        refusal, warning = verdict("llama-server -m a.gguf")
        assert "is cut short" in refusal
        assert refusal in warning


def test_a_safetensors_shard_that_is_missing_or_short_is_refused(tmp_path):
    index = {"weight_map": {"w": "1.safetensors"}}
    (tmp_path / "model.safetensors.index.json").write_text(json.dumps(index))
    assert "does not exist" in verdict(f"vllm serve {tmp_path}")[0]
    header = json.dumps({"w": {"data_offsets": [0, 8]}}).encode()
    for length, is_refused in (7, True), (8, False):
        (tmp_path / "1.safetensors").write_bytes(
            len(header).to_bytes(8, "little") + header + bytes(length)
        )
        assert bool(verdict(f"vllm serve {tmp_path}")[0]) == is_refused


@pytest.mark.parametrize(
    ("command", "is_refused"),
    [
        ("llama-server -m gone.gguf", True),
        ("env X=1 nice -n 5 llama-server --model=gone.gguf", True),
        ("env LLAMA_ARG_MODEL=gone.gguf llama-server", True),
        ("llama-server -m whole.gguf -mm gone.gguf", True),
        ("llama-server -m whole.gguf --model_draft gone.gguf", True),
        ("docker run --rm -v {here}:/m:ro image -m /m/gone.gguf", True),
        ("docker run --mount type=bind,src={here},dst=/m image -m /m/whole.gguf", False),
        ("docker run -v volume:/m llama.cpp -m /m/gone.gguf", False),
        ("llama-server -hf org/model -m gone.gguf", False),
        ("fetch.sh -m {here}/gone.gguf", False),
        ("other -m /in/another/place.gguf", False),
        ("vllm serve org/model", False),
        ("no-such-program", True),
        ("env A=1 /missing/llama-server", True),
        ("nohup llama-server -m /no/folder/x.gguf", True),
        ("llama-server -m models/foo", True),
        ("llama-server -m pointer.gguf", True),
        ("llama-server -m whole.gguf --lora gone.gguf", True),
        ("llama-server -m whole.gguf --chat-template-file gone.jinja", True),
        ("sh -c 'exec llama-server -m gone.gguf --port ${{PORT}}'", True),
        ("sh -c 'cd /models && llama-server -m gone.gguf'", False),
    ],
)
def test_a_missing_file_is_refused_only_where_that_is_certain(tmp_path, command, is_refused):
    if sys.platform == "win32" and command.startswith(("env ", "nohup ", "sh ")):
        pytest.skip("it needs a POSIX tool")
    write_gguf(tmp_path / "whole.gguf")
    (tmp_path / "pointer.gguf").write_text("version https://git-lfs.github.com/spec/v1\n")
    assert bool(verdict(command.format(here=tmp_path))[0]) == is_refused
