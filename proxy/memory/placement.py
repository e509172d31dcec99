"""Where a model's instances could run, on this machine's GPUs and on Ray's nodes alike.

A site is where one engine runs. The budget swapper picks one placement out of those listed here,
and `launch_site` tells each engine's launch what that means.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain, combinations, combinations_with_replacement, islice

from proxy.backends.commands.words import without
from proxy.config import ModelSpec
from proxy.engines.launchers.base import LaunchSite
from proxy.machine.hardware.memory import RAM
from proxy.memory.budget import SizedBudget
from proxy.memory.visibility import (
    IN_OUR_ORDER,
    SERVERS,
    TENSOR_SPLIT,
    numbers_of,
    variables_for,
)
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
    """For one engine of a model with `placement: auto`. `shares` has its part of each GPU."""
    gpus, command = [gpu for gpu in shares if gpu != RAM], model.command
    if not gpus:
        return LaunchSite(model.argv, numbers="0")  # The one GPU, if any, shares RAM.
    numbers = numbers_of(gpus, budget.gpus)
    env = variables_for(gpus, numbers, model.id, command.env, budget.machine)
    # Where the command picks by our number, hiding GPUs would make that number wrong.
    picks = command.option("-dev", "--device", "-mg", "--main-gpu") or ""
    if "${GPUS}" in picks and model.id in budget.machine.listings:
        return LaunchSite(model.argv, IN_OUR_ORDER, tuple(gpus), numbers)
    if len(gpus) > 1 and all(shares.values()) and not command.option(env=TENSOR_SPLIT):
        whole = sum(shares[gpu] for gpu in gpus)
        env[TENSOR_SPLIT] = ",".join(f"{shares[gpu] / whole:.4f}" for gpu in gpus)
    argv = tuple(without(model.argv, "--rpc")) if SERVERS in env else model.argv
    for name, value in () if command.is_elsewhere else env.items():  # As in "env NAME=0,1 ...".
        argv = tuple(re.sub(rf"(?<!\S){name}=[\w,.:-]*(?!\S)", f"{name}={value}", w) for w in argv)
    return LaunchSite(argv, env, tuple(gpus), numbers)
