import pytest

from tests.support.configs import errors, loaded
from tests.support.fake_nvml import GIB, FakeNvml
from tests.support.ggufs import write_gguf

ROUTING = "routing: {router: {use: budget, settings: {budget: %s}}}\n"
TWO_GPUS = ROUTING % "{devices: {ram: 64GiB, gpu0: 24GiB, gpu1: 8GiB}}"
SHAPE = {"block_count": 32, "context_length": 8192, "embedding_length": 4096}
SHAPE |= {"attention__head_count": 32, "attention__head_count_kv": 8}


def test_devices_are_detected_with_some_headroom(monkeypatch):
    FakeNvml(monkeypatch, count=2)
    plan = loaded(ROUTING % "{}" + "models: {a: {cmd: 'x ${PORT}', memory: 2GiB}}").swapper_plan
    assert (list(plan.devices), plan.devices["gpu1"]) == (["ram", "gpu0", "gpu1"], 24 * GIB * 0.95)
    assert plan.declared == {"a": {"gpu0": 2 * GIB}}


@pytest.mark.parametrize(
    ("settings", "memory", "message"),
    [
        ("{devices: {gpu0: 8GiB}}", "9GiB", "needs 9.0 GiB of gpu0, which has 8.0 GiB"),
        ("{devices: {gpu0: 8GiB}, pinned: [p]}", "7GiB", "pinned models take 2.0 GiB"),
        ("{devices: {gpu0: 8GiB}}", "{gpu1: 1GiB}", 'no device "gpu1"'),
        ("{devices: {gpu0: 8GiB}, pinned: [q]}", "1GiB", 'no model "q"'),
    ],
)
def test_a_model_that_can_never_fit_is_an_error(settings, memory, message):
    models = "models: {p: {cmd: 'x ${PORT}', memory: 2GiB}, a: {cmd: 'x ${PORT}', memory: %s}}"
    (error,) = errors(ROUTING % settings + models % memory)
    assert message in error


def test_weights_larger_than_the_whole_budget_are_an_error(tmp_path):
    file = write_gguf(tmp_path / "m.gguf", 100 * GIB, **SHAPE)
    (error,) = errors(TWO_GPUS + f"models: {{a: {{cmd: 'x -m {file} ${{PORT}}'}}}}")
    assert "can never fit: its weights are 100.0 GiB" in error


@pytest.mark.parametrize(
    ("flags", "env", "expected"),
    [
        # 4 GiB in two parts, 5% and 0.25 GiB to work in, and 1 GiB of cache for 8,192 tokens.
        ("", "CUDA_VISIBLE_DEVICES=1", {"ram": 0.25, "gpu1": 5.45}),
        ("-c 16384", "CUDA_VISIBLE_DEVICES=0", {"ram": 0.25, "gpu0": 6.45}),
        ("--ctx-size=16384 -ctk f32 -ctv f32 -ngl 0", "A=b", {"ram": 8.45, "gpu0": 0, "gpu1": 0}),
        ("-ngl 16", "A=b", {"ram": 2.725, "gpu0": 2.725 * 0.75, "gpu1": 2.725 * 0.25}),
    ],
)
def test_the_estimate_follows_the_header_and_the_flags(tmp_path, flags, env, expected):
    first, _ = (write_gguf(tmp_path / f"m-0000{n}-of-00002.gguf", 2 * GIB, **SHAPE) for n in (1, 2))
    model = f"{{cmd: 'x -m {first} {flags} ${{PORT}}', env: [{env}]}}"
    estimate = loaded(TWO_GPUS + f"models: {{a: {model}}}").swapper_plan.estimated["a"]
    assert {device: size / GIB for device, size in estimate.items()} == pytest.approx(expected)


def test_a_file_that_is_no_gguf_gives_no_estimate(tmp_path):
    (tmp_path / "m.gguf").write_bytes(b"GGUF" + b"\xff" * 100)
    text = TWO_GPUS + f"models: {{a: {{cmd: 'x -m {tmp_path}/m.gguf ${{PORT}}'}}}}"
    assert loaded(text).swapper_plan.estimated == {}


@pytest.mark.parametrize(
    ("settings", "need"),
    [
        ("memory: 4GiB", {"gpu0": 8}),
        ("memory: 4GiB, env: ['CUDA_VISIBLE_DEVICES=${INSTANCE}']", {"gpu0": 4, "gpu1": 4}),
        ("memory: {'gpu${INSTANCE}': 4GiB, ram: 1GiB}", {"gpu0": 4, "gpu1": 4, "ram": 2}),
    ],
)
def test_memory_is_for_each_instance(settings, need):
    plan = loaded(
        TWO_GPUS + f"models: {{a: {{cmd: 'x ${{PORT}}', instances: 2, {settings}}}}}"
    ).swapper_plan
    assert {device: size / GIB for device, size in plan.declared["a"].items()} == need
