"""Where a model's instances could run, on this machine's GPUs and on Ray's nodes alike.

A site is where one engine runs. The budget swapper picks one placement out of those listed here,
and `launch_site` tells each engine's launch what that means.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, combinations, combinations_with_replacement, islice

from proxy.backends.gpus import CUDA, IN_BUS_ORDER, RPC, VENDORS
from proxy.config import ModelSpec
from proxy.engines.launchers.base import LaunchSite
from proxy.machine.hardware.memory import RAM
from proxy.memory.budget import SizedBudget
from proxy.memory.machine import Machine
from proxy.memory.visibility import numbers_of, variables_for
from swappers.budget import Memory, Placement, Site

_MOST_WAYS = 128


def placements(sites: Mapping[Site, Memory], instances: int, room: Memory) -> list[Placement]:
    """Those that fit into `room`. `sites` has what one instance would take at each."""
    able = [site for site, memory in sites.items() if overflow(memory, room) == 0]
    tried = islice(_spreads(able, instances), 8 * _MOST_WAYS)
    ways = (placement_at(sites, *spread) for spread in tried)
    return list(islice((way for way in ways if overflow(way, room) == 0), _MOST_WAYS))


def placement_at(sites: Mapping[Site, Memory], *chosen: Site) -> Placement:
    total: Counter[str] = Counter()
    for site in chosen:
        total.update(sites[site])
    return Placement(total, chosen)


def overflow(memory: Memory, room: Memory) -> float:
    """RAM is left out, as no choice of GPUs changes it."""
    excess = (n - room.get(device, 0) for device, n in memory.items() if device != RAM)
    return sum(n for n in excess if n > 1e-6)


def _spreads(sites: list[Site], instances: int) -> Iterator[tuple[Site, ...]]:
    """The even ones first, as the search ends before long."""
    rounds, rest = divmod(instances, len(sites) or 1)
    even = ((*sites * rounds, *more) for more in combinations(sites, rest) if sites)
    return chain(even, combinations_with_replacement(sites, instances) if instances > 1 else ())


def launch_site(model: ModelSpec, shares: Memory, budget: SizedBudget) -> LaunchSite:
    """Say how to start one engine of a model with `placement: auto` on the GPUs in `shares`."""
    gpus = [gpu for gpu in shares if gpu != RAM]
    if not gpus:
        return LaunchSite(model.argv, numbers="0")  # The one GPU, if there is any, shares RAM.
    numbers = numbers_of(gpus, budget.gpus)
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
