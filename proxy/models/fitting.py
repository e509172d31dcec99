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
_SHARE_OF_RAM, _SHARE_OF_A_GPU = 0.9, 0.9


class Room(NamedTuple):
    on_gpus: float
    in_ram: float

    def context_for(self, summary: Summary, size: int, most: int) -> int:
        """Where the weights fit on the GPUs, their context must not push them off."""
        context = min(summary.context or most, most)
        is_on_gpus = _need(summary, size, min(context, _LEAST_CONTEXT)) <= self.on_gpus
        room = self.on_gpus if is_on_gpus else self.on_gpus + self.in_ram
        while context > _LEAST_CONTEXT and _need(summary, size, context) > room:
            context = max(context // 2, _LEAST_CONTEXT)
        return context

    def verdict(self, summary: Summary, size: int, context: int) -> str:
        need = _need(summary, size, context)
        if need <= (self.on_gpus or self.in_ram):
            return "yes"
        return "partly on the CPU" if need <= self.on_gpus + self.in_ram else "no"


def room_in(declared: Mapping[str, float]) -> Room:
    """By the devices' sizes and not by what is free, so that a model's command stays the same."""
    if not declared:
        return _of_this_machine()
    on_gpus = sum(size for device, size in declared.items() if device != RAM)
    return Room(on_gpus, declared.get(RAM) or _of_this_machine().in_ram)


@cache
def _of_this_machine() -> Room:
    gpus = read_gpus()
    sizes = {device: level.total for device, level in memory.levels(gpus).items()}
    ram = sizes.pop(RAM) * _SHARE_OF_RAM
    # Metal takes only its share of RAM, and what lies beyond that runs on the CPU.
    shared = min(sum(gpu.total for gpu in gpus if gpu.vendor == APPLE), ram)
    return Room(sum(sizes.values()) * _SHARE_OF_A_GPU + shared, ram - shared)


def _need(summary: Summary, size: int, context: int) -> float:
    return LlamaCpp.estimate(size) + summary.cache_per_token * context
