"""How to start each of a model's instances, so that it runs as it was placed."""

from dataclasses import replace

from proxy.config import ModelSpec
from proxy.engines.launchers.base import LaunchSite
from proxy.machine import disk
from proxy.memory.budget import SizedBudget, devices_as_engines_see_them
from proxy.memory.offloading import Offload
from proxy.memory.placement import launch_site, overflow
from proxy.memory.planner import Planner


async def launch_sites(spec: ModelSpec, planner: Planner) -> list[LaunchSite]:
    """Give the node or the GPUs of each instance, and the variables that keep it to its share."""
    if spec.settings.ray:
        return _on_ray(spec, planner)
    sites = [LaunchSite(spec.argv)] * spec.settings.instances
    if spec.settings.placement:
        sites = _on_gpus(spec, planner)
    placement = planner.placed.get(spec.id)
    if not isinstance(placement, Offload):
        return sites
    variables = await _variables_for(placement, spec, planner.budget)
    return [replace(site, env={**site.env, **variables}) for site in sites]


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


def _on_gpus(spec: ModelSpec, planner: Planner) -> list[LaunchSite]:
    """Keep each instance to the GPUs of its site, divided between them by their room."""
    placement = planner.placed[spec.id]
    sites = planner.sites_of(spec.id) or [()] * spec.settings.instances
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


async def _variables_for(offload: Offload, spec: ModelSpec, budget: SizedBudget) -> dict[str, str]:
    """Give the variables that keep an engine to its part of the GPUs.

    It takes all but a margin of what it finds free, so it is asked how much that is now.
    """
    if not offload.gpu_part:
        return spec.backend.cpu_only_variables
    gpus = [device for device in offload if device in budget.gpus]  # These are in its own order.
    devices = await disk.run(devices_as_engines_see_them, budget, {spec.id: spec}, gpus)
    if devices.keys() != set(gpus):
        return {}
    return spec.backend.margin_variables([devices[gpu].free - offload[gpu] for gpu in gpus])
