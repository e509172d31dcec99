"""GET /api/performance."""

import asyncio
from collections.abc import Sequence

from aiohttp import web

from proxy.core.numbers import MIB
from proxy.machine.hardware import reading
from proxy.machine.hardware.reading import Gpu
from proxy.server.api.llama_swap import times
from proxy.server.http.context import Context, json_response
from proxy.telemetry.host import Sample


async def performance(context: Context) -> web.Response:
    """Answer with the samples of the machine's load: all, or those since `after`."""
    host = context.services.host
    if host.settings.disabled:
        return json_response({"enabled": False}, 503)
    after = times.in_query(context, "after")
    samples = list(host.samples)
    if after:
        samples = [sample for sample in samples if times.as_datetime(sample.time) > after]
    return await asyncio.to_thread(_samples_response, samples)


def _samples_response(samples: Sequence[Sample]) -> web.Response:
    system_stats = [_system_stats(sample) for sample in samples]
    gpu_stats = []
    for sample in samples:
        for index, gpu in enumerate(sample.gpus):
            gpu_stats.append(_gpu_stats(sample.time, index, gpu))
    return json_response({"enabled": True, "sys_stats": system_stats, "gpu_stats": gpu_stats})


def _system_stats(sample: Sample) -> dict[str, object]:
    """Describe the CPU, memory and network of one sample, under llama-swap's names."""
    stats: dict[str, object] = {
        "timestamp": times.as_text(sample.time),
        "cpu_util_per_core": [round(percent, 1) for percent in sample.cpu_percent],
    }
    for name, size in sample.memory.items():
        stats[f"{name.replace('memory', 'mem')}_mb"] = size // MIB
    for minutes, load in zip((1, 5, 15), sample.load, strict=True):
        stats[f"load_avg_{minutes}"] = load
    stats["net_io"] = [
        {"name": name, "bytes_recv": received, "bytes_sent": sent}
        for name, (received, sent) in sample.network.items()
    ]
    return stats


def _gpu_stats(moment: float, index: int, gpu: Gpu) -> dict[str, object]:
    """Describe one GPU. What a card cannot tell is 0, as llama-swap's tools expect every field."""
    readings = gpu.readings
    return {
        "timestamp": times.as_text(moment),
        "id": index,
        "name": gpu.name,
        "uuid": gpu.uuid,
        "temp_c": round(readings.get(reading.TEMPERATURE, 0)),
        "vram_temp_c": round(readings.get(reading.MEMORY_TEMPERATURE, 0)),
        "gpu_util_pct": readings.get(reading.BUSY, 0),
        "mem_util_pct": readings.get("memory_util_percent", 0),
        "mem_used_mb": int(gpu.used // MIB),
        "mem_total_mb": int(gpu.total // MIB),
        "fan_speed_pct": readings.get(reading.FAN, 0),
        "power_draw_w": readings.get(reading.POWER, 0),
    }
