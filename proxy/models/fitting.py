"""Whether a model fits this machine, and with how much context, judged by its header alone.

A dry run is exact, but too slow for every file in a store.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from proxy.backends.llama_cpp import LlamaCpp
from proxy.machine.hardware import memory
from proxy.machine.hardware.gpus import read_gpus
from proxy.machine.hardware.memory import RAM
from proxy.machine.vendors import APPLE
from proxy.models.summary import Summary

_LEAST_CONTEXT = 4096
_SHARE_OF_RAM = 0.9
_SHARE_OF_A_GPU = 0.9


class Capacity(NamedTuple):
    """The bytes of memory that a model may take."""

    on_gpus: float
    in_ram: float

    def context_for(self, summary: Summary, size: int, most: int) -> int:
        """Choose a context of at most `most` tokens for weights of `size` bytes, halved to fit.

        Where the weights fit on the GPUs, their context must not push them off.
        """
        context = min(summary.context or most, most)
        room = self.on_gpus
        fits_on_gpus = _bytes_needed(summary, size, min(context, _LEAST_CONTEXT)) <= room
        if not fits_on_gpus:
            room += self.in_ram
        while context > _LEAST_CONTEXT and _bytes_needed(summary, size, context) > room:
            context = max(context // 2, _LEAST_CONTEXT)
        return context

    def verdict(self, summary: Summary, size: int, context: int) -> str:
        """Say for the user whether a model fits on the GPUs, or in RAM where there are none."""
        needed = _bytes_needed(summary, size, context)
        if needed <= (self.on_gpus or self.in_ram):
            return "yes"
        if needed <= self.on_gpus + self.in_ram:
            return "partly on the CPU"
        return "no"


def capacity_of(declared: Mapping[str, float]) -> Capacity:
    """Find the room on the devices that a budget declares, or else on this machine.

    It goes by the devices' sizes and not by what is free, so that a model's command stays the same.
    """
    if not declared:
        return _of_this_machine()
    on_gpus = sum(size for device, size in declared.items() if device != RAM)
    in_ram = declared.get(RAM) or _of_this_machine().in_ram
    return Capacity(on_gpus, in_ram)


@cache
def _of_this_machine() -> Capacity:
    """Measure the room in this machine's GPUs and RAM, less a margin for everything else."""
    gpus = read_gpus()
    sizes = {device: level.total for device, level in memory.levels(gpus).items()}
    ram = sizes.pop(RAM) * _SHARE_OF_RAM
    # Metal takes only its share of RAM, and what lies beyond that runs on the CPU.
    shared = min(sum(gpu.total for gpu in gpus if gpu.vendor == APPLE), ram)
    return Capacity(sum(sizes.values()) * _SHARE_OF_A_GPU + shared, ram - shared)


def _bytes_needed(summary: Summary, size: int, context: int) -> float:
    """Estimate what llama.cpp takes for weights of `size` bytes and the KV cache of a context."""
    return LlamaCpp.estimate(size) + summary.cache_per_token * context
