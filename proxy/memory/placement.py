"""Where a model's instances could run, on this machine's GPUs and on Ray's nodes alike.

A site is where one engine runs. The budget swapper picks one placement out of those listed here,
and `launch_site` tells each engine's launch what that means.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, combinations_with_replacement, islice

from proxy.backends.gpus import CUDA, IN_BUS_ORDER, RPC, VENDORS
from proxy.config import ModelSpec
from proxy.engines.launchers.base import LaunchSite
from proxy.machine.hardware.memory import RAM
from proxy.memory.budget import SizedBudget
from proxy.memory.machine import Machine
from proxy.memory.visibility import gpu_numbers, variables_for
from swappers.budget import Memory, Placement, Site

_MOST_PLACEMENTS = 128
_MOST_TRIES = 8 * _MOST_PLACEMENTS
_ROUNDING_ERROR = 1e-6


def placements_that_fit(
    memory_by_site: Mapping[Site, Memory], instances: int, room: Memory
) -> list[Placement]:
    """List placements of that many instances that fit into `room`. It stops once it has plenty.

    `memory_by_site` has what one instance would take at each site.
    """
    sites = [site for site, memory in memory_by_site.items() if overflow(memory, room) == 0]
    found = []
    for chosen in islice(_distributions(sites, instances), _MOST_TRIES):
        placement = placement_at(memory_by_site, chosen)
        if overflow(placement, room) == 0:
            found.append(placement)
            if len(found) == _MOST_PLACEMENTS:
                break
    return found


def placement_at(memory_by_site: Mapping[Site, Memory], chosen: Sequence[Site]) -> Placement:
    """Make the placement that has one instance at each of the `chosen` sites."""
    total: Counter[str] = Counter()
    for site in chosen:
        total.update(memory_by_site[site])
    return Placement(total, chosen)


def overflow(memory: Memory, room: Memory) -> float:
    """Add up by how much `memory` exceeds `room` on each device.

    RAM is left out, as no choice of GPUs changes it.
    """
    excesses = (amount - room.get(device, 0) for device, amount in memory.items() if device != RAM)
    return sum(excess for excess in excesses if excess > _ROUNDING_ERROR)


def _distributions(sites: list[Site], instances: int) -> Iterator[tuple[Site, ...]]:
    """Yield each choice of a site for every instance. Instances may share a site.

    The even distributions come first, as the search ends before long.
    """
    if not sites:
        return
    per_site, remainder = divmod(instances, len(sites))
    for extra_sites in combinations(sites, remainder):
        yield tuple(sites) * per_site + extra_sites
    if instances > 1:
        yield from combinations_with_replacement(sites, instances)


def launch_site(model: ModelSpec, shares: Memory, budget: SizedBudget) -> LaunchSite:
    """Say how to start one engine of a model with `placement: auto` on the GPUs in `shares`.

    The model is divided between them in those proportions. If any is zero, the engine decides.
    """
    gpus = [gpu for gpu in shares if gpu != RAM]
    if not gpus:
        return LaunchSite(model.argv, numbers="0")  # The one GPU, if there is any, shares RAM.
    numbers = gpu_numbers(gpus, budget.gpus)
    # Where the command picks by our number, hiding GPUs would make that number wrong.
    if "${GPUS}" in model.backend.device_flags_text and model.id in budget.machine.listings:
        return LaunchSite(model.argv, IN_BUS_ORDER, tuple(gpus), numbers)
    argv, env = _kept_to(model, gpus, numbers, budget.machine)
    if len(gpus) > 1 and all(shares.values()):
        env |= model.backend.split_variables([shares[gpu] for gpu in gpus])
    if not model.command.is_elsewhere:
        # A command such as "env NAME=0,1 ..." would set its own value over ours.
        for name, value in env.items():
            assignment = re.compile(rf"(?<!\S){name}=[\w,.:-]*(?!\S)")
            argv = [assignment.sub(f"{name}={value}", word) for word in argv]
    return LaunchSite(tuple(argv), env, tuple(gpus), numbers)


def _kept_to(
    model: ModelSpec, gpus: Sequence[str], numbers: str, machine: Machine
) -> tuple[Sequence[str], dict[str, str]]:
    """Give the command and the variables with which an engine uses only `gpus`."""
    listed = machine.listings.get(model.id, ())
    our_names = machine.identify(listed)
    by_our_name = {our_names.get(device.name): device for device in reversed(listed)}
    chosen = [by_our_name[gpu] for gpu in gpus if gpu in by_our_name]
    if chosen and VENDORS.get(chosen[0].api) == RPC:
        argv, env = model.backend.keep_to(chosen, listed, model.argv)
        return argv, env | {CUDA: numbers}
    if any(device.api not in VENDORS for device in chosen):
        # Vulkan has an order of its own, which only the engine knows.
        return model.backend.keep_to(chosen, listed, model.argv)
    return model.argv, variables_for(gpus, numbers, model.command.env, machine)
