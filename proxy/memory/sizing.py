"""What a llama.cpp model takes of our devices: by its dry runs, or until then by its header."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from proxy.backends.commands.command import Command
from proxy.config import ModelSpec
from proxy.engines.llama_cpp.dry_runs import DryRunner
from proxy.machine.hardware.memory import RAM, UNSEEN
from proxy.memory.budget import SizedBudget, as_launched
from proxy.memory.placement import launch_site
from proxy.memory.visibility import visible_gpus
from proxy.models.fitting import LEAST_CONTEXT, bytes_needed
from swappers.budget import Memory

_LAYERS_THAT_MEAN_ALL = 99


@dataclass(frozen=True)
class Sizing:
    """The bytes that a model would take if nothing were in its way."""

    memory: Memory
    """What all its instances take. With `placement: auto`, it is as if on the largest GPU."""
    on_gpus: float
    """What one instance takes of the GPUs, including any that share RAM."""
    least_on_gpus: float
    """What it takes of them at least, with a shorter context, unless some lands on the CPU."""
    per_extra_gpu: float
    """What each further GPU adds to an instance, for computing."""
    gpu_part: float | None
    """The share of the model that its command puts on GPUs, from 0 to 1, if that is known."""
    split: Memory | None = None
    """What one instance takes of all the GPUs that it may be given, if it fits on none alone."""


def size_model(model: ModelSpec, budget: SizedBudget, dry_runner: DryRunner) -> Sizing:
    """Find what a model will take by dry runs of its command. It blocks, and raises `NoAnswer`."""
    if model.settings.placement and (candidates := budget.candidate_gpus(model)):
        return _size_for_placement(model, candidates, budget, dry_runner)
    sizings = [
        _size_command(model, as_launched(model, instance), budget, dry_runner)
        for instance in range(model.settings.instances)
    ]
    total: Counter[str] = Counter()
    for sizing in sizings:
        total.update(sizing.memory)
    return replace(sizings[0], memory=dict(total))


def _size_for_placement(
    model: ModelSpec, candidates: Sequence[str], budget: SizedBudget, dry_runner: DryRunner
) -> Sizing:
    """Size a model on the largest of its candidate GPUs, and on several if that is too small."""

    def size_on(gpus: Sequence[str]) -> Sizing:
        site = launch_site(model, budget.spread(1, gpus), budget)
        return _size_command(model, as_launched(model, 0, site), budget, dry_runner)

    largest = max(candidates, key=lambda gpu: budget.devices[gpu])
    on_largest = size_on([largest])
    widest_group = max(budget.group_by_vendor(candidates), key=len)
    split = None
    if on_largest.memory.get(largest, 0) > budget.devices[largest] and len(widest_group) > 1:
        split = size_on(widest_group).memory
    instances = model.settings.instances
    memory = {device: instances * amount for device, amount in on_largest.memory.items()}
    return replace(on_largest, memory=memory, split=split)


def _size_command(
    model: ModelSpec, command: Command, budget: SizedBudget, dry_runner: DryRunner
) -> Sizing:
    """Make a dry run of one instance's command, and count its figures on the budget's devices."""
    machine = budget.machine
    listed = machine.listings[model.id]
    hardware = [(device.description, device.total) for device in listed]
    footprint = dry_runner.footprint(model, command, hardware)

    likely = visible_gpus(command, machine)
    if not likely:
        apis = {device.api for device in footprint.devices}
        with_same_api = [device for device in listed if device.api in apis]
        likely = list(machine.identify(with_same_api).values())
    our_names = machine.identify(footprint.devices, likely)

    total: Counter[str] = Counter({RAM: footprint.host})
    for device in footprint.devices:
        counted_on = UNSEEN
        if device.name in our_names:
            counted_on = budget.device_for(our_names[device.name])
        total.update({counted_on: footprint.memory[device.name]})
    memory = {device: amount for device, amount in total.items() if amount}
    on_devices = sum(footprint.memory.values())
    gpu_part = 1.0  # The table of its tokens is always in RAM, and costs no speed there.
    if not on_devices or not model.backend.uses_gpu:
        gpu_part = 0
    elif is_divided_by_its_command(model, budget):
        gpu_part = on_devices / (on_devices + footprint.host)
    return Sizing(memory, on_devices, footprint.least, footprint.working, gpu_part)


def estimate_sizing(model: ModelSpec, budget: SizedBudget) -> Sizing | None:
    """Size a model by its header, on the devices that its engine has listed, if it has."""
    weights = budget.weights.get(model.id)
    if not weights or model.id not in budget.machine.listings:
        return None
    backend = model.backend
    context = backend.context_asked or LEAST_CONTEXT
    size = bytes_needed(budget.summaries[model.id], weights, context)
    usable = [budget.device_for(gpu) for gpu in budget.machine.gpus_used_by(model.id)]
    total: Counter[str] = Counter()
    gpus: Sequence[str] = []
    for instance in range(model.settings.instances):
        allowed = budget.allowed_gpus(model, instance)
        if usable and backend.uses_gpu:
            gpus = backend.gpus_among(usable if allowed is None else allowed)
        total.update(budget.spread(size, gpus))
    if not gpus:
        return Sizing(dict(total), on_gpus=0, least_on_gpus=0, per_extra_gpu=0, gpu_part=0)
    gpu_part = None if is_divided_by_its_command(model, budget) else 1
    return Sizing(dict(total), on_gpus=size, least_on_gpus=size, per_extra_gpu=0, gpu_part=gpu_part)


def is_divided_by_its_command(model: ModelSpec, budget: SizedBudget) -> bool:
    """Whether a model's command keeps some of it on the CPU. Only a dry run tells how much."""
    layers = budget.summaries[model.id].layers or _LAYERS_THAT_MEAN_ALL
    return model.backend.keeps_a_part_on_the_cpu(layers)
