"""The vendors' variables that say which GPUs a process sees: reading them, and setting them."""

import re
from collections.abc import Mapping, Sequence

from proxy.backends.commands.command import Command
from proxy.backends.gpus import (
    CUDA,
    HIP,
    IN_BUS_ORDER,
    LEVEL_ZERO,
    ROCR,
    RPC,
    VISIBILITY_VARIABLES,
    VULKAN,
)
from proxy.machine.vendors import AMD, INTEL, NVIDIA
from proxy.memory.machine import Machine

_PASSED_TO_A_CONTAINER = re.compile(r"""(?:device|/gpu)=([^"'\s]+)""")
_VARIABLES_BY_VENDOR = {NVIDIA: (CUDA,), AMD: (HIP, CUDA), INTEL: (LEVEL_ZERO,)}
_NO_GPU = "-1"


def visible_gpus(command: Command, machine: Machine) -> list[str] | None:
    """List the GPUs that a command is kept to, in its order.

    Gives None if it says nothing about GPUs that we understand.
    """
    variables = dict(command.env)
    passed = _passed_to_its_container(command)
    if passed not in ("", "all"):
        variables[CUDA] = passed
    knows_a_vendor = any(gpu.vendor != RPC for gpu in machine.gpus)
    for variable, vendors in VISIBILITY_VARIABLES.items():
        if variable not in variables:
            continue
        indexes = _indexes_of_first_vendor(vendors, machine)
        if knows_a_vendor and not indexes:
            continue
        items = _items_of(variables[variable])
        if variable == ROCR and HIP in variables:
            items = _narrowed_by_hip(items, variables[HIP])
        if items in ([""], [_NO_GPU]):
            return []
        names = [_our_name_for(item, indexes, machine) for item in items]
        if recognised := [name for name in names if name]:
            return recognised
    return None


def _passed_to_its_container(command: Command) -> str:
    """Give the GPUs that a command passes to a container, as in "0,1" or "all", if it does."""
    if not command.container:
        return ""
    options = " ".join(command.container.values("--gpus", "--device"))
    passed = ",".join(_PASSED_TO_A_CONTAINER.findall(options))
    return passed or command.env.get("NVIDIA_VISIBLE_DEVICES", "")


def _indexes_of_first_vendor(vendors: Sequence[str], machine: Machine) -> list[int]:
    """Give the indexes of the machine's GPUs from the first of `vendors` that has any here."""
    for vendor in vendors:
        indexes = [index for index, gpu in enumerate(machine.gpus) if gpu.vendor == vendor]
        if indexes:
            return indexes
    return []


def _items_of(value: str) -> list[str]:
    """Split a variable's value, such as "0,1" or Intel's "level_zero:0;level_zero:1", into GPUs."""
    items = []
    for part in value.split(";"):
        without_prefix = part.rpartition(":")[2]
        items += [item.strip() for item in without_prefix.split(",")]
    return items


def _narrowed_by_hip(rocr_items: Sequence[str], hip_value: str) -> list[str]:
    """Pick the GPUs that HIP's variable names. It counts within those that ROCr's one leaves."""
    indexes = [int(item) for item in _items_of(hip_value) if item.isdecimal()]
    return [rocr_items[index] for index in indexes if index < len(rocr_items)] or [_NO_GPU]


def _our_name_for(item: str, indexes: Sequence[int], machine: Machine) -> str | None:
    """Turn a vendor's number for a GPU, or the start of its UUID, into a name such as `gpu0`.

    `indexes` says which of the machine's GPUs are that vendor's.
    """
    if item.isdecimal():
        number = int(item)
        if number < len(indexes):
            return f"gpu{indexes[number]}"
        return f"gpu{number}"
    for index in indexes:
        if item and machine.gpus[index].uuid.startswith(item):
            return f"gpu{index}"
    return None


def gpu_numbers(gpus: Sequence[str], all_gpus: Sequence[str]) -> str:
    """Give the value of `${GPUS}` for these GPUs, as in "0,1".

    A device that the user has named otherwise than `gpuN` counts by its place in `all_gpus`.
    """
    numbers = []
    for name in gpus:
        if re.fullmatch(r"gpu\d+", name):
            numbers.append(name.removeprefix("gpu"))
        else:
            numbers.append(str(all_gpus.index(name)))
    return ",".join(numbers)


def variables_for(
    chosen: Sequence[str], numbers: str, env: Mapping[str, str], machine: Machine
) -> dict[str, str]:
    """Give the vendor's variables that keep an engine to `chosen`, which are GPUs of one vendor."""
    gpus = [gpu for name in chosen if (gpu := machine.gpu(name))]
    if len(gpus) < len(chosen) or not gpus:  # They are only declared, so they may be any vendor's.
        return IN_BUS_ORDER | dict.fromkeys((CUDA, HIP, LEVEL_ZERO, VULKAN), numbers)
    vendor = gpus[0].vendor
    vendors_numbers = ",".join(str(gpu.number) for gpu in gpus)
    if vendor == AMD and ROCR in env:  # HIP counts within what this variable leaves.
        within = ",".join(map(str, range(len(gpus))))
        return {ROCR: vendors_numbers, HIP: within, CUDA: within}
    variables = _VARIABLES_BY_VENDOR.get(vendor, (VULKAN,))
    return IN_BUS_ORDER | dict.fromkeys(variables, vendors_numbers)
