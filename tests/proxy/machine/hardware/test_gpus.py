"""Each vendor's reader, on output in that vendor's format. NVML's gauges are in test_host.py."""

import json

import pynvml
import pytest

from proxy.machine.hardware import amd, memory, nvidia
from proxy.machine.hardware.gpus import read_gpus
from proxy.machine.vendors import is_built_into_a_cpu
from tests.support.fake_nvml import GIB, FakeNvml


def seen():
    return [(gpu.name, gpu.total / GIB, gpu.used / GIB, gpu.is_shared) for gpu in read_gpus()]


def devices():
    return list(memory.levels(read_gpus()))


def test_nvidia_smi_tells_cards_from_shared_memory_and_from_a_slice_it_may_not_read(tools):
    rows = [
        "GPU-a, NVIDIA GeForce RTX 4090, 24576, 1024, 7, 41, 30, 21.37",
        "GPU-b, NVIDIA GB10, [N/A], [N/A], 0, 35, [N/A], 4.10",
        "GPU-c, NVIDIA A100-SXM4-80GB, [Insufficient Permissions], [Insufficient Permissions], "
        "[N/A], 33, [N/A], 60.00",
    ]
    users = "GPU-a, 77, 512\nGPU-a, [N/A], [N/A]\n"
    tools.recorded("nvidia-smi", {"query-gpu": "\n".join(rows), "query-compute-apps": users})
    assert [row[1:] for row in seen()] == [(24, 1, False), (0, 0, True), (0, 0, False)]
    assert devices() == ["ram", "gpu0"]
    assert read_gpus()[0].readings["power_draw_watts"] == 21.37
    assert memory.nvidia.memory_by_process() == {0: {77: GIB / 2}, 1: {}, 2: {}}


@pytest.mark.parametrize(
    ("code", "is_shared"),
    [(pynvml.NVML_ERROR_NOT_SUPPORTED, True), (pynvml.NVML_ERROR_NO_PERMISSION, False)],
)
def test_nvml_without_a_memory_figure_gives_no_device(monkeypatch, code, is_shared):
    def refuse(_):
        raise pynvml.NVMLError(code)

    FakeNvml(monkeypatch)
    monkeypatch.setattr(pynvml, "nvmlDeviceGetMemoryInfo", refuse)
    assert (seen(), devices()) == ([("Stand-in", 0, 0, is_shared)], ["ram"])


@pytest.fixture
def amdgpu(tmp_path, monkeypatch):
    monkeypatch.setattr(amd, "CLASSES", tmp_path)
    monkeypatch.setattr(amd, "NODES", tmp_path / "dri")

    def add(minor, node, vram, gtt, metrics_format=1, can_be_opened=True):
        device = f"drm/renderD{minor}/device"
        files = {
            f"{device}/mem_info_vram_total": int(vram * GIB),
            f"{device}/mem_info_vram_used": GIB // 4,
            f"{device}/mem_info_gtt_total": gtt * GIB,
            f"{device}/mem_info_gtt_used": GIB // 4,
            f"{device}/gpu_busy_percent": 12,
            f"{device}/gpu_metrics": f"x\0{chr(metrics_format)}\3",
            f"{device}/hwmon/hwmon3/temp1_input": 45000,
            f"{device}/hwmon/hwmon3/power1_input": 17_000_000,
            f"{device}/hwmon/hwmon3/pwm1": 51,
            f"kfd/kfd/topology/nodes/{node}/properties": f"simd_count 96\ndrm_render_minor {minor}",
            f"dri/renderD{minor if can_be_opened else 'other'}": "",
        }
        for name, value in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{value}\n")

    return add


def test_amds_cards_come_in_rocms_order_and_only_if_they_can_be_opened(amdgpu):
    amdgpu(128, node=2, vram=16, gtt=32)
    amdgpu(129, node=1, vram=24, gtt=32)
    amdgpu(130, node=3, vram=8, gtt=32, can_be_opened=False)
    assert seen() == [("AMD GPU", 24, 0.25, False), ("AMD GPU", 16, 0.25, False)]
    wanted = {"util_percent": 12, "temperature_celsius": 45, "power_draw_watts": 17}
    assert (wanted | {"fan_speed_percent": 20}).items() <= read_gpus()[0].readings.items()


@pytest.mark.parametrize(
    ("vram", "gtt", "expected"),
    [(0.5, 100, (100.5, 0.5, True)), (4, 14, (18, 0.5, True)), (96, 16, (96, 0.25, False))],
)
def test_an_apu_shares_ram_unless_its_firmware_has_set_most_aside(amdgpu, vram, gtt, expected):
    amdgpu(128, node=1, vram=vram, gtt=gtt, metrics_format=3)
    assert seen()[0][1:] == expected


def test_rocm_smi_is_read_past_its_warnings_and_in_either_case(tools):
    card = {"VRAM Total Memory (B)": str(20 * GIB), "VRAM Total Used Memory (B)": str(GIB)}
    answer = {
        "card0": card | {"Card series": "Radeon RX 7900 XT", "GPU use (%)": "N/A"},
        "card1": card | {"Card Series": "Instinct MI60", "Unique ID": "0x9246"},
        "system": {"Driver version": "6.3.2"},
    }
    tools.recorded("rocm-smi", {"--json": f"WARNING: low power\n{json.dumps(answer)}\n"})
    assert seen() == [("Radeon RX 7900 XT", 20, 1, False), ("Instinct MI60", 20, 1, False)]
    assert [gpu.uuid for gpu in read_gpus()] == ["", "GPU-9246"]


def test_xpu_smi_gives_intels_cards_after_nvidias(tools):
    card = {"device_id": 0, "device_name": "Intel(R) Arc(TM) A770 Graphics"}
    answers = {
        "discovery -j": {
            "device_list": [card, {"device_id": 1, "device_function_type": "virtual"}]
        },
        "discovery -d 0": {"memory_physical_size_byte": str(16 * GIB)},
        "stats -d 0": {"device_level": [{"metrics_type": "XPUM_STATS_MEMORY_USED", "value": 2048}]},
    }
    tools.recorded("xpu-smi", {part: json.dumps(answer) for part, answer in answers.items()})
    tools.nvidia_smi(("NVIDIA T4", 16, 0))
    assert seen()[1:] == [("Intel(R) Arc(TM) A770 Graphics", 16, 2, False)]
    assert (devices(), read_gpus()[1].number) == (["ram", "gpu0", "gpu1"], 0)


@pytest.mark.parametrize(("ram", "limit", "allowed"), [(24, 0, 16), (64, 0, 48), (64, 57344, 56)])
def test_a_mac_has_one_pool_of_which_metal_allows_a_part(tools, ram, limit, allowed):
    stats = f'"In use system memory (driver)"=0,"In use system memory"={GIB}'
    text = (
        f'+-o AGXAcceleratorG15X\n  "model" = "Apple M3"\n  "PerformanceStatistics" = {{{stats}}}'
    )
    tools.recorded("ioreg", {"IOAccelerator": text})
    tools.recorded("sysctl", {"hw.memsize": f"{ram * GIB}\n", "wired_limit_mb": f"{limit}\n"})
    assert (seen(), devices()) == ([("Apple M3", allowed, 1, True)], ["ram"])


@pytest.mark.parametrize("text", ["", "Failed to initialize", '{"device_list": [7], "card0": 7}'])
def test_a_tool_that_talks_nonsense_hides_no_other_vendors_cards(tools, amdgpu, text):
    for tool in "nvidia-smi", "xpu-smi", "ioreg":
        tools.recorded(tool, {"": text})
    amdgpu(128, node=1, vram=16, gtt=32)
    assert devices() == ["ram", "gpu0"]


async def test_the_gauges_and_the_dashboard_show_any_vendors_card(yard, amdgpu):
    amdgpu(128, node=1, vram=16, gtt=32)
    await yard.start("a")
    gauge = 'llamaswap_gpu_util_percent{id="0",name="AMD GPU",uuid=""} 12.0'
    assert gauge in (await yard.http.get("/metrics")).text
    shown = (await yard.http.get("/api/state")).json()["memory"]
    assert shown[1] == {"device": "gpu0", "used": GIB / 4, "total": 16 * GIB}


def test_a_card_that_sleeps_is_not_woken_for_its_sensors(amdgpu, tmp_path):
    amdgpu(128, node=1, vram=16, gtt=32)
    (power := tmp_path / "drm/renderD128/device/power").mkdir()
    (power / "runtime_status").write_text("suspended\n")
    assert (read_gpus()[0].total, "util_percent" in read_gpus()[0].readings) == (16 * GIB, False)


def test_intels_cards_are_told_from_its_built_in_gpus_by_their_chip():
    names = ["(BMG G31)", "[0xe223]", "(RPL-S)", "[0x7d55]"]
    built_in = [is_built_into_a_cpu(f"Intel(R) Graphics {name}") for name in names]
    assert built_in == [False, False, True, True]


def test_the_drivers_cuda_is_read_from_nvidia_smi_or_nvml(tools, monkeypatch):
    monkeypatch.setattr(nvidia, "has_nvml", lambda: False)
    report = "Driver Version      : 550.54.14\nCUDA Version        : 12.4\n"
    tools.recorded("nvidia-smi", {"--query": report})
    assert nvidia.cuda_version() == (12, 4)
    FakeNvml(monkeypatch)
    monkeypatch.setattr(pynvml, "nvmlSystemGetCudaDriverVersion_v2", lambda: 12080)
    assert nvidia.cuda_version() == (12, 8)
