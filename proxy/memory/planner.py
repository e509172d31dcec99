"""What each model needs, and the ways in which it could be placed. It does no I/O."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, cycle, islice

from proxy.config import Config, ModelSpec
from proxy.engines.launchers.base import LaunchSite
from proxy.engines.launchers.ray.messages import Node
from proxy.machine.hardware.memory import RAM, UNSEEN
from proxy.memory.budget import SizedBudget
from proxy.memory.needs import CONNECTION, Need, Source, claim_by_share, is_memory, need_of, on_gpus
from proxy.memory.placement import launch_site, overflow, placement_at, placements
from proxy.memory.sizing import Sizing
from proxy.store.measurements import Measured
from swappers import BudgetSwapper
from swappers.budget import Memory, Placement, Site

_NO_BUDGET = SizedBudget({}, frozenset())
_MOST_SITES = 128


class Planner:
    def __init__(self) -> None:
        self.budget = _NO_BUDGET
        self.specs: Mapping[str, ModelSpec] = {}
        self.nodes: Mapping[str, Node] = {}
        self.sizings: dict[str, Sizing] = {}
        self.placed: dict[str, Memory] = {}
        """What was set aside for each model that is not stopped. A sleeper wakes there."""
        # These two are changed in place, so that the swappers follow.
        self.room: dict[str, float] = {}
        """The budget, less what other programs hold."""
        self._cluster: dict[str, float] = {}
        self._fingerprints: Mapping[str, str] = {}
        self.old_fingerprints: Mapping[str, str] = {}
        self._measured: dict[str, Measured] = {}
        self._needs: dict[str, Need] = {}
        self._ways: dict[str, Sequence[Memory]] = {}

    def swapper(self, pinned: Collection[str] | None = None) -> BudgetSwapper:
        pinned = self.budget.pinned if pinned is None else pinned
        return BudgetSwapper(self.room, self.ways, pinned, self._cluster)

    # What it is told

    def configure(self, config: Config) -> None:
        plan, before = config.swapper_plan, self.budget
        budget = plan if isinstance(plan, SizedBudget) else _NO_BUDGET
        self.sizings = {
            model: sizing
            for model, sizing in self.sizings.items()
            if budget.devices == before.devices
            and model in config.models
            and config.fingerprints[model] == self._fingerprints[model]
            and config.models[model].process == self.specs[model].process
        }
        self.budget, self.specs, self._fingerprints = budget, config.models, config.fingerprints
        self.old_fingerprints = config.old_fingerprints
        if budget.devices != before.devices or budget.is_detected != before.is_detected:
            self.room.clear()
            self.room.update(
                self.with_connections({**budget.devices, UNSEEN: 1}) if budget.devices else {}
            )
            if not self.placed:
                self.others_hold({d: level.used for d, level in budget.machine.levels.items()}, {})
        self._needs.clear()
        self._ways.clear()

    def others_hold(self, amounts: Memory, ours: Memory) -> None:
        """What our own models hold already is theirs, whatever else has come since."""
        budget = self.budget
        for device in amounts.keys() & budget.devices.keys() if budget.is_detected else ():
            kept = min(ours.get(device, 0), budget.devices[device])
            self.room[device] = max(budget.machine.usable(device, amounts[device]), kept)
        self._ways.clear()

    def see_nodes(self, nodes: Mapping[str, Node]) -> None:
        self.nodes = nodes
        self._cluster.clear()
        for name, node in nodes.items():
            self._cluster.update(_at_node(name, node.total))
        self._ways.clear()

    def see_sizing(self, model: str, sizing: Sizing) -> None:
        self.sizings[model] = sizing
        self._forget(model)

    def see_measured(self, model: str, record: Measured) -> None:
        if record.fingerprint == self.old_fingerprints.get(model):
            record = replace(record, fingerprint=self._fingerprints[model])
        self._measured[model] = record
        self._forget(model)

    def see_placed(self, model: str, way: Memory | None) -> None:
        self.placed.pop(model, None)
        self.placed |= {} if way is None else {model: way}
        if model in self.budget.pinned:
            self._ways.clear()

    # What it is asked

    def measured(self, model: str) -> Measured:
        """With the command and the weights that it has now."""
        record, mark = self._measured.get(model), self._fingerprints.get(model, "")
        return record if record and record.fingerprint == mark else Measured(mark)

    def need(self, model: str) -> Need:
        if model not in self._needs:
            spec = self.specs.get(model)
            if spec and not spec.settings.ray and self.budget.devices:
                known = self.sizings.get(model), self.measured(model).memory
                self._needs[model] = need_of(spec, self.budget, *known)
            else:
                return Need(Source.RAY if spec and spec.settings.ray else Source.UNKNOWN)
        return self._needs[model]

    def ways(self, model: str) -> Sequence[Memory]:
        """None at all: nobody knows what it needs."""
        if self._sites_of(model):
            return [self.placed[model]]
        if model not in self._ways:
            self._ways[model] = self._find_ways(self.specs[model]) if model in self.specs else []
        return self._ways[model]

    def with_connections(self, memory: Memory) -> Memory:
        servers = filter(self.budget.machine.is_rpc, self.budget.gpus_in(memory))
        return {**memory, **{gpu + CONNECTION: 1 for gpu in servers}}

    def at_its_sites(self, spec: ModelSpec, way: Placement) -> Memory:
        """A measurement or a reload may have changed its need since it was placed."""
        need, count = self.need(spec.id), spec.settings.instances
        if need.source is Source.UNKNOWN or need.share:
            return way
        if UNSEEN in way:  # It was given everything, as its size was not known.
            sites = {site: self._at_gpus(spec.id, site, count, self.room) for site in way.sites}
            return placement_at(sites, *way.sites)
        scale = need.on_gpus / (on_gpus(way) or 1)
        scale = scale if need.source is Source.DECLARED else max(scale, 1)
        scaled = {device: n * scale if is_memory(device) else n for device, n in way.items()}
        return scaled | {device: n for device, n in need.memory.items() if device == RAM}

    def is_shut_out(self, model: str) -> bool:
        """Whether pinned models have taken the place where it sleeps."""
        way = self.placed.get(model)
        is_ours = isinstance(way, Placement) and self.budget.gpus_in(way) and UNSEEN not in way
        return bool(way and is_ours and overflow(way, self._room_beside_pinned(model)))

    def launch_sites(self, spec: ModelSpec) -> list[LaunchSite]:
        """One for each instance."""
        way, count = self.placed.get(spec.id), spec.settings.instances
        sites = self._sites_of(spec.id)
        if spec.settings.ray:
            ids = [self.nodes[node].id if node in self.nodes else None for (node,) in sites]
            return [LaunchSite(spec.argv, node=n) for n in [*ids, *[None] * count][:count]]
        if not spec.settings.placement:
            return [LaunchSite(spec.argv)] * count
        assert way is not None
        room, is_too_large = self._room_beside_pinned(spec.id), overflow(way, self.room) > 0
        # A split of ours would keep llama.cpp from moving what does not fit to the CPU.
        shares = [{gpu: 0 if is_too_large else room.get(gpu, 0) for gpu in site} for site in sites]
        return [launch_site(spec, its, self.budget) for its in shares or [{}] * count]

    def held_in_cluster(self, spec: ModelSpec, nodes: Sequence[str | None]) -> Memory:
        """`nodes` has where Ray has put each instance. Any other counts where it is to go."""
        assert spec.settings.ray is not None
        meant = [node for (node,) in self._sites_of(spec.id)] + [""] * len(nodes)
        held: Counter[str] = Counter()
        for node in filter(None, (real or meant[n] for n, real in enumerate(nodes))):
            held.update(_at_node(node, spec.settings.ray.amounts))
        return held

    def _sites_of(self, model: str) -> Sequence[Site]:
        way = self.placed.get(model)
        return way.sites if isinstance(way, Placement) else ()

    def _forget(self, model: str) -> None:
        self._needs.pop(model, None)
        self._ways.pop(model, None)

    def _find_ways(self, spec: ModelSpec) -> Sequence[Memory]:
        count = spec.settings.instances
        if ray := spec.settings.ray:
            sites: Mapping[Site, Memory] = {(n,): _at_node(n, ray.amounts) for n in self.nodes}
            # The others are started all the same, and wait for a node to join.
            found = (placements(sites, some, self._cluster) for some in range(count, 0, -1))
            return next(filter(None, found), [Placement({})])
        need = self.need(spec.id)
        is_ours_to_place = need.on_gpus or need.source is Source.UNKNOWN
        if spec.settings.placement and is_ours_to_place and self.budget.choices_for(spec):
            ways = self._ways_on_gpus(spec, need)
            is_pinned = spec.id in self.budget.pinned
            return [way for way in ways if is_pinned and self._leaves_room(spec.id, way)] or ways
        return [self.with_connections(need.memory)] if need.memory else []

    def _ways_on_gpus(self, spec: ModelSpec, need: Need) -> list[Placement]:
        """On as few GPUs as will do. If none will, on as many as there are."""
        count, room = spec.settings.instances, self._room_beside_pinned(spec.id)
        groups = self.budget.by_vendor(self.budget.choices_for(spec))
        widest = max(map(len, groups))
        width = need.width
        if need.source is Source.UNKNOWN:
            width = width or (widest if count == 1 else 1)
        sites: dict[Site, Memory] = {}
        for n in [min(width, widest)] if width else range(1, widest + 1):
            tried = (site for group in groups for site in combinations(group, n))
            sites = {s: self._at_gpus(spec.id, s, count, room) for s in islice(tried, _MOST_SITES)}
            if need.source is not Source.UNKNOWN and (found := placements(sites, count, room)):
                return found
        best = sorted(sites, key=lambda site: (overflow(sites[site], room), -room[site[0]]))
        way = placement_at(sites, *islice(cycle(best), count))
        return [Placement(self.room, way.sites) if need.source is Source.UNKNOWN else way]

    def _leaves_room(self, pinned: str, way: Memory) -> bool:
        """A pinned model never moves, so it keeps off a GPU that another is bound to."""
        room = self._room_beside_pinned(pinned)
        bound = (
            self.need(m).memory for m, spec in self.specs.items() if not spec.settings.placement
        )
        left = {device: size - way.get(device, 0) for device, size in room.items()}
        return all(overflow(need, left) == 0 or overflow(need, room) > 0 for need in bound)

    def _at_gpus(self, model: str, site: Site, count: int, room: Memory) -> Memory:
        return self.with_connections(self._memory_at(model, site, count, room))

    def _memory_at(self, model: str, site: Site, count: int, room: Memory) -> Memory:
        """What one instance would take there."""
        need = self.need(model)
        in_ram = {RAM: need.memory[RAM] / count} if RAM in need.memory else {}
        if need.share:
            # A card whose share would not hold the weights counts as too small.
            least = self.budget.weights.get(model, 0) / len(site)
            claims = {gpu: claim_by_share(self.budget, gpu, need.share) for gpu in site}
            return in_ram | {g: n if n >= least else room[g] + least - n for g, n in claims.items()}
        sizing, size = need.sizing, need.on_gpus / count
        if need.width:
            return in_ram | dict.fromkeys(site, size / len(site))
        is_as_tried = all(room[gpu] >= 0.9 * self.budget.devices[gpu] for gpu in site)
        if sizing and sizing.split and sizing.split.keys() - {RAM} == set(site) and is_as_tried:
            return {**sizing.split, **in_ram}
        size += (len(site) - 1) * (sizing.working if sizing else 0)
        return in_ram | {gpu: size * room[gpu] / sum(room[g] for g in site) for gpu in site}

    def _room_beside_pinned(self, model: str) -> Memory:
        pinned = [self.placed[other] for other in self.budget.pinned & self.placed.keys() - {model}]
        return {
            device: max(size - sum(held.get(device, 0) for held in pinned), 1e-3)
            for device, size in self.room.items()
        }


def _at_node(node: str, amounts: Memory) -> dict[str, float]:
    """Ray's resources are devices named `<node>/<resource>`."""
    return {f"{node}/{kind}": amount for kind, amount in amounts.items()}
