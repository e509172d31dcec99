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


def visible(command: Command, machine: Machine) -> list[str] | None:
    """The GPUs that a command is kept to, in its order. None if it says nothing that we know."""
    options = command.container.values("--gpus", "--device") if command.container else []
    passed = ",".join(_PASSED_TO_A_CONTAINER.findall(" ".join(options)))
    passed = passed or (command.env.get("NVIDIA_VISIBLE_DEVICES", "") if command.container else "")
    settings = {**command.env, **({CUDA: passed} if passed not in ("", "all") else {})}
    knows_a_vendor = any(gpu.vendor != RPC for gpu in machine.gpus)
    for variable, vendors in VISIBILITY_VARIABLES.items():
        pools = ([n for n, gpu in enumerate(machine.gpus) if gpu.vendor == v] for v in vendors)
        pool = next(filter(None, pools), None)
        if variable not in settings or (knows_a_vendor and not pool):
            continue
        items = _items_of(settings[variable])
        if variable == ROCR and HIP in settings:  # HIP counts within what this one leaves.
            within = (int(item) for item in _items_of(settings[HIP]) if item.isdecimal())
            items = [items[index] for index in within if index < len(items)] or ["-1"]
        if items in ([""], ["-1"]):
            return []
        if found := [name for item in items if (name := _named(item, pool, machine))]:
            return found
    return None


def _items_of(value: str) -> list[str]:
    """Of "0,1", or of Intel's "level_zero:0;level_zero:1"."""
    lists = (part.rpartition(":")[2] for part in value.split(";"))
    return [item.strip() for items in lists for item in items.split(",")]


def _named(item: str, pool: Sequence[int] | None, machine: Machine) -> str | None:
    if not item.isdecimal():
        uuids = (n for n in pool or () if item and machine.gpus[n].uuid.startswith(item))
        return next((f"gpu{n}" for n in uuids), None)
    return f"gpu{pool[int(item)] if pool and int(item) < len(pool) else int(item)}"


def numbers_of(gpus: Sequence[str], among: Sequence[str]) -> str:
    """For `${GPUS}`. A device that the user has named otherwise counts by its place."""
    return ",".join(
        name[3:] if re.fullmatch(r"gpu\d+", name) else str(among.index(name)) for name in gpus
    )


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
    variables = {NVIDIA: (CUDA,), AMD: (HIP, CUDA), INTEL: (LEVEL_ZERO,)}.get(vendor, (VULKAN,))
    return IN_BUS_ORDER | dict.fromkeys(variables, vendors_numbers)
