"""What `ls` and `plan` make of ordinary machines, with the real llama.cpp on stand-in GPUs."""

import json

import pytest
from click.testing import CliRunner

from proxy.cli.main import swapyard as command_line
from proxy.machine.hardware import amd, memory
from proxy.machine.hardware.memory import Level
from tests.support.ggufs import write_hollow
from tests.support.gpu.machine import Device, needs_a_compiler
from tests.support.yard import budget

pytestmark = needs_a_compiler
GIB = 2**30
RTX_4090 = Device("CUDA0", "NVIDIA GeForce RTX 4090", 24564)
M2 = Device("MTL0", "Apple M2", 10922)
# No list of names knows this one, so only the engine can tell that it is integrated.
UNHEARD_OF = Device("Vulkan0", "Acme Vision 9", 8054, is_integrated=True)


@pytest.fixture(scope="session")
def store(tmp_path_factory, weights):
    """A 0.5B model, a dense 14B of 9 GiB, a 30B with experts of 19 GiB, and a 0.6B embedder."""
    folder = tmp_path_factory.mktemp("store")
    write_hollow(folder / "small.gguf", weights, 24, 1024, 4096, 1)
    write_hollow(folder / "dense.gguf", weights, 41, 5120, 17664, 8)
    write_hollow(folder / "moe.gguf", weights, 48, 2048, 768, 4, experts=128)
    write_hollow(folder / "embed.gguf", weights, 28, 1024, 5120, 8, pooling_type=3)
    return folder


def run(*arguments):
    result = CliRunner().invoke(command_line, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def report(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


def has_ram(monkeypatch, gibibytes):
    monkeypatch.setattr(memory, "ram", lambda: Level(0, gibibytes * GIB))


def is_a_mac(tools, monkeypatch):
    has_ram(monkeypatch, 16)
    tools.recorded("ioreg", {"": '"model" = "Apple M2"'})
    tools.recorded("sysctl", {"hw.memsize": str(16 * GIB)})


def has_an_apu(folder, monkeypatch, own, borrowed):
    device = folder / "class/drm/renderD128/device"
    device.mkdir(parents=True)
    (device / "mem_info_vram_total").write_text(str(own * GIB))
    (device / "mem_info_gtt_total").write_text(str(borrowed * GIB))
    (device / "gpu_metrics").write_bytes(bytes([0, 1, 3, 0]))
    (folder / "renderD128").touch()
    monkeypatch.setattr(amd, "CLASSES", folder / "class")
    monkeypatch.setattr(amd, "NODES", folder)


# A row has the machine's RAM, the cards that nvidia-smi shows, the engine's devices, the GiB that
# the budget should have, and the context and the place of the dense model and of the MoE.
MACHINES = {
    "an 8 GB laptop with an iGPU": (
        32,
        [("NVIDIA GeForce RTX 4060 Laptop GPU", 8, 0)],
        [UNHEARD_OF, Device("Vulkan1", "NVIDIA GeForce RTX 4060 Laptop GPU", 7956)],
        {"ram": 28.8, "gpu0": 7},
        [(4096, "partly"), (32768, "partly")],
    ),
    "a 12 GB card": (
        32,
        [("NVIDIA GeForce RTX 3060", 12, 0)],
        [Device("CUDA0", "NVIDIA GeForce RTX 3060", 12288)],
        {"ram": 28.8, "gpu0": 11},
        [(8192, "GPU"), (32768, "partly")],
    ),
    "a 24 GB card": (
        64,
        [(RTX_4090.description, 24, 0)],
        [RTX_4090],
        {"ram": 57.6, "gpu0": 22.8},
        [(32768, "GPU"), (32768, "GPU")],
    ),
    "two unlike cards": (
        64,
        [("NVIDIA GeForce RTX 3060", 12, 0), (RTX_4090.description, 24, 0)],
        [RTX_4090, Device("CUDA1", "NVIDIA GeForce RTX 3060", 12288)],
        {"ram": 57.6, "gpu0": 11, "gpu1": 22.8},
        [(32768, "GPU"), (32768, "GPU")],
    ),
    "a Radeon without vendor tools": (
        32,
        [],
        [Device("Vulkan0", "AMD Radeon RX 7800 XT", 16368)],
        {"ram": 28.8, "gpu0": 15},
        [(32768, "GPU"), (32768, "partly")],
    ),
    "a 16 GB Mac": (16, [], [M2], {"ram": 10.7}, [(4096, "GPU"), (4096, "no")]),
    "Strix Halo": (
        62,
        [],
        [Device("Vulkan0", "Radeon 8060S Graphics (RADV GFX1151)", 96986, is_integrated=True)],
        {"ram": 85.2},
        [(32768, "GPU"), (32768, "GPU")],
    ),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_each_kind_of_model_is_planned_as_it_will_run(
    machine, gpus, tools, store, tmp_path, monkeypatch
):
    ram, cards, devices, budget_sizes, (dense, moe) = MACHINES[machine]
    has_ram(monkeypatch, ram)
    tools.nvidia_smi(*cards)
    gpus.plug_in(*devices)
    if "Mac" in machine:
        is_a_mac(tools, monkeypatch)
    if machine == "Strix Halo":
        has_an_apu(tmp_path, monkeypatch, own=64, borrowed=31)

    listed = {model["name"]: model for model in report("ls", "--models", store)["models"]}
    plan = report("plan", "--models", store)

    sizes = {device: size / GIB for device, size in plan["devices"].items()}
    assert sizes == pytest.approx(budget_sizes, abs=0.1)
    expected = {"small": (32768, "GPU"), "embed": (8192, "GPU"), "dense": dense, "moe": moe}
    assert {name: (its["context"], place_of(its)) for name, its in listed.items()} == expected
    for name, planned in plan["models"].items():
        assert planned["source"] == "dry run"
        assert planned["runs_on"] == listed[name]["runs_on"]
        assert planned["fits"] == (listed[name]["fits"] != "no")
        on_cards = {gpu: size for gpu, size in planned["memory"].items() if gpu != "ram"}
        assert all(size <= plan["devices"][gpu] for gpu, size in on_cards.items())
    assert 1 * GIB < sum(plan["models"]["embed"]["memory"].values()) < 2 * GIB
    if plan["models"]["moe"]["runs_on"] != "GPU":
        assert plan["models"]["moe"]["sends_to_the_cpu"] == []
    for large in "dense", "moe":
        if plan["models"][large]["fits"]:
            assert {"small", "embed"} <= set(plan["models"][large]["fits_beside"])


def place_of(listed):
    if listed["fits"] == "partly on the CPU":
        assert listed["runs_on"].endswith("% GPU")
        return "partly"
    return listed["runs_on"] if listed["fits"] == "yes" else listed["fits"]


def test_a_model_far_larger_than_its_card_has_its_experts_in_ram_and_leaves_room(
    gpus, store, weights, yard, monkeypatch
):
    has_ram(monkeypatch, 64)
    gpus.plug_in(RTX_4090)
    huge = write_hollow(yard.folder / "huge.gguf", weights, 36, 2560, 2560, 4, experts=128)
    models = {
        "huge": {"cmd": f"llama-server -m {huge} -c 32768 --port ${{PORT}}"},
        "small": {"cmd": f"llama-server -m {store}/small.gguf -c 8192 --port ${{PORT}}"},
    }
    yard.write(models=models, routing=budget())
    plan = report("plan", yard.config_file)
    large, small = plan["models"]["huge"], plan["models"]["small"]
    assert (large["fits"], large["fits_beside"], small["runs_on"]) == (True, ["small"], "GPU")
    on_the_card = large["memory"]["gpu0"] + small["memory"]["gpu0"]
    assert 0.95 < on_the_card / plan["devices"]["gpu0"] <= 1
    assert 0 < sum(large["memory"].values()) - huge.stat().st_size < 4 * GIB
    has_ram(monkeypatch, 16)
    assert "will be read from the disk" in run("doctor", "--config", yard.config_file).stdout


def test_a_mac_serves_a_model_beyond_metals_share_whose_experts_stay_on_the_cpu(
    gpus, tools, weights, yard, monkeypatch
):
    is_a_mac(tools, monkeypatch)
    gpus.plug_in(M2)
    file = write_hollow(yard.folder / "m.gguf", weights, 24, 2560, 2816, 4, experts=32)
    assert file.stat().st_size > M2.mebibytes * 2**20
    command = f"llama-server -m {file} -c 8192 --n-cpu-moe 12 --port ${{PORT}}"
    yard.write(models={"a": {"cmd": command}}, routing=budget())
    assert "warnings: 0" in run("check", yard.config_file).stdout
    planned = report("plan", yard.config_file)["models"]["a"]
    assert planned["fits"]
    assert 45 < int(planned["runs_on"].removesuffix("% GPU")) < 60


def test_an_idle_card_is_named_in_one_line_and_does_not_cut_the_context(tools, store, monkeypatch):
    has_ram(monkeypatch, 64)
    tools.nvidia_smi(("NVIDIA GeForce RTX 4060", 8, 0))
    lines = run("ls", "--models", store).stdout.splitlines()
    assert next(line for line in lines if "dense" in line).split()[3:6] == ["32768", "CPU", "yes"]
    (warning,) = [line for line in lines if "idle" in line]
    assert "RTX 4060 lies idle" in warning
    assert warning.endswith('type "swapyard setup"')


def test_a_card_that_is_changed_or_unplugged_is_forgotten(gpus, store, yard):
    command = f"llama-server -m {store}/small.gguf -c 512 --port ${{PORT}}"
    yard.write(models={"a": {"cmd": command}}, routing=budget())
    for devices, size, place in [([RTX_4090], 22.8, "GPU"), ([M2], 0, "GPU"), ([], 0, "CPU")]:
        gpus.plug_in(*devices)
        plan = report("plan", yard.config_file)
        assert plan["devices"].get("gpu0", 0) / GIB == pytest.approx(size, abs=0.1)
        assert ("gpu0" in plan["models"]["a"]["memory"]) == bool(size)
        assert plan["models"]["a"]["runs_on"] == place


def test_a_large_model_fits_beside_a_pinned_one_on_whichever_card_that_is(gpus, store, yard):
    gpus.plug_in(Device("Vulkan0", "Larger", 5000), Device("Vulkan1", "Smaller", 4500))
    models = {
        name: {"cmd": f"llama-server -m {store}/{name}.gguf -c 2048 --port ${{PORT}}"}
        for name in ("dense", "small")
    }
    for model in models.values():
        model["placement"] = "auto"
    yard.write(models=models, routing=budget(["small"]))
    dense = report("plan", yard.config_file)["models"]["dense"]
    assert (dense["fits"], dense["runs_on"][-5:]) == (True, "% GPU")


def test_a_commands_own_margin_decides_what_it_takes_whatever_is_declared(gpus, store, yard):
    gpus.plug_in(RTX_4090)
    command = f"llama-server -m {store}/dense.gguf -c 2048 --fit-target 512 --port ${{PORT}}"
    yard.write(models={"a": {"cmd": command}}, routing=budget(gpu0="6GiB", ram="16GiB"))
    planned = report("plan", yard.config_file)["models"]["a"]
    assert (planned["runs_on"], planned["memory"]["gpu0"] > 8 * GIB) == ("GPU", True)
