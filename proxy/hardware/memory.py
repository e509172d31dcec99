"""Memory in bytes, by device: `ram`, and `gpu0`, `gpu1`, ... in NVML's order."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import psutil

from proxy.hardware import gpus

RAM = "ram"
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def total() -> dict[str, float]:
    ram = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        ram = min(ram, int(_CONTAINER_LIMIT.read_text()))
    return {RAM: ram} | _gpu_reading("memory_total_bytes")


def used() -> dict[str, float]:
    ram = psutil.virtual_memory()
    return {RAM: ram.total - ram.available} | _gpu_reading("memory_used_bytes")


def free_ram() -> float:
    return min(psutil.virtual_memory().available, total()[RAM])


def held_by(processes: Collection[psutil.Process]) -> dict[str, float]:
    """GPUs are left out if NVML knows none of these processes, as it may not in a container."""
    ram = 0
    for process in processes:
        with suppress(psutil.Error):
            ram += process.memory_info().rss
    pids = {process.pid for process in processes}
    on_gpus = {
        f"gpu{index}": sum(amount for pid, amount in users.items() if pid in pids)
        for index, users in gpus.memory_by_process().items()
    }
    return {RAM: ram, **(on_gpus if any(on_gpus.values()) else {})}


def _gpu_reading(name: str) -> dict[str, float]:
    return {
        f"gpu{gpu.index}": gpu.readings[name] for gpu in gpus.read_gpus() if name in gpu.readings
    }
