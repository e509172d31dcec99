"""NVIDIA GPUs through NVML, if the gpu extra and a driver are there. Every call blocks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any


@dataclass(frozen=True)
class Gpu:
    index: int
    name: str
    uuid: str
    readings: dict[str, float]
    """By the ending of their metric's name. What a card cannot tell is left out."""


@cache
def nvml() -> Any:
    try:
        import pynvml
    except ImportError:
        return None
    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError:
        return None
    return pynvml


def read_gpus() -> list[Gpu]:
    return [
        Gpu(
            index,
            _try(nvml().nvmlDeviceGetName, handle) or "",
            _try(nvml().nvmlDeviceGetUUID, handle) or "",
            _readings(nvml(), handle),
        )
        for index, handle in _handles()
    ]


def memory_by_process() -> dict[int, dict[int, int]]:
    """For each GPU, bytes by pid."""
    found = {}
    for index, handle in _handles():
        users = _try(nvml().nvmlDeviceGetComputeRunningProcesses, handle) or []
        users += _try(nvml().nvmlDeviceGetGraphicsRunningProcesses, handle) or []  # Vulkan.
        found[index] = {user.pid: user.usedGpuMemory or 0 for user in users}
    return found


def _handles() -> Iterator[tuple[int, Any]]:
    for index in range((nvml() and _try(nvml().nvmlDeviceGetCount)) or 0):
        if (handle := _try(nvml().nvmlDeviceGetHandleByIndex, index)) is not None:
            yield index, handle


def _readings(api: Any, handle: Any) -> dict[str, float]:
    found = {
        "temperature_celsius": _try(api.nvmlDeviceGetTemperature, handle, api.NVML_TEMPERATURE_GPU),
        "fan_speed_percent": _try(api.nvmlDeviceGetFanSpeed, handle),
    }
    if use := _try(api.nvmlDeviceGetUtilizationRates, handle):
        found["util_percent"] = use.gpu
    if (memory := _try(api.nvmlDeviceGetMemoryInfo, handle)) and memory.total:
        found["memory_used_bytes"], found["memory_total_bytes"] = memory.used, memory.total
        found["memory_util_percent"] = 100 * memory.used / memory.total
    if (milliwatts := _try(api.nvmlDeviceGetPowerUsage, handle)) is not None:
        found["power_draw_watts"] = milliwatts / 1000
    for field in _try(api.nvmlDeviceGetFieldValues, handle, [api.NVML_FI_DEV_MEMORY_TEMP]) or ():
        if field.nvmlReturn == api.NVML_SUCCESS:
            found["vram_temperature_celsius"] = field.value.uiVal
    return {name: value for name, value in found.items() if value is not None}


def _try(call: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return call(*arguments)
    except nvml().NVMLError:
        return None
