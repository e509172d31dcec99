"""The budget's settings, completed with this machine's devices and checked against them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from proxy.backends import backend_for
from proxy.backends.commands.command import Command
from proxy.backends.commands.words import fill
from proxy.config.model_schema import ANY_DEVICE
from proxy.config.problems import Report
from proxy.config.resolved import Budget, ModelSpec
from proxy.engines.launchers.base import LaunchSite
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness
from proxy.machine.hardware.memory import RAM, UNSEEN
from proxy.memory.machine import Machine, survey
from proxy.memory.visibility import visible
from proxy.models.files import sizes_of_weights
from swappers.budget import Memory, amount_text


@dataclass(frozen=True)
class SizedBudget(Budget):
    is_detected: bool = False
    machine: Machine = field(default_factory=Machine)
    weights: Mapping[str, float] = field(default_factory=dict)
    """The size of each model's files, where its command names them."""

    @cached_property
    def gpus(self) -> list[str]:
        return [device for device in self.devices if device != RAM]

    def device_for(self, name: str) -> str:
        """Where memory on one of the machine's devices is counted."""
        gpu = self.machine.gpu(name)
        if name in self.devices or name == RAM or (gpu and gpu.is_shared):
            return name if name in self.devices else RAM
        has_own_name = len(self.gpus) == 1 and not self.gpus[0].startswith("gpu")
        return self.gpus[0] if has_own_name else UNSEEN

    def gpus_in(self, memory: Memory) -> list[str]:
        return [gpu for gpu in self.gpus if memory.get(gpu)]

    def gpus_of(self, model: ModelSpec, instance: int = 0) -> list[str] | None:
        """Those that its command keeps it to. None if it does not."""
        named = visible(as_launched(model, instance), self.machine)
        return named and list(dict.fromkeys(map(self.device_for, named)))

    def choices_for(self, model: ModelSpec) -> list[str]:
        """For `placement: auto`."""
        allowed, listing = self.gpus_of(model), self.machine.listings.get(model.id)
        choices = [gpu for gpu in self.gpus if allowed is None or gpu in allowed]
        if listing:
            usable = set(map(self.device_for, self.machine.identify(listing).values()))
            return [gpu for gpu in choices if gpu in usable]
        return next(iter(self.by_vendor(choices)), [])

    def by_vendor(self, gpus: Sequence[str]) -> list[list[str]]:
        vendors = [found and found.vendor for found in map(self.machine.gpu, gpus)]
        return [
            [gpu for gpu, its in zip(gpus, vendors, strict=True) if its == vendor]
            for vendor in dict.fromkeys(vendors)
        ]

    def spread(self, size: float, gpus: Sequence[str]) -> dict[str, float]:
        """In proportion to their memory, as llama.cpp does. With no GPU, it is all in RAM."""
        sizes = {gpu: self.devices.get(gpu, 1) for gpu in gpus or [RAM]}
        return {gpu: size * its / sum(sizes.values()) for gpu, its in sizes.items()}

    def declared(self, model: ModelSpec) -> dict[str, float]:
        """Its `memory`, for all its instances."""
        need: Counter[str] = Counter()
        for instance in range(model.settings.instances):
            for device, size in model.settings.memory.items():
                if device != ANY_DEVICE:
                    need.update({self.device_for(fill(device, {"INSTANCE": instance})): size})
                elif model.settings.placement:
                    need.update(self.spread(size, self.choices_for(model)))
                else:
                    gpus = self.gpus_of(model, instance)
                    need.update(self.spread(size, self.gpus[:1] if gpus is None else gpus))
        return dict(need)


def as_launched(model: ModelSpec, instance: int, site: LaunchSite | None = None) -> Command:
    """Give an instance's command with its macros filled in. Without a `site`, `${GPUS}` stays."""
    macros = {"INSTANCE": instance, "PORT": 0, "HOST": "127.0.0.1", "CACHE_DIR": "/"}
    if site:
        macros["GPUS"] = site.numbers
    else:
        site = LaunchSite(model.argv)
    argv = [fill(word, macros) for word in site.argv]
    env = {name: fill(value, macros) for name, value in {**model.env, **site.env}.items()}
    return backend_for(argv, env, model.settings.engine).command


def size_budget(
    budget: Budget, models: Mapping[str, ModelSpec], dry_runner: DryRunner
) -> SizedBudget:
    """Blocks."""
    listed = {model.id: dry_runner.devices(model) for model in models.values()}
    machine = survey({model: found for model, found in listed.items() if found is not None})
    devices = budget.devices or {device: machine.usable(device) for device in machine.levels}
    weights = sizes_of_weights(models.values())
    return SizedBudget(devices, budget.pinned, not budget.devices, machine, weights)


def used_as_engines_see_it(
    budget: SizedBudget, models: Mapping[str, ModelSpec], gpus: Sequence[str]
) -> dict[str, float]:
    """For GPUs that no vendor's tool reads. Blocks."""
    machine, used = budget.machine, dict[str, float]()
    with DryRunner(Freshness.NEW) as dry_runner:
        for model, listed in machine.listings.items():
            ours = machine.identify(listed)
            has_no_rpc = not any(map(machine.is_rpc, ours.values()))  # A busy server would hang.
            if has_no_rpc and set(ours.values()) & set(gpus) - used.keys():
                now = [
                    d for d in dry_runner.devices(models[model]) or () if ours.get(d.name) in gpus
                ]
                used |= {ours[device.name]: device.total - device.free for device in now}
    return used


def check_budget(budget: SizedBudget, models: Mapping[str, ModelSpec], report: Report) -> None:
    local = [model for model in models.values() if not model.settings.ray]
    fixed = {model.id: budget.declared(model) for model in local if not model.settings.placement}
    # One large download must not keep all the other found models from being served.
    for model in (model for model in local if not model.found):
        _check_names(budget, model, report)
        pinned = [fixed[other] for other in budget.pinned & fixed.keys() - {model.id}]
        if model.settings.memory:
            _check_fit(budget, model, pinned, report)
        elif model.command.is_elsewhere or (
            RAM not in budget.devices and model.backend.can_offload
        ):
            continue
        elif budget.weights[model.id] > (everything := sum(budget.devices.values())):
            sizes = f"{amount_text(budget.weights[model.id])} and the budget is "
            remedy = f"{amount_text(everything)} in all; if it needs less, say so with memory"
            report.error(["models", model.id], f"can never fit: its weights are {sizes}{remedy}")


def _check_names(budget: SizedBudget, model: ModelSpec, report: Report) -> None:
    for device in model.settings.memory.keys() - {ANY_DEVICE}:
        for name in {fill(device, {"INSTANCE": n}) for n in range(model.settings.instances)}:
            may_be_unseen = budget.is_detected and not budget.gpus and name.startswith("gpu")
            is_shared = (gpu := budget.machine.gpu(name)) and gpu.is_shared
            if name not in budget.devices and not may_be_unseen and not is_shared:
                message = f'there is no device "{name}"; the budget has {", ".join(budget.devices)}'
                report.error(["models", model.id, "memory", device], message)


def _check_fit(
    budget: SizedBudget, model: ModelSpec, pinned: Sequence[Memory], report: Report
) -> None:
    need = budget.declared(model)
    pools = [[device] for device in need if device in budget.devices]
    if model.settings.placement and (choices := budget.choices_for(model)):
        pools = [choices, *(pool for pool in pools if pool == [RAM])]
    for pool in pools:
        wanted, size, taken = (
            sum(memory.get(device, 0) for memory in amounts for device in pool)
            for amounts in ([need], [budget.devices], pinned)
        )
        if wanted + taken > size + 1:
            beside = f", of which pinned models take {amount_text(taken)}" if taken else ""
            report.error(
                ["models", model.id, "memory"],
                f"can never fit: it needs {amount_text(wanted)} of {'+'.join(pool)}, "
                f"which has {amount_text(size)}{beside}",
            )
