"""How to start each of a model's instances, so that it runs as it was placed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from proxy.config import ModelSpec
from proxy.engines.launchers.base import LaunchSite
from proxy.engines.llama_cpp.dry_runs import DryRunner, NoAnswer
from proxy.machine.hardware.memory import RAM
from proxy.memory.budget import as_launched
from proxy.memory.known_fits import ROOM_STEP
from proxy.memory.needs import is_memory, on_gpus
from proxy.memory.offloading import Offload
from proxy.memory.placement import launch_site, overflow
from proxy.memory.planner import Planner
from swappers.budget import Memory, Placement, Site


def launch_sites(spec: ModelSpec, planner: Planner, free: Memory) -> list[LaunchSite]:
    """Give the node or the GPUs of each instance, and the variables that keep it to its share.

    `free` has the bytes that its engine finds free on each GPU, where that is known.
    """
    if spec.settings.ray:
        return _on_ray(spec, planner)
    placement = planner.placed.get(spec.id, {})
    sites = _on_gpus(spec, placement, planner)
    if not isinstance(placement, Offload):
        return sites
    variables = _variables_for(placement, spec, free)
    return [replace(site, env={**site.env, **variables}) for site in sites]


def memory_once_fitted(
    spec: ModelSpec, offload: Offload, planner: Planner, dry_runner: DryRunner
) -> Memory:
    """Ask llama.cpp how much of its placement a model will take, as layers cannot be cut.

    It gives the placement itself if the GPUs are too full to ask. It blocks.
    """
    machine = planner.budget.machine
    listed = machine.listings[spec.id]
    our_names = machine.identify(listed)
    free = {our_names.get(device.name, ""): device.free for device in listed}
    gpus = _gpus_in_order(offload)
    margin = spec.backend.fit_margin or 0
    if not gpus or any(free.get(gpu, 0) < offload[gpu] + margin / 2 for gpu in gpus):
        return offload
    (site,) = _on_gpus(spec, offload, planner)
    variables = _variables_for(offload, spec, free)
    room = [offload[gpu] // ROOM_STEP for gpu in gpus]
    with suppress(NoAnswer):
        used = dry_runner.fitting(spec, as_launched(spec, 0, site), variables, room)
        if len(used) == len(gpus):
            unused = on_gpus(offload) - sum(used)
            return {RAM: offload[RAM] + unused, **dict(zip(gpus, used, strict=True))}
    return offload


def _on_ray(spec: ModelSpec, planner: Planner) -> list[LaunchSite]:
    """Name the node for each instance. Ray chooses for one that has none, or whose has left."""
    sites = planner.sites_of(spec.id)
    launches = []
    for instance in range(spec.settings.instances):
        node_id = None
        if instance < len(sites):
            (node,) = sites[instance]
            if node in planner.nodes:
                node_id = planner.nodes[node].id
        launches.append(LaunchSite(spec.argv, node=node_id))
    return launches


def _on_gpus(spec: ModelSpec, placement: Memory, planner: Planner) -> list[LaunchSite]:
    """With `placement: auto`, keep each instance to its site's GPUs, divided by their room."""
    if not spec.settings.placement:
        return [LaunchSite(spec.argv)] * spec.settings.instances
    sites: Sequence[Site] = [()] * spec.settings.instances
    if isinstance(placement, Placement) and placement.sites:
        sites = placement.sites
    room = planner.room_beside_pinned(spec.id)
    is_too_large = isinstance(placement, Offload) or overflow(placement, planner.room) > 0
    launches = []
    for site in sites:
        shares = {gpu: room.get(gpu, 0) for gpu in site}
        if is_too_large:
            # A split of ours would keep llama.cpp from moving what does not fit to the CPU.
            shares = dict.fromkeys(site, 0)
        launches.append(launch_site(spec, shares, planner.budget))
    return launches


def _variables_for(offload: Offload, spec: ModelSpec, free: Memory) -> dict[str, str]:
    """Give the variables that keep an engine to its part of GPUs that have so much free."""
    gpus = _gpus_in_order(offload)
    if not gpus:
        return spec.backend.cpu_only_variables
    if not free.keys() >= set(gpus):
        return {}
    return spec.backend.margin_variables([free[gpu] - offload[gpu] for gpu in gpus])


def _gpus_in_order(placement: Memory) -> list[str]:
    """List a placement's GPUs as its engine numbers them, which is as its dry run named them."""
    return [device for device in placement if device != RAM and is_memory(device)]
