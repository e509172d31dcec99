"""The cluster's resources as devices for the budget: `<node>/<resource>`.

This only decides what must be evicted. Where an engine then runs is up to Ray.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, combinations, combinations_with_replacement, islice
from typing import NamedTuple

from proxy.launchers.ray.messages import Node
from swappers.budget import Memory

_MOST_WAYS = 128


class Tenant(NamedTuple):
    """One model's claim on the cluster."""

    needs: Memory
    """Of each instance."""
    nodes: Sequence[str]
    unplaced: int
    stays: bool
    """False if it is asleep or stopping, and so will make way."""


class ClusterResources:
    def __init__(self) -> None:
        self.nodes: Mapping[str, Node] = {}
        self.devices: dict[str, float] = {}
        """Changed in place, so that the swapper follows."""

    def update(self, nodes: Mapping[str, Node]) -> None:
        devices = {
            f"{name}/{kind}": n for name, node in nodes.items() for kind, n in node.total.items()
        }
        self.nodes = nodes
        self.devices.clear()
        self.devices.update(devices)

    def ways(self, needs: Memory, instances: int) -> list[Memory]:
        """Where its instances could run, or as many as there is room for at all."""
        able = [node for node in self.nodes if self._fits(_on([node], needs), Counter())]
        able.sort(key=lambda node: [-self.nodes[node].free.get(kind, 0) for kind in needs])
        for count in range(instances, 0, -1):
            spreads = chain(combinations(able, count), combinations_with_replacement(able, count))
            tried = (_on(nodes, needs) for nodes in islice(spreads, 8 * _MOST_WAYS))
            if ways := list(
                islice((way for way in tried if self._fits(way, Counter())), _MOST_WAYS)
            ):
                return ways
        return [{}]

    def holdings(self, tenants: Mapping[str, Tenant]) -> dict[str, Memory]:
        """What each holds. An instance that Ray has yet to place is put where there is room."""
        held = {model: list(tenant.nodes) for model, tenant in tenants.items()}
        taken: Counter[str] = Counter()
        taken_for_good: Counter[str] = Counter()
        for tenant in tenants.values():
            taken.update(_on(tenant.nodes, tenant.needs))
            taken_for_good.update(_on(tenant.nodes if tenant.stays else [], tenant.needs))
        for model, tenant in tenants.items():
            for _ in range(tenant.unplaced):
                rooms = (
                    n
                    for used in (taken, taken_for_good)
                    for n in self.nodes
                    if self._fits(_on([n], tenant.needs), used)
                )
                if node := next(rooms, None):
                    held[model].append(node)
                    for used in (taken, taken_for_good):
                        used.update(_on([node], tenant.needs))
        return {model: _on(held[model], tenant.needs) for model, tenant in tenants.items()}

    def _fits(self, way: Memory, taken: Memory) -> bool:
        return all(n + taken.get(d, 0) <= self.devices.get(d, 0) + 1e-6 for d, n in way.items())


def _on(nodes: Iterable[str], needs: Memory) -> Memory:
    return {
        f"{node}/{kind}": count * n
        for node, count in Counter(nodes).items()
        for kind, n in needs.items()
    }
