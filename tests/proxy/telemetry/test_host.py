import psutil

from tests.support.fake_nvml import GIB, FakeNvml
from tests.support.yard import until


async def scrape(yard):
    return (await yard.http.get("/metrics")).text


async def test_host_gauges_have_llama_swaps_names_and_labels(yard):
    await yard.start("a")
    text = await scrape(yard)
    for sample in [
        'cpu_util_percent{core="0"}',
        *(f"memory_{part}_bytes" for part in ("total", "used", "free")),
        *(f"swap_{part}_bytes" for part in ("total", "used")),
        *(f'load_average{{interval="{span}"}}' for span in ("1m", "5m", "15m")),
        *(f'network_bytes_total{{direction="{way}",interface="lo"}}' for way in ("recv", "sent")),
    ]:
        assert f"\nllamaswap_{sample} " in text
    total = text.partition("\nllamaswap_memory_total_bytes ")[2].split()[0]
    assert float(total) == psutil.virtual_memory().total


async def test_gpu_gauges_follow_nvml_and_leave_out_what_a_card_cannot_tell(yard, monkeypatch):
    nvml = FakeNvml(monkeypatch, count=2)
    await yard.start("a", performance={"every": "100ms"})

    async def readings(index):
        labels = f'{{id="{index}",name="Stand-in",uuid="GPU-{index}"}} '
        lines = [line.partition(labels) for line in (await scrape(yard)).splitlines()]
        return {
            name.removeprefix("llamaswap_gpu_"): float(value) for name, _, value in lines if value
        }

    assert await readings(0) == {
        "util_percent": 40,
        "memory_util_percent": 25,
        "memory_used_bytes": 6 * GIB,
        "memory_total_bytes": 24 * GIB,
        "temperature_celsius": 60,
        "vram_temperature_celsius": 70,
        "fan_speed_percent": 30,
        "power_draw_watts": 150.5,
    }
    assert "fan_speed_percent" not in await readings(1)
    nvml.used[0] = 12 * GIB

    async def has_followed():
        return (await readings(0))["memory_util_percent"] == 50

    await until(has_followed)


async def test_host_gauges_can_be_switched_off(yard):
    await yard.start("a", performance={"disabled": True})
    assert "llamaswap_" not in await scrape(yard)
