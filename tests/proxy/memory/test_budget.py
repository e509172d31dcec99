import pytest

from proxy.memory.needs import GPU_SHARE
from proxy.memory.planner import Planner
from proxy.store.measurements import Measurement
from tests.support.configs import errors, loaded
from tests.support.fake_nvml import GIB, FakeNvml
from tests.support.ggufs import write_gguf
from tests.support.yard import posix_only

ROUTING = "routing: {router: {use: budget, settings: {budget: %s}}}\n"
TWO_GPUS = ROUTING % "{devices: {ram: 64GiB, gpu0: 24GiB, gpu1: 8GiB}}"
SHAPE = {"block_count": 32, "context_length": 8192, "embedding_length": 4096}
SHAPE |= {"attention__head_count": 32, "attention__head_count_kv": 8}


def needs(text):
    planner = Planner()
    planner.configure(loaded(text))
    return {device: size / GIB for device, size in planner.need("a").memory.items()}


def test_devices_are_detected_with_some_headroom(monkeypatch):
    FakeNvml(monkeypatch, count=2)
    text = ROUTING % "{}" + "models: {a: {cmd: 'x ${PORT}', memory: 2GiB}}"
    plan = loaded(text).swapper_plan
    assert (list(plan.devices), plan.devices["gpu1"]) == (["ram", "gpu0", "gpu1"], 24 * GIB * 0.95)
    assert needs(text) == {"gpu0": 2}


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
    ("command", "env", "expected"),
    [
        # 4 GiB in two parts, with 5% and 0.25 GiB to work in.
        ("x -m {}", "CUDA_VISIBLE_DEVICES=1", {"gpu1": 4.45}),
        ("x -m {}", "HIP_VISIBLE_DEVICES=0", {"gpu0": 4.45}),
        ("x -m {}", "ROCR_VISIBLE_DEVICES=1, HIP_VISIBLE_DEVICES=0", {"gpu1": 4.45}),
        ("x -m {}", '"ROCR_VISIBLE_DEVICES=1,0", HIP_VISIBLE_DEVICES=1', {"gpu0": 4.45}),
        ("x -m {}", '"ONEAPI_DEVICE_SELECTOR=a:0;a:1"', {"gpu0": 4.45 * 0.75, "gpu1": 4.45 / 4}),
        ("docker run -e NVIDIA_VISIBLE_DEVICES=1 x/vllm --model m", "A=b", {"gpu1": 0.92 * 8}),
        ("x -m {} -ngl 0", "A=b", {"ram": 4.45}),
        ("x -m {}", "A=b", {"gpu0": 4.45 * 0.75, "gpu1": 4.45 * 0.25}),
        pytest.param(
            "docker run --gpus device=1 -v /:/h x -m /h{}", "A=b", {"gpu1": 4.45}, marks=posix_only
        ),
        ("vllm serve m", "A=b", {"gpu0": 0.92 * 24}),
        ("vllm serve m --gpu_memory_utilization=.5", "CUDA_VISIBLE_DEVICES=1", {"gpu1": 4}),
        ("vllm serve m --gpu-memory-utilization .5 -tp 2", "A=b", {"gpu0": 12, "gpu1": 4}),
        ("vllm serve m --gpu-memory-utilization .5 -pp 2", "A=b", {"gpu0": 12, "gpu1": 4}),
    ],
)
def test_an_engine_that_cannot_be_asked_counts_by_its_flags(tmp_path, command, env, expected):
    first, _ = (write_gguf(tmp_path / f"m-0000{n}-of-00002.gguf", 2 * GIB) for n in (1, 2))
    model = f"{{cmd: '{command.format(first)} --port ${{PORT}}', env: [{env}]}}"
    assert needs(TWO_GPUS + f"models: {{a: {model}}}") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("env", "device"),
    [
        ("CUDA_VISIBLE_DEVICES=GPU-11", "gpu1"),
        ("CUDA_VISIBLE_DEVICES=", "ram"),
        ("CUDA_VISIBLE_DEVICES=-1", "ram"),
        ("HIP_VISIBLE_DEVICES=1", "gpu0"),
    ],
)
def test_a_size_alone_is_for_the_gpus_that_its_vendors_variable_names(tools, env, device):
    tools.nvidia_smi(("NVIDIA T4", 16, 0), ("NVIDIA T4", 16, 0))
    model = f"{{cmd: 'x ${{PORT}}', memory: 1GiB, env: [{env}]}}"
    assert needs(ROUTING % "{}" + f"models: {{a: {model}}}") == {device: 1}


def test_memory_on_a_gpu_that_shares_ram_is_counted_in_that_one_pool(tools):
    tools.recorded("ioreg", {"": '"model" = "Apple M2"'})
    tools.recorded("sysctl", {"hw.memsize": str(3 * GIB)})
    text = ROUTING % "{}" + "models: {a: {cmd: 'x ${PORT}', memory: {gpu0: 1GiB, ram: 0.5GiB}}}"
    assert needs(text) == {"ram": 1.5, GPU_SHARE: 1.5}
    assert loaded(text).swapper_plan.devices == {"ram": 2 * GIB}


@pytest.mark.parametrize(
    ("routing", "settings", "message"),
    [
        ("", "", "needs the budget"),
        (TWO_GPUS, "memory: {gpu0: 1GiB}", "names a GPU"),
        (TWO_GPUS, "memory: 33GiB", "needs 33.0 GiB of gpu0+gpu1, which has 32.0 GiB"),
    ],
)
def test_a_placement_that_cannot_work_is_an_error(routing, settings, message):
    (error,) = errors(
        routing + f"models: {{a: {{cmd: 'x ${{PORT}}', placement: auto, {settings}}}}}"
    )
    assert message in error


@pytest.mark.parametrize(
    ("settings", "need"),
    [
        ("memory: 4GiB", {"gpu0": 8}),
        ("memory: 4GiB, env: ['CUDA_VISIBLE_DEVICES=${INSTANCE}']", {"gpu0": 4, "gpu1": 4}),
        ("memory: {'gpu${INSTANCE}': 4GiB, ram: 1GiB}", {"gpu0": 4, "gpu1": 4, "ram": 2}),
    ],
)
def test_memory_is_for_each_instance(settings, need):
    text = TWO_GPUS + f"models: {{a: {{cmd: 'x ${{PORT}}', instances: 2, {settings}}}}}"
    assert needs(text) == need


def test_a_reload_may_drop_a_gpu_that_a_model_runs_on():
    model = "models: {a: {cmd: 'x ${PORT}', placement: auto}}"
    config = loaded(TWO_GPUS + model)
    planner = Planner()
    planner.configure(config)
    placement = planner.swapper().place("a", {})
    planner.see_placed("a", placement)
    memory = {"gpu0": 4 * GIB, "gpu1": 0, "ram": 0}
    planner.see_measured("a", Measurement(config.fingerprints["a"], memory))
    planner.configure(loaded(ROUTING % "{devices: {gpu0: 24GiB}}" + model))
    assert planner.current_need_at(planner.specs["a"], placement)["gpu0"] >= 4 * GIB


def test_a_measurement_on_a_card_that_has_gone_is_forgotten(tmp_path):
    file = write_gguf(tmp_path / "m.gguf", 4 * GIB)
    config = loaded(ROUTING % "{}" + f"models: {{a: {{cmd: 'x -m {file} ${{PORT}}'}}}}")
    planner = Planner()
    planner.configure(config)
    planner.see_measured("a", Measurement(config.fingerprints["a"], {"gpu0": 5 * GIB, "ram": GIB}))
    assert planner.need("a").source == "weights"
