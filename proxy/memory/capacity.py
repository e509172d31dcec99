"""The room that one model has on an empty machine, from which its context is chosen."""

from collections.abc import Sequence

from proxy.backends.gpus import Device
from proxy.backends.llama_cpp import DEFAULT_FIT_MARGIN
from proxy.core.numbers import GIB
from proxy.machine.hardware.memory import RAM
from proxy.memory.machine import survey
from proxy.models.fitting import Capacity
from swappers.budget import Memory

_ENGINE = "engine"
_FOR_EACH_FURTHER_CARD = GIB
"""A model that is split needs about so much more, for computing and as layers cannot be cut."""


def capacity_for(devices: Sequence[Device] | None, declared: Memory) -> Capacity:
    """Find the room on the devices that a budget declares, or else on those that an engine lists.

    It goes by sizes and not by what is free, so that a model's command stays the same. An engine
    that cannot be asked is taken to see every GPU. It blocks.
    """
    machine = survey({_ENGINE: devices} if devices else {})
    in_ram = declared.get(RAM) or machine.usable_ram()
    if declared_gpus := declared.keys() - {RAM}:
        return Capacity(sum(declared[gpu] for gpu in declared_gpus), in_ram)
    gpus = []
    if devices:
        gpus = machine.gpus_used_by(_ENGINE)
    elif devices is None:
        gpus = [f"gpu{index}" for index in range(len(machine.gpus))]
    cards = [gpu for gpu in gpus if gpu in machine.levels]
    if cards and not declared:
        overhead = _FOR_EACH_FURTHER_CARD * (len(cards) - 1)
        return Capacity(sum(map(machine.usable, cards)) - overhead, in_ram)
    if gpus and not cards:
        # What lies beyond an integrated GPU's share of RAM runs on the CPU.
        shared = max(min(machine.shared_gpu_limit - DEFAULT_FIT_MARGIN, in_ram), 0)
        return Capacity(shared, in_ram - shared)
    return Capacity(0, in_ram)
