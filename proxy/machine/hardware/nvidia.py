"""NVIDIA's GPUs, through NVML or else nvidia-smi. Both count in the order of the PCI bus."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import pynvml

from proxy.core.numbers import MIB, number
from proxy.machine.hardware import reading
from proxy.machine.hardware.reading import TOTAL, USED, Gpu, plausible_readings, run_tool
from proxy.machine.vendors import NVIDIA, is_built_into_a_cpu

_COLUMNS = {
    "memory.total": (TOTAL, MIB),
    "memory.used": (USED, MIB),
    "utilization.gpu": (reading.BUSY, 1),
    "temperature.gpu": (reading.TEMPERATURE, 1),
    "fan.speed": (reading.FAN, 1),
    "power.draw": (reading.POWER, 1),
}
"""For each column that nvidia-smi is asked for, this has our name for it and its unit."""
_CUDA_VERSION = re.compile(r"CUDA (?:UMD )?Version *: ([0-9]{1,3})\.([0-9]{1,3})")


@cache
def has_nvml() -> bool:
    """Whether NVIDIA's management library works here. The first call initialises it."""
    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError:
        return False
    return True


def read() -> list[Gpu]:
    """List NVIDIA's GPUs."""
    if has_nvml():
        return [_from_nvml(index, handle) for index, handle in _handles()]
    rows = _query_smi("gpu", "uuid", "name", *_COLUMNS)
    return [_from_smi_row(index, *row) for index, row in enumerate(rows)]


def memory_by_process() -> dict[int, dict[int, float]]:
    """Give the bytes that each process holds, by the GPU's number and then by pid."""
    by_gpu: dict[int, dict[int, float]] = {}
    if has_nvml():
        for index, handle in _handles():
            processes = _or_none(pynvml.nvmlDeviceGetComputeRunningProcesses, handle) or []
            # An engine that uses Vulkan counts as a graphics process.
            processes += _or_none(pynvml.nvmlDeviceGetGraphicsRunningProcesses, handle) or []
            by_gpu[index] = {process.pid: process.usedGpuMemory or 0 for process in processes}
    elif rows := _query_smi("compute-apps", "gpu_uuid", "pid", "used_memory"):
        for gpu in read():
            by_gpu[gpu.number] = {
                int(pid): max(number(used, MIB) or 0, 0)
                for uuid, pid, used in rows
                if uuid == gpu.uuid and re.fullmatch("[0-9]{1,10}", pid)
            }
    return by_gpu


def driver_version() -> float | None:
    """Give the driver's version, such as 580.65, if it tells."""
    version = ""
    if has_nvml():
        version = _or_none(pynvml.nvmlSystemGetDriverVersion) or ""
    elif rows := _query_smi("gpu", "driver_version"):
        version = rows[0][0]
    return number(".".join(version.split(".")[:2]))


def cuda_version() -> tuple[int, int] | None:
    """Give the newest CUDA that the driver knows, such as (12, 8), if it tells."""
    if has_nvml():
        if version := _or_none(pynvml.nvmlSystemGetCudaDriverVersion_v2):
            return version // 1000, version % 1000 // 10
    elif found := _CUDA_VERSION.search(run_tool("nvidia-smi", "--query")):
        return int(found[1]), int(found[2])
    return None


def compute_capabilities() -> list[float]:
    """Give the compute capability, such as 8.9, of each card that tells."""
    if has_nvml():
        ask = pynvml.nvmlDeviceGetCudaComputeCapability
        pairs = [_or_none(ask, handle) for _, handle in _handles()]
        texts = [f"{major}.{minor}" for major, minor in filter(None, pairs)]
    else:
        texts = [text for (text,) in _query_smi("gpu", "compute_cap")]
    return list(filter(None, map(number, texts)))


def _query_smi(table: str, *columns: str) -> list[list[str]]:
    """Ask nvidia-smi for columns of one of its tables, and give the rows that have them all."""
    query = f"--query-{table}={','.join(columns)}"
    text = run_tool("nvidia-smi", query, "--format=csv,noheader,nounits")
    rows = ([cell.strip() for cell in line.split(",")] for line in text.splitlines())
    return [row for row in rows if len(row) == len(columns)]


def _from_smi_row(index: int, uuid: str, name: str, *cells: str) -> Gpu:
    """Read one GPU from a row of nvidia-smi's. The `cells` are those of `_COLUMNS`."""
    raw = {}
    for (key, unit), cell in zip(_COLUMNS.values(), cells, strict=True):
        raw[key] = number(cell, unit)
    has_no_memory_total = cells[0] in ("[N/A]", "[Not Supported]")
    is_shared = has_no_memory_total or is_built_into_a_cpu(name)
    return Gpu(NVIDIA, index, name, uuid, plausible_readings(raw), is_shared)


def _handles() -> Iterator[tuple[int, Any]]:
    """Yield the number and NVML's handle of each GPU that can be opened."""
    for index in range(_or_none(pynvml.nvmlDeviceGetCount) or 0):
        if (handle := _or_none(pynvml.nvmlDeviceGetHandleByIndex, index)) is not None:
            yield index, handle


def _from_nvml(index: int, handle: Any) -> Gpu:
    """Read one GPU through NVML."""
    utilisation = _or_none(pynvml.nvmlDeviceGetUtilizationRates, handle)
    raw = {
        reading.TEMPERATURE: _or_none(
            pynvml.nvmlDeviceGetTemperature, handle, pynvml.NVML_TEMPERATURE_GPU
        ),
        reading.FAN: _or_none(pynvml.nvmlDeviceGetFanSpeed, handle),
        reading.POWER: number(_or_none(pynvml.nvmlDeviceGetPowerUsage, handle), 1e-3),
        reading.BUSY: utilisation.gpu if utilisation else None,
    }
    fields = _or_none(pynvml.nvmlDeviceGetFieldValues, handle, [pynvml.NVML_FI_DEV_MEMORY_TEMP])
    for field in fields or ():
        if field.nvmlReturn == pynvml.NVML_SUCCESS:
            raw[reading.MEMORY_TEMPERATURE] = field.value.uiVal
    name = _or_none(pynvml.nvmlDeviceGetName, handle) or ""
    is_shared = is_built_into_a_cpu(name)
    try:
        memory = pynvml.nvmlDeviceGetMemoryInfo(handle)
        raw |= {TOTAL: memory.total, USED: memory.used}
    except pynvml.NVMLError as error:
        # Not every error means that it has no memory: a container's MIG slice says "no permission".
        if error.value == pynvml.NVML_ERROR_NOT_SUPPORTED:
            is_shared = True
    uuid = _or_none(pynvml.nvmlDeviceGetUUID, handle) or ""
    return Gpu(NVIDIA, index, name, uuid, plausible_readings(raw), is_shared)


def _or_none(call: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function of NVML, and give None if it fails."""
    try:
        return call(*arguments)
    except pynvml.NVMLError:
        return None
