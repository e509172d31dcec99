"""The GPUs that a model with `placement: auto` could run on, and what it would take of each."""

from dataclasses import dataclass
from itertools import chain, combinations, cycle, islice

from proxy.config import ModelSpec
from proxy.machine.hardware.memory import RAM
from proxy.memory.budget import SizedBudget
from proxy.memory.needs import Need, NeedSource, bytes_of_share, with_connections
from proxy.memory.placement import overflow, placement_at, placements_that_fit
from swappers.budget import Memory, Placement, Site

_MOST_SITES = 128
_NEARLY_ALL = 0.9
"""With this share of its budget left, a GPU is as empty as a dry run takes it to be."""


@dataclass(frozen=True)
class GpuPlacer:
    """Lays one model's need out on GPUs. A site is the set of GPUs that one instance runs on."""

    spec: ModelSpec
    need: Need
    budget: SizedBudget
    room: Memory
    """The bytes of each device that the model could be given."""

    def placements(self) -> list[Placement]:
        """List the placements that fit, with each instance on as few GPUs as will do.

        If none fits, or the need is unknown, it gives only the best on as many GPUs as it may use.
        """
        groups = self.budget.group_by_vendor(self.budget.candidate_gpus(self.spec))
        widest = max(len(group) for group in groups)
        memory_by_site: dict[Site, Memory] = {}
        for gpu_count in self._gpu_counts_to_try(widest):
            sites = chain.from_iterable(combinations(group, gpu_count) for group in groups)
            memory_by_site = {site: self.memory_at(site) for site in islice(sites, _MOST_SITES)}
            if self.need.source is NeedSource.UNKNOWN:
                continue
            fitting = placements_that_fit(memory_by_site, self.spec.settings.instances, self.room)
            if fitting:
                return fitting
        return [self._least_overflowing(memory_by_site)]

    def memory_at(self, site: Site) -> Memory:
        """Work out all that one instance would take if it ran at `site`."""
        in_ram = {}
        if RAM in self.need.memory:
            in_ram[RAM] = self.need.memory[RAM] / self.spec.settings.instances
        if self.need.gpu_share:
            memory = in_ram | self._by_share(site, self.need.gpu_share)
        elif self.need.gpu_count:
            memory = in_ram | dict.fromkeys(site, self._bytes_per_instance() / len(site))
        elif split := self._split_of_dry_run(site):
            memory = {**split, **in_ram}
        else:
            memory = in_ram | self._in_proportion_to_room(site)
        return with_connections(memory, self.budget)

    def _gpu_counts_to_try(self, most: int) -> list[int]:
        """List how many GPUs an instance might be given, the fewest first."""
        if self.need.gpu_count:
            return [min(self.need.gpu_count, most)]
        if self.need.source is not NeedSource.UNKNOWN:
            return list(range(1, most + 1))
        # With no size to go by, a single instance gets all the GPUs, and several get one each.
        if self.spec.settings.instances == 1:
            return [most]
        return [1]

    def _least_overflowing(self, memory_by_site: dict[Site, Memory]) -> Placement:
        """Deal the instances out to the sites, first to those that lack the least room."""

        def rank(site: Site) -> tuple[float, float]:
            return overflow(memory_by_site[site], self.room), -self.room[site[0]]

        best_first = sorted(memory_by_site, key=rank)
        chosen = list(islice(cycle(best_first), self.spec.settings.instances))
        return placement_at(memory_by_site, chosen)

    def _bytes_per_instance(self) -> float:
        """Give the bytes that one instance takes of all its GPUs together."""
        return self.need.on_gpus / self.spec.settings.instances

    def _by_share(self, site: Site, share: float) -> dict[str, float]:
        """Give the bytes on each GPU, for an engine that takes a fixed share of every card."""
        weights_per_gpu = self.budget.weights.get(self.spec.id, 0) / len(site)
        memory = {}
        for gpu in site:
            taken = bytes_of_share(self.budget, gpu, share)
            if taken >= weights_per_gpu:
                memory[gpu] = taken
            else:
                # Its share would not hold the weights, so the card counts as that much too small.
                memory[gpu] = self.room[gpu] + weights_per_gpu - taken
        return memory

    def _split_of_dry_run(self, site: Site) -> Memory | None:
        """Give the figures of a dry run on exactly these GPUs, if they are still about as empty."""
        is_as_empty = all(self.room[gpu] >= _NEARLY_ALL * self.budget.devices[gpu] for gpu in site)
        sizing = self.need.sizing
        if is_as_empty and sizing and sizing.split and sizing.split.keys() - {RAM} == set(site):
            return sizing.split
        return None

    def _in_proportion_to_room(self, site: Site) -> dict[str, float]:
        """Divide one instance between GPUs by their room, with what each further GPU adds to it."""
        size = self._bytes_per_instance()
        if self.need.sizing:
            size += (len(site) - 1) * self.need.sizing.per_extra_gpu
        total_room = sum(self.room[gpu] for gpu in site)
        return {gpu: size * self.room[gpu] / total_room for gpu in site}
