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
    host = context.services.host
    if host.settings.disabled:
        return json_response({"enabled": False}, 503)
    after = times.in_query(context, "after")
    samples = [s for s in host.samples if not after or times.as_shown(s.time) > after]
    return await asyncio.to_thread(_answer, samples)


def _answer(samples: Sequence[Sample]) -> web.Response:
    gpus = [_gpu(s.time, index, gpu) for s in samples for index, gpu in enumerate(s.gpus)]
    return json_response(
        {"enabled": True, "sys_stats": [*map(_system, samples)], "gpu_stats": gpus}
    )


def _system(sample: Sample) -> dict[str, object]:
    return {
        "timestamp": times.as_text(sample.time),
        "cpu_util_per_core": [round(percent, 1) for percent in sample.cpu_percent],
        **{f"{name.replace('memory', 'mem')}_mb": n // MIB for name, n in sample.memory.items()},
        **{f"load_avg_{span}": load for span, load in zip((1, 5, 15), sample.load, strict=True)},
        "net_io": [
            {"name": name, "bytes_recv": received, "bytes_sent": sent}
            for name, (received, sent) in sample.network.items()
        ],
    }


def _gpu(moment: float, index: int, gpu: Gpu) -> dict[str, object]:
    """What a card cannot tell is 0, as its tools expect every field."""
    told = gpu.readings
    return {
        "timestamp": times.as_text(moment),
        "id": index,
        "name": gpu.name,
        "uuid": gpu.uuid,
        "temp_c": round(told.get(reading.HEAT, 0)),
        "vram_temp_c": round(told.get(reading.MEMORY_HEAT, 0)),
        "gpu_util_pct": told.get(reading.BUSY, 0),
        "mem_util_pct": told.get("memory_util_percent", 0),
        "mem_used_mb": int(gpu.used // MIB),
        "mem_total_mb": int(gpu.total // MIB),
        "fan_speed_pct": told.get(reading.FAN, 0),
        "power_draw_w": told.get(reading.POWER, 0),
    }
