"""What lies on the user's disk, and what the machine's tools print."""

import json
import math
import struct
import subprocess
from contextlib import suppress
from pathlib import Path

import msgspec
import pytest
from hypothesis import example
from hypothesis import strategies as st

from proxy.backends import Abilities, backend_for
from proxy.config import ConfigError
from proxy.config.writing import as_yaml, quoted
from proxy.machine.downloads import DownloadError
from proxy.machine.hardware import amd, apple, memory, nvidia, reading
from proxy.machine.hardware.gpus import read_gpus
from proxy.machine.system import command_lines
from proxy.models import gguf, safetensors
from proxy.models.capabilities import from_files
from proxy.models.fitting import Capacity
from proxy.models.hub.choosing import files_for
from proxy.models.hub.client import HubFile, Reference
from proxy.models.stores import ollama, places
from proxy.models.stores.found import FoundModel, Inspector
from proxy.models.summary import Summary, summarise
from proxy.router.replay import trace
from tests.support.configs import TWO_MODELS, loaded
from tests.support.fuzzing import damaged, fuzz, json_like, twisted
from tests.support.ggufs import write_gguf

SHAPE = {"context_length": 4096, "block_count": 2, "embedding_length": 64}
SHAPE |= {"attention.head_count": [2, 2], "attention.head_count_kv": 1, "pooling_type": 1}
SHAPE |= {"attention.sliding_window_pattern": [True, False], "general.file_type": 2}


def check_summary(head):
    summary = summarise(head)
    assert msgspec.json.decode(msgspec.json.encode(summary), type=Summary) == summary
    assert 0 < Capacity(2**33, 2**34).context_for(summary, 2**30, 32768) <= 32768


@pytest.fixture(scope="module")
def header(tmp_path_factory):
    file = tmp_path_factory.mktemp("gguf") / "a.gguf"
    numbers = {"context_length": 4096, "block_count": 2, "general__alignment": 32}
    return write_gguf(file, tensor=4, named="blk.0.x", template="tools", **numbers).read_bytes()


@fuzz(st.data())
def test_a_damaged_gguf_header_gives_a_summary_that_can_be_kept(tmp_path, header, data):
    (file := tmp_path / "a.gguf").write_bytes(data.draw(damaged([header])))
    check_summary(gguf.read(file))


@fuzz(twisted(SHAPE).filter(lambda shape: isinstance(shape, dict)))
def test_so_does_a_header_whose_values_have_other_types(shape):
    check_summary(gguf.GgufHeader({"general.architecture": "gemma3", **shape}))


@fuzz(json_like({"__metadata__": {}, "a": {"data_offsets": [0, 8]}}, {"weight_map": {"a": "1"}}))
@example(b'{"a": {"data_offsets": [0, Infinity]}}')
def test_safetensors_have_a_size_or_none(tmp_path, text):
    (file := tmp_path / "a.safetensors").write_bytes(struct.pack("<Q", len(text)) + text)
    assert isinstance(safetensors.least_size(file), int | None)
    (tmp_path / "model.safetensors.index.json").write_bytes(text)
    assert all(isinstance(shard, Path) for shard in safetensors.shards_in(tmp_path))


@fuzz(json_like({"max_position_embeddings": 4096, "text_config": {"max_position_embeddings": 8}}))
def test_a_models_config_for_vllm_gives_abilities_of_their_types(tmp_path, text):
    (tmp_path / "config.json").write_bytes(text)
    command = quoted("vllm", "serve", tmp_path) + " --port ${PORT}"
    found = from_files.read(loaded(as_yaml({"models": {"a": {"cmd": command}}})).models["a"])
    assert msgspec.json.decode(msgspec.json.encode(found), type=Abilities) == found


@fuzz(st.data())
def test_a_manifest_is_a_model_of_its_own_store_or_is_skipped(home, data):
    params = data.draw(json_like({"temperature": 0.5, "stop": ["x"], "num_predict": 5}))
    manifest = home.in_ollama("a/latest", model=home.content(), params=params, system=b"Hi")
    if data.draw(st.booleans()):
        manifest.write_bytes(data.draw(json_like(json.loads(manifest.read_bytes()))))
    (found,) = ollama.models_in(home.ollama, Inspector(1))
    if isinstance(found, FoundModel):
        assert found.file.parent == home.ollama / "blobs"
        assert json.loads(msgspec.json.encode(found.defaults)) == found.defaults
    else:
        assert found.reason


@fuzz(json_like({"downloadsFolder": "~/models"}))
@example(rb'{"downloadsFolder": "\u0000"}')
def test_lm_studios_settings_lead_to_one_folder_that_can_be_looked_for(home, text):
    home.lm_studio.mkdir(parents=True, exist_ok=True)
    (home.lm_studio.parent / "settings.json").write_bytes(text)
    (store,) = places.stores_of(places.LM_STUDIO)
    with suppress(OSError):
        store.folder.stat()


NAMES = [b"q/a-Q4_K_M-00001-of-00002.gguf", b"q/a-Q4_K_M-00002-of-00002.gguf", b"mmproj-F16.gguf"]


@fuzz(damaged([b"|".join(NAMES)]))
def test_no_name_from_the_hub_leaves_the_cache(tmp_path, names):
    offered = [HubFile("file", name) for name in names.decode(errors="replace").split("|")]
    with suppress(DownloadError):
        for file in files_for(Reference("org/a", ""), offered):
            assert ".." not in file.name.parts and not file.name.is_absolute()


CARD = {"Card series": "RX 7900", "VRAM Total Memory (B)": "21474836480", "Unique ID": "0x92"}
CARD |= {"VRAM Total Used Memory (B)": "1073741824", "GPU use (%)": "7"}
ARC = {"device_id": 0, "device_name": "Arc", "uuid": "1", "memory_physical_size_byte": "8589934592"}
STATS = [{"metrics_type": "XPUM_STATS_MEMORY_USED", "value": 2048}]
PRINTED = {
    "nvidia-smi": damaged([b"GPU-a, RTX, 24576, 1024, 7, 41, 30, 21.37\nGPU-a, 77, 512\n"]),
    "rocm-smi": json_like({"card0": CARD}),
    "xpu-smi": json_like({"device_list": [ARC], "device_level": STATS}),
    "ioreg": damaged([b'"model" = "Apple M3"\n"In use system memory"=1073741824']),
    "sysctl": damaged([b"25769803776"]),
}


def check_gpus():
    for gpu in (gpus := read_gpus()):
        assert (gpu.name + gpu.uuid).isprintable()
        assert all(math.isfinite(value) and abs(value) < 2**63 for value in gpu.readings.values())
        assert gpu.total >= 0 and gpu.used >= 0
    assert all(level.total >= 0 for level in memory.levels(gpus).values())


def only_intels(**card):
    listed = json.dumps({"device_list": [ARC | card]}).encode()
    return dict.fromkeys(PRINTED, b"") | {"xpu-smi": listed}


@fuzz(st.fixed_dictionaries(PRINTED))
@example(only_intels(uuid=None))
@example(only_intels(memory_physical_size_byte="-1"))
@example(only_intels(memory_physical_size_byte="1e308"))
def test_a_vendors_tool_gives_no_gpu_or_one_that_can_be_shown_and_budgeted(monkeypatch, printed):
    for module in reading, nvidia, apple:
        monkeypatch.setattr(
            module, "run_tool", lambda tool, *_: printed[tool].decode(errors="replace")
        )
    monkeypatch.setattr(nvidia, "has_nvml", lambda: False)
    check_gpus()
    assert all(size >= 0 for its in nvidia.memory_by_process().values() for size in its.values())


AMDGPU = [
    "mem_info_vram_total",
    "mem_info_gtt_used",
    "gpu_busy_percent",
    "gpu_metrics",
    "unique_id",
]


@fuzz(st.fixed_dictionaries(dict.fromkeys(AMDGPU, damaged([b"17179869184\n"]))))
def test_so_do_the_files_of_amds_driver(tmp_path, monkeypatch, files):
    monkeypatch.setattr(amd, "CLASSES", tmp_path)
    monkeypatch.setattr(amd, "NODES", tmp_path / "drm")
    (device := tmp_path / "drm/renderD128/device").mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (device / name).write_bytes(content)
    check_gpus()


TRACES = [
    b"time,model,seconds,client\n0,a,1.5,me\n2,x,1,\n",
    b'sep=;\r\n"model";time;seconds\r\na;31.12.2025 10:00;1,5\r\nb;01.01.2026 10:00:05;2\r\n',
    b"2025-12-31T10:00:00+01:00\ta\t1\n",
]
CONFIG = loaded(TWO_MODELS)


@fuzz(damaged(TRACES))
def test_a_trace_is_refused_by_its_line_or_can_be_replayed(tmp_path, text):
    (file := tmp_path / "trace.csv").write_bytes(text)
    try:
        arrivals = trace.from_csv(file, CONFIG)
    except ConfigError as error:
        assert all(str(file) in str(problem) for problem in error.problems)
    else:
        assert all(a.model in "ab" and 0 <= a.time + a.seconds < 2e12 for a in arrivals)


@fuzz(st.text("a \t\"'\\%&^${}\n", max_size=30), st.sampled_from(["posix", "windows"]))
def test_a_command_line_is_refused_or_its_words_can_be_written_and_read_again(text, dialect):
    try:
        words = command_lines.split(text, dialect)
    except ValueError as error:
        assert "never closed" in str(error)
    else:
        assert command_lines.split(command_lines.join(words, dialect), dialect) == words


SCRIPT_PARTS = [*"()#;&|~'\" \n", "cd", "export", "exec", "env", "A=", "$A", "$@", "$(", "-m", "uv"]


@fuzz(st.lists(st.sampled_from(SCRIPT_PARTS), max_size=12).map(" ".join))
@example("# step 1)")
def test_whatever_follows_an_engine_in_a_script_leaves_it_readable(rest):
    backend = backend_for(["sh", "-c", f"cd /srv; vllm serve W; {rest}"], {}, "vllm")
    assert backend.weights == "W"


WORDS = st.lists(st.text('a \t"\\%&^|', max_size=8), max_size=4)


@fuzz(WORDS)
def test_a_windows_line_that_the_standard_library_wrote_is_read_as_it_was_meant(words):
    assert command_lines.split(subprocess.list2cmdline(words), "windows") == words


@fuzz(WORDS)
def test_nothing_that_cmd_exe_would_act_on_stands_outside_quotes(words):
    line = command_lines.for_a_batch_file(words).partition('/c "')[2].removesuffix('"')
    assert not set("".join(line.split('"')[::2])) & set("&^|%")
    assert command_lines.split(line.replace(command_lines._NOTHING, "%"), "windows") == words
