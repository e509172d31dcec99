"""NVIDIA's GPUs, through NVML or else nvidia-smi. Both count in the order of the PCI bus."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import pynvml

from proxy.core.numbers import MIB, number
from proxy.machine.hardware import reading
from proxy.machine.hardware.reading import TOTAL, USED, Gpu, ask, readings
from proxy.machine.vendors import NVIDIA

_COLUMNS = {
    "memory.total": (TOTAL, MIB),
    "memory.used": (USED, MIB),
    "utilization.gpu": (reading.BUSY, 1),
    "temperature.gpu": (reading.HEAT, 1),
    "fan.speed": (reading.FAN, 1),
    "power.draw": (reading.POWER, 1),
}


@cache
def has_nvml() -> bool:
    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError:
        return False
    return True


def read() -> list[Gpu]:
    if has_nvml():
        return [_from_nvml(index, handle) for index, handle in _handles()]
    rows = _query("gpu", "uuid", "name", *_COLUMNS)
    return [_from_row(index, *row) for index, row in enumerate(rows)]


def memory_by_process() -> dict[int, dict[int, float]]:
    """For each GPU, bytes by pid."""
    found: dict[int, dict[int, float]] = {}
    if has_nvml():
        for index, handle in _handles():
            users = _try(pynvml.nvmlDeviceGetComputeRunningProcesses, handle) or []
            users += _try(pynvml.nvmlDeviceGetGraphicsRunningProcesses, handle) or []  # Vulkan.
            found[index] = {user.pid: user.usedGpuMemory or 0 for user in users}
    elif users := _query("compute-apps", "gpu_uuid", "pid", "used_memory"):
        for gpu in read():
            own = (
                row for row in users if row[0] == gpu.uuid and re.fullmatch("[0-9]{1,10}", row[1])
            )
            found[gpu.number] = {int(pid): max(number(used, MIB) or 0, 0) for _, pid, used in own}
    return found


def _query(what: str, *columns: str) -> list[list[str]]:
    text = ask("nvidia-smi", f"--query-{what}={','.join(columns)}", "--format=csv,noheader,nounits")
    rows = ([cell.strip() for cell in line.split(",")] for line in text.splitlines())
    return [row for row in rows if len(row) == len(columns)]


def _from_row(index: int, uuid: str, name: str, *cells: str) -> Gpu:
    kinds = zip(_COLUMNS.values(), cells, strict=True)
    found = readings({kind: number(cell, unit) for (kind, unit), cell in kinds})
    is_shared = cells[0] in ("[N/A]", "[Not Supported]") or reading.is_built_into_a_cpu(name)
    return Gpu(NVIDIA, index, name, uuid, found, is_shared)


def _handles() -> Iterator[tuple[int, Any]]:
    for index in range(_try(pynvml.nvmlDeviceGetCount) or 0):
        if (handle := _try(pynvml.nvmlDeviceGetHandleByIndex, index)) is not None:
            yield index, handle


def _from_nvml(index: int, handle: Any) -> Gpu:
    use = _try(pynvml.nvmlDeviceGetUtilizationRates, handle)
    found = {
        reading.HEAT: _try(pynvml.nvmlDeviceGetTemperature, handle, pynvml.NVML_TEMPERATURE_GPU),
        reading.FAN: _try(pynvml.nvmlDeviceGetFanSpeed, handle),
        reading.POWER: number(_try(pynvml.nvmlDeviceGetPowerUsage, handle), 1e-3),
        reading.BUSY: use and use.gpu,
    }
    fields = _try(pynvml.nvmlDeviceGetFieldValues, handle, [pynvml.NVML_FI_DEV_MEMORY_TEMP])
    for field in fields or ():
        if field.nvmlReturn == pynvml.NVML_SUCCESS:
            found[reading.MEMORY_HEAT] = field.value.uiVal
    name = _try(pynvml.nvmlDeviceGetName, handle) or ""
    is_shared = reading.is_built_into_a_cpu(name)
    try:
        memory = pynvml.nvmlDeviceGetMemoryInfo(handle)
        found |= {TOTAL: memory.total, USED: memory.used}
    except pynvml.NVMLError as error:  # A MIG slice in a container says "no permission".
        is_shared |= error.value == pynvml.NVML_ERROR_NOT_SUPPORTED
    uuid = _try(pynvml.nvmlDeviceGetUUID, handle) or ""
    return Gpu(NVIDIA, index, name, uuid, readings(found), is_shared)


def _try(call: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return call(*arguments)
    except pynvml.NVMLError:
        return None
