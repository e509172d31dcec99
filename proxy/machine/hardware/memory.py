"""Memory in bytes, by device: `ram`, and `gpu0`, `gpu1`, ... for GPUs that have their own."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import psutil

from proxy.machine.hardware import cgroups, nvidia
from proxy.machine.hardware.gpus import read_gpus
from proxy.machine.hardware.reading import Gpu

RAM = "ram"
UNSEEN = "unseen"
"""This stands for any device that cannot be sized or read. It has room for one model."""

ENOUGH_OF_THE_WEIGHTS = 0.8
"""A measurement must show this share of a model's weights to be taken for the whole model."""

_GPU_DRIVER = re.compile(
    r"(?i)\\(nvcuda|nvoglv64|amdhip64|amdvlk64|igvk64|ze_intel_gpu64)\w*\.dll$"
)
_GPU_NODE = re.compile(r"/dev/(nvidia\d+|kfd|dri/renderD\d+|dxg)")


class Level(NamedTuple):
    """How full a device is, in bytes."""

    used: float
    total: float


def levels(gpus: Sequence[Gpu]) -> dict[str, Level]:
    """Give the level of RAM, and of each of `gpus` that has a known amount of its own memory."""
    by_device = {RAM: ram()}
    for index, gpu in enumerate(gpus):
        if gpu.total and not gpu.is_shared:
            by_device[f"gpu{index}"] = Level(gpu.used, gpu.total)
    return by_device


def ram() -> Level:
    """Read the level of RAM, within any limits that a container or systemd puts on swapyard."""
    host = psutil.virtual_memory()
    total = float(host.total)
    free = float(host.available)
    for limit in cgroups.limits():
        total = min(total, limit.size)
        free = min(free, max(limit.size - limit.used, 0))
    return Level(total - free, total)


def used() -> dict[str, float]:
    """Read how many bytes are in use on each device."""
    return {device: level.used for device, level in levels(read_gpus()).items()}


def free_ram() -> float:
    level = ram()
    return level.total - level.used


def held_by(processes: Collection[psutil.Process]) -> dict[str, float]:
    """Measure what these processes hold of each device.

    GPUs are left out if their driver names none of the processes. Then `UNSEEN` is there instead,
    if one of them has a GPU open all the same.
    """
    resident = 0
    for process in processes:
        with suppress(OSError, psutil.Error):
            resident += process.memory_info().rss
    pids = {process.pid for process in processes}
    on_gpus = {
        f"gpu{index}": sum(amount for pid, amount in by_pid.items() if pid in pids)
        for index, by_pid in nvidia.memory_by_process().items()
    }
    if any(on_gpus.values()):
        return {RAM: resident, **on_gpus}
    if any(_has_a_gpu_open(pid) for pid in pids):
        return {RAM: resident, UNSEEN: 1}
    return {RAM: resident}


def accounts_for(held: Mapping[str, float], weights: float) -> bool:
    """Whether a measurement can be all of a model whose weights have that many bytes."""
    return UNSEEN not in held and sum(held.values()) >= max(weights * ENOUGH_OF_THE_WEIGHTS, 1)


def _has_a_gpu_open(pid: int) -> bool:
    """Whether a process shows any sign of using a GPU, such as an open device file."""
    if not os.path.isdir(f"/proc/{pid}"):  # On Windows, a driver's library in its memory tells.
        with suppress(AttributeError, OSError, psutil.Error):
            libraries = cast(Any, psutil.Process(pid)).memory_maps()  # macOS has none.
            return any(_GPU_DRIVER.search(library.path) for library in libraries)
    with suppress(OSError), os.scandir(f"/proc/{pid}/fd") as entries:
        for entry in entries:
            with suppress(OSError):
                if _GPU_NODE.fullmatch(os.readlink(entry.path)):
                    return True
    return False
