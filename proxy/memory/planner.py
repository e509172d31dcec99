"""What each model needs, and where it could be placed. It does no I/O.

A placement maps devices to what all of a model's instances take of them. Where swapyard has chosen
the GPUs or Ray's nodes, it is a `Placement`, which also has a site for each instance.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace

from proxy.config import Config, ModelSpec
from proxy.engines.launchers.ray.messages import Node
from proxy.machine.hardware.memory import RAM, UNSEEN
from proxy.memory.budget import SizedBudget
from proxy.memory.gpu_placer import GpuPlacer
from proxy.memory.needs import (
    GPU_SHARE,
    Need,
    NeedSource,
    is_memory,
    need_of,
    on_gpus,
    ram_part,
    with_connections,
)
from proxy.memory.offloading import (
    Offload,
    fitted,
    has_small_weights,
    on_the_cpu,
    room_for_small_models,
)
from proxy.memory.placement import overflow, placement_at, placements_that_fit
from proxy.memory.sizing import Sizing
from proxy.store.measurements import Measurement
from swappers import BudgetSwapper
from swappers.budget import Memory, Placement, Site

_NO_BUDGET = SizedBudget({}, frozenset())
_GROWTH = 1.02
"""A running model may hold so much more than its last recorded measurement."""
_LEAST_ROOM = 1e-3
"""A full device keeps this much room, as a model is divided in proportion to its GPUs' room."""


class Planner:
    """Holds all that is known of models and devices, and derives needs and placements from it.

    The `see_` methods tell it what has changed, and drop the cached results that depend on that.
    """

    def __init__(self) -> None:
        self.budget = _NO_BUDGET
        self.specs: Mapping[str, ModelSpec] = {}
        self.nodes: Mapping[str, Node] = {}
        self.sizings: dict[str, Sizing] = {}
        self.placed: dict[str, Memory] = {}
        """What was set aside for each model that is not stopped. A sleeper wakes there."""
        # These two are changed in place, so that the swappers follow.
        self.room: dict[str, float] = {}
        """The budget, less what other programs hold. It is empty if there is no budget."""
        self._cluster_room: dict[str, float] = {}
        self._others_hold: dict[str, float] = {}
        self._fingerprints: Mapping[str, str] = {}
        self.old_fingerprints: Mapping[str, str] = {}
        """The fingerprints under which versions before 0.3.0 stored measurements."""
        self._measured: dict[str, Measurement] = {}
        self._cached_needs: dict[str, Need] = {}
        self._cached_placements: dict[str, Sequence[Memory]] = {}
        self._small_models: list[str] = []

    def swapper(self, pinned: Collection[str] | None = None) -> BudgetSwapper:
        """Make a swapper that follows this planner. By default, the budget says what is pinned."""
        if pinned is None:
            pinned = self.budget.pinned
        return BudgetSwapper(self.room, self.placements, pinned, self._cluster_room)

    def with_nothing_loaded(self) -> "Planner":
        """Copy all that it knows but for the loaded models' places. A thread may use the copy."""
        planner = copy(self)
        planner.placed = {}
        planner.sizings = dict(self.sizings)
        planner.room = dict(self.room)
        planner._cluster_room = dict(self._cluster_room)
        planner._others_hold = dict(self._others_hold)
        planner._measured = dict(self._measured)
        planner._cached_needs = dict(self._cached_needs)
        planner._cached_placements = {}
        return planner

    # What it is told

    def configure(self, config: Config) -> None:
        """Take on a new config, and keep the results of the dry runs that still hold under it."""
        previous = self.budget
        budget = _NO_BUDGET
        if isinstance(config.swapper_plan, SizedBudget):
            budget = config.swapper_plan
        has_same_devices = budget.devices == previous.devices
        self.sizings = {
            model: sizing
            for model, sizing in self.sizings.items()
            if has_same_devices and self._is_unchanged_in(config, model)
        }
        self.budget = budget
        self.specs = config.models
        unpinned = self.specs.keys() - budget.pinned
        self._small_models = [model for model in unpinned if has_small_weights(model, budget)]
        self._fingerprints = config.fingerprints
        self.old_fingerprints = config.old_fingerprints
        if not has_same_devices or budget.is_detected != previous.is_detected:
            self._reset_room()
        self._cached_needs.clear()
        self._cached_placements.clear()

    def see_other_programs(self, theirs: Memory, ours: Memory) -> None:
        """Set the room of a detected budget to what other programs leave of each device.

        What our own models hold already stays theirs, whatever else has come since.
        """
        budget = self.budget
        if budget.is_detected:
            self._others_hold.update(theirs)
            for device in theirs.keys() & budget.devices.keys():
                kept = min(ours.get(device, 0), budget.devices[device])
                usable = budget.machine.usable(device, theirs[device])
                if device == RAM:  # `GPU_SHARE` holds the part of it that a GPU may take.
                    usable = budget.machine.usable_ram(theirs[device])
                self.room[device] = max(usable, kept, 1)
        self._cached_placements.clear()

    def see_no_other_programs(self) -> None:
        """Take the devices for empty, where a server's own models would pass for other programs."""
        self.see_other_programs(dict.fromkeys(self.budget.devices, 0), {})

    def see_nodes(self, nodes: Mapping[str, Node]) -> None:
        """Record which nodes Ray's cluster has now."""
        self.nodes = nodes
        self._cluster_room.clear()
        for name, node in nodes.items():
            self._cluster_room.update(_as_devices_of(name, node.total))
        self._cached_placements.clear()

    def see_sizing(self, model: str, sizing: Sizing) -> None:
        """Record the result of a model's dry runs."""
        self.sizings[model] = sizing
        self._drop_cached(model)

    def see_measured(self, model: str, record: Measurement) -> None:
        """Record what a model held when it ran, and bring an old fingerprint up to date."""
        if record.fingerprint == self.old_fingerprints.get(model):
            record = replace(record, fingerprint=self._fingerprints[model])
        self._measured[model] = record
        self._drop_cached(model)

    def see_placed(self, model: str, placement: Memory | None) -> None:
        """Record what has been set aside for a model. None gives it back."""
        self.placed.pop(model, None)
        if placement is not None:
            self.placed[model] = placement
        if model in self.budget.pinned:
            self._cached_placements.clear()

    # What it is asked

    def measured(self, model: str) -> Measurement:
        """Give what was measured of a model. It is blank if the command or weights have changed."""
        fingerprint = self._fingerprints.get(model, "")
        record = self._measured.get(model)
        if record and record.fingerprint == fingerprint:
            return record
        return Measurement(fingerprint)

    def need(self, model: str) -> Need:
        """Give the best figure that there is for what a model takes of this machine."""
        if model not in self._cached_needs:
            spec = self.specs.get(model)
            if spec and spec.settings.ray:
                return Need(NeedSource.RAY)
            if not spec or not self.budget.devices:
                return Need(NeedSource.UNKNOWN)
            sizing = self.sizings.get(model)
            measured = self.measured(model).memory
            self._cached_needs[model] = need_of(spec, self.budget, sizing, measured)
        return self._cached_needs[model]

    def placements(self, model: str) -> Sequence[Memory]:
        """List the placements that a model could have. There are none if its need is unknown.

        A model that has been given its sites or its `Offload` has only that one placement.
        """
        if self.sites_of(model) or isinstance(self.placed.get(model), Offload):
            return [self.placed[model]]
        if model not in self._cached_placements:
            spec = self.specs.get(model)
            self._cached_placements[model] = self._find_placements(spec) if spec else []
        return self._cached_placements[model]

    def current_need_at(self, spec: ModelSpec, placement: Placement) -> Memory:
        """Work out what a model needs by now at the sites where it was placed.

        A measurement or a reload may have changed its need since then.
        """
        need = self.need(spec.id)
        if need.source is NeedSource.UNKNOWN or need.gpu_share:
            return placement
        if UNSEEN in placement:  # It was given everything, as its size was not known.
            if any(gpu not in self.room for site in placement.sites for gpu in site):
                return placement  # A reload has taken one of its GPUs out of the budget.
            placer = GpuPlacer(spec, need, self.budget, self.room)
            memory_by_site = {site: placer.memory_at(site) for site in placement.sites}
            return placement_at(memory_by_site, placement.sites)
        scale = need.on_gpus / (on_gpus(placement) or 1)
        if need.source is not NeedSource.DECLARED:
            scale = max(scale, 1)  # Only the user's word can lower what was set aside.
        scaled = dict(placement)
        for device in placement:
            if is_memory(device):
                scaled[device] *= scale
        return scaled | ram_part(need.memory)

    def is_shut_out(self, model: str) -> bool:
        """Whether pinned models have taken the room that a sleeping model needs to wake in."""
        placement = self.placed.get(model)
        if not isinstance(placement, Placement):
            return False
        if not self.budget.gpus_in(placement) or UNSEEN in placement:
            return False
        return overflow(placement, self.room_beside_pinned(model)) > 0

    def could_return_to_a_gpu(self, model: str) -> bool:
        """Whether a model that was put on the CPU for want of room would find that room now."""
        placement = self.placed.get(model)
        if not isinstance(placement, Offload) or placement.gpu_part or model not in self.specs:
            return False
        room = Counter(self.room)
        for other in self.placed.values():
            room.subtract(other)
        options = self._find_placements(self.specs[model])
        return any(option.keys() != {RAM} and overflow(option, room) == 0 for option in options)

    def held_in_cluster(self, spec: ModelSpec, nodes: Sequence[str | None]) -> Memory:
        """Add up the resources that a model's instances have reserved on Ray's nodes.

        `nodes` has where Ray has put each instance. One that has no node counts where it is to go.
        """
        assert spec.settings.ray is not None
        planned_nodes = [node for (node,) in self.sites_of(spec.id)]
        held: Counter[str] = Counter()
        for instance, node in enumerate(nodes):
            if not node and instance < len(planned_nodes):
                node = planned_nodes[instance]
            if node:
                held.update(_as_devices_of(node, spec.settings.ray.amounts))
        return held

    def sites_of(self, model: str) -> Sequence[Site]:
        """Give the GPUs or the node of each of a model's instances, if swapyard has chosen any."""
        placement = self.placed.get(model)
        if isinstance(placement, Placement):
            return placement.sites
        return ()

    def room_beside_pinned(self, model: str) -> Memory:
        """Give the room that `model` could have on each device, if all but the pinned ones went."""
        other_pinned = self.budget.pinned & (self.placed.keys() - {model})
        room = {}
        for device, size in self.room.items():
            taken = sum(self.placed[other].get(device, 0) for other in other_pinned)
            room[device] = max(size - taken, _LEAST_ROOM)
        return room

    # Keeping its state

    def _is_unchanged_in(self, config: Config, model: str) -> bool:
        """Whether a new config runs a model with the same files and in the same manner."""
        return (
            model in config.models
            and config.fingerprints[model] == self._fingerprints[model]
            and config.models[model].process_settings == self.specs[model].process_settings
        )

    def _reset_room(self) -> None:
        """Begin again from the whole budget, after its devices have changed."""
        budget = self.budget
        self.room.clear()
        self._others_hold.clear()
        if budget.devices:
            self.room.update(with_connections({**budget.devices, UNSEEN: 1}, budget))
        if budget.gpu_share_of_ram:
            self.room[GPU_SHARE] = budget.gpu_share_of_ram
        if not self.placed:  # No model of ours runs, so other programs hold all that is in use.
            used = {device: level.used for device, level in budget.machine.levels.items()}
            self.see_other_programs(used, {})

    def _drop_cached(self, model: str) -> None:
        self._cached_needs.pop(model, None)
        # A large model's placement depends on what the small ones need.
        self._cached_placements.clear()

    # Finding placements

    def _find_placements(self, spec: ModelSpec) -> Sequence[Memory]:
        """List a model's placements: on Ray, on GPUs of our choice, or where its command says."""
        if spec.settings.ray:
            return self._placements_on_ray(spec.settings.ray.amounts, spec.settings.instances)
        need = self.need(spec.id)
        may_use_a_gpu = need.on_gpus or need.source is NeedSource.UNKNOWN
        placements: list[Memory] = []
        if spec.settings.placement and may_use_a_gpu and self.budget.candidate_gpus(spec):
            placements += self._placements_on_gpus(spec, need)
        elif need.memory:
            placements.append(with_connections(need.memory, self.budget))
        placements = [self._as_it_will_run(spec, need, placement) for placement in placements]
        if last_resort := on_the_cpu(spec, need, self.budget):
            placements.append(last_resort)
        return placements

    def _as_it_will_run(self, spec: ModelSpec, need: Need, placement: Memory) -> Memory:
        """Move to RAM what the GPUs cannot hold of a placement, if the engine will do the same."""
        sizing = need.sizing
        fits_itself = spec.backend.fit_margin is not None and spec.settings.instances == 1
        if not (sizing and fits_itself) or UNSEEN in placement:
            return placement
        room = Counter(self.room)
        for other in self.budget.pinned & (self.placed.keys() - {spec.id}):
            room.subtract({gpu: size * _GROWTH for gpu, size in self._pinned_need(other).items()})
        gpus = [device for device in placement if device in self.budget.gpus]
        limits = {gpu: self._most_it_gets(gpu, room[gpu], spec) for gpu in gpus}
        if all(placement[gpu] <= limit for gpu, limit in limits.items()):
            return placement
        if spec.backend.has_its_own_margin:
            return fitted(placement, sizing, limits, kept_free={})
        return fitted(placement, sizing, limits, self._room_to_keep_free(spec.id))

    def _most_it_gets(self, gpu: str, room: float, spec: ModelSpec) -> float:
        """Give the bytes that an engine would take of a GPU that has `room` beside the pinned."""
        level = self.budget.machine.levels.get(gpu)
        if not level:
            return max(room, 1)
        taken = self._others_hold.get(gpu, 0) + self.room[gpu] - room
        most = level.total - taken - (spec.backend.fit_margin or 0)
        if spec.backend.has_its_own_margin and not self.budget.is_detected:
            return max(most, 1)  # Nothing can keep it to the user's figure.
        return max(min(most, room), 1)

    def _room_to_keep_free(self, model: str) -> Memory:
        """Give what a large model leaves of each GPU: to small models, and to the pinned ones."""
        pinned = self.budget.pinned
        needs = [self.need(other).memory for other in self._small_models]
        kept_free = Counter(room_for_small_models(model, needs, self.budget))
        for other in pinned - self.placed.keys() - {model}:
            kept_free.update(self._pinned_need(other))
        return {gpu: size * _GROWTH for gpu, size in kept_free.items()}

    def _pinned_need(self, model: str) -> Memory:
        """Give what a pinned model needs where it is, or where it would go on an empty machine."""
        spec = self.specs[model]
        need = self.need(model)
        placement = self.placed.get(model)
        if isinstance(placement, Offload):
            return placement
        if isinstance(placement, Placement) and placement.sites:
            return self.current_need_at(spec, placement)
        if spec.settings.placement and need.on_gpus and self.budget.candidate_gpus(spec):
            options = self._placements_on_gpus(spec, need)
            return BudgetSwapper(self.room, lambda _: options).place(model, {})
        return need.memory

    def _placements_on_ray(self, resources: Memory, instances: int) -> list[Placement]:
        """List the placements of as many instances as the cluster has room for.

        The other instances are started all the same, and wait for a node to join.
        """
        memory_by_site: dict[Site, Memory] = {
            (node,): _as_devices_of(node, resources) for node in self.nodes
        }
        for count in range(instances, 0, -1):
            if fitting := placements_that_fit(memory_by_site, count, self._cluster_room):
                return fitting
        return [Placement({})]

    def _placements_on_gpus(self, spec: ModelSpec, need: Need) -> list[Placement]:
        """List the placements of a model with `placement: auto` on this machine's GPUs."""
        room = self.room_beside_pinned(spec.id)
        placements = GpuPlacer(spec, need, self.budget, room).placements()
        if need.source is NeedSource.UNKNOWN:  # It is given everything until it has been measured.
            placements = [Placement(self.room, placement.sites) for placement in placements]
        if spec.id not in self.budget.pinned:
            return placements
        # A pinned model never moves, so it keeps off a GPU that another is bound to, if it can.
        harmless = [each for each in placements if not self._shuts_out_a_bound_model(each, room)]
        return harmless or placements

    def _shuts_out_a_bound_model(self, placement: Memory, room: Memory) -> bool:
        """Whether a model without `placement: auto` fits in `room`, but not beside `placement`."""
        room_left = {device: size - placement.get(device, 0) for device, size in room.items()}
        for model, spec in self.specs.items():
            if spec.settings.placement:
                continue
            needed = self.need(model).memory
            if overflow(needed, room_left) > 0 and overflow(needed, room) == 0:
                return True
        return False


def _as_devices_of(node: str, resources: Memory) -> dict[str, float]:
    """Name Ray's resources as the devices of one node, in the form `<node>/<resource>`."""
    return {f"{node}/{resource}": amount for resource, amount in resources.items()}
