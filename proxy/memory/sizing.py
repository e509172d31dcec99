"""A llama.cpp model's dry runs, put in terms of our devices. Blocks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from proxy.backends.commands.command import Command
from proxy.config import ModelSpec
from proxy.engines.llama_cpp.dry_runs import DryRunner
from proxy.machine.hardware.memory import RAM, UNSEEN
from proxy.memory.budget import SizedBudget, as_launched
from proxy.memory.placement import launch_site
from proxy.memory.visibility import visible
from swappers.budget import Memory


@dataclass(frozen=True)
class Sizing:
    memory: Memory
    """Of all its instances. With `placement: auto`, as if each were on the largest GPU."""
    least: float
    """What one instance takes of the GPUs at least, unless some of it lands on the CPU."""
    working: float
    """What each further GPU adds."""
    split: Memory | None = None
    """Of one instance on all the GPUs that it may be given, if it fits on none alone."""


def size(model: ModelSpec, budget: SizedBudget, dry_runner: DryRunner) -> Sizing:
    """Raises `NoAnswer`."""
    count = model.settings.instances
    if not (model.settings.placement and (choices := budget.choices_for(model))):
        runs = [_run(model, as_launched(model, n), budget, dry_runner) for n in range(count)]
        total: Counter[str] = Counter()
        for run in runs:
            total.update(run.memory)
        return replace(runs[0], memory=dict(total))

    def run_on(gpus: Sequence[str]) -> Sizing:
        site = launch_site(model, budget.spread(1, gpus), budget)
        return _run(model, as_launched(model, 0, site), budget, dry_runner)

    largest = max(choices, key=budget.devices.__getitem__)
    alone, together = run_on([largest]), max(budget.by_vendor(choices), key=len)
    is_too_large = alone.memory.get(largest, 0) > budget.devices[largest] and len(together) > 1
    return replace(
        alone,
        memory={device: count * amount for device, amount in alone.memory.items()},
        split=run_on(together).memory if is_too_large else None,
    )


def _run(model: ModelSpec, command: Command, budget: SizedBudget, dry_runner: DryRunner) -> Sizing:
    machine = budget.machine
    listed = machine.listings[model.id]
    run = dry_runner.footprint(
        model, command, [(device.description, device.total) for device in listed]
    )
    alike = [d for d in listed if d.api in {device.api for device in run.devices}]
    likely = visible(command, machine) or list(machine.identify(alike).values())
    ours = machine.identify(run.devices, likely)
    memory: Counter[str] = Counter({RAM: run.host})
    places = [budget.device_for(ours[d.name]) if d.name in ours else UNSEEN for d in run.devices]
    for device, place in zip(run.devices, places, strict=True):
        memory.update({place: run.memory[device.name]})
    return Sizing({device: n for device, n in memory.items() if n}, run.least, run.working)
