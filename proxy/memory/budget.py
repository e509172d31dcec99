"""The budget's settings, completed with this machine's devices and checked against them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from proxy.backends import backend_for
from proxy.backends.commands.command import Command
from proxy.backends.commands.words import fill
from proxy.backends.gpus import Device
from proxy.backends.llama_cpp import DEFAULT_FIT_MARGIN
from proxy.config.model_schema import ANY_DEVICE
from proxy.config.problems import Report
from proxy.config.resolved import Budget, ModelSpec
from proxy.engines.launchers.base import LaunchSite
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness
from proxy.machine.hardware.memory import RAM, UNSEEN
from proxy.machine.vendors import APPLE
from proxy.memory.machine import Machine, survey
from proxy.memory.visibility import visible_gpus
from proxy.models.files import describe_all, sizes_of_weights
from proxy.models.summary import Summary
from swappers.budget import Memory, amount_text

DETECT_ALL = Budget({}, frozenset())
"""This is the budget for a config that has none of its own."""


@dataclass(frozen=True)
class SizedBudget(Budget):
    """The bytes that models may use of each device, and the machine that has those devices."""

    is_detected: bool = False
    """Whether the devices and their sizes come from the machine, as the config lists none."""
    machine: Machine = field(default_factory=Machine)
    weights: Mapping[str, float] = field(default_factory=dict)
    """The size of each model's files, where its command names them."""
    summaries: Mapping[str, Summary] = field(default_factory=dict)
    """What the header says of each model whose engine has listed its devices."""

    @cached_property
    def gpus(self) -> list[str]:
        return [device for device in self.devices if device != RAM]

    @cached_property
    def gpu_share_of_ram(self) -> float:
        """What models may put on an integrated GPU, or 0 unless they run on one that was found."""
        limit = self.machine.shared_gpu_limit
        if not self.is_detected or limit == math.inf:
            return 0
        if any(gpu.vendor == APPLE for gpu in self.machine.gpus):
            return limit  # Metal tells no process of the others, so none keeps a margin from them.
        return limit - min(DEFAULT_FIT_MARGIN, limit / 4)

    def device_for(self, name: str) -> str:
        """Name the budget's device that counts the memory on the machine's device `name`."""
        if name in self.devices:
            return name
        gpu = self.machine.gpu(name)
        if name == RAM or (gpu and gpu.is_shared):
            return RAM
        # A budget's only GPU stands for any GPU, if the user has given it a name such as "vram".
        if len(self.gpus) == 1 and not self.gpus[0].startswith("gpu"):
            return self.gpus[0]
        return UNSEEN

    def gpus_in(self, memory: Memory) -> list[str]:
        """List the budget's GPUs of which `memory` takes anything."""
        return [gpu for gpu in self.gpus if memory.get(gpu)]

    def allowed_gpus(self, model: ModelSpec, instance: int = 0) -> list[str] | None:
        """List the devices that an instance's command keeps it to, or give None if it does not."""
        visible = visible_gpus(as_launched(model, instance), self.machine)
        if visible is None:
            return None
        return list(dict.fromkeys(self.device_for(gpu) for gpu in visible))

    def candidate_gpus(self, model: ModelSpec) -> list[str]:
        """List the GPUs among which `placement: auto` may choose for a model."""
        allowed = self.allowed_gpus(model)
        candidates = [gpu for gpu in self.gpus if allowed is None or gpu in allowed]
        if listed := self.machine.listings.get(model.id):
            usable = {self.device_for(gpu) for gpu in self.machine.identify(listed).values()}
            return [gpu for gpu in candidates if gpu in usable]
        if not candidates:
            return []
        # Nothing says which vendor its engine was built for, so the first is assumed.
        return self.group_by_vendor(candidates)[0]

    def group_by_vendor(self, gpus: Sequence[str]) -> list[list[str]]:
        """Group GPUs by their vendors. Those that only the config knows form one group."""
        groups: dict[str | None, list[str]] = {}
        for name in gpus:
            gpu = self.machine.gpu(name)
            vendor = gpu.vendor if gpu else None
            groups.setdefault(vendor, []).append(name)
        return list(groups.values())

    def spread(self, amount: float, gpus: Sequence[str]) -> dict[str, float]:
        """Divide an amount between GPUs in proportion to their memory, as llama.cpp does.

        With no GPU, all of it is in RAM.
        """
        sizes = {device: self.devices.get(device, 1) for device in gpus or [RAM]}
        total = sum(sizes.values())
        return {device: amount * size / total for device, size in sizes.items()}

    def declared_memory(self, model: ModelSpec) -> dict[str, float]:
        """Add up a model's `memory` setting over all its instances, by the budget's devices."""
        total: Counter[str] = Counter()
        for instance in range(model.settings.instances):
            for device, amount in model.settings.memory.items():
                if device != ANY_DEVICE:
                    name = fill(device, {"INSTANCE": instance})
                    total.update({self.device_for(name): amount})
                elif model.settings.placement:
                    total.update(self.spread(amount, self.candidate_gpus(model)))
                else:
                    gpus = self.allowed_gpus(model, instance)
                    if gpus is None:
                        gpus = list(model.backend.gpus_among(self.gpus)[:1])
                    total.update(self.spread(amount, gpus))
        return dict(total)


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
    """Complete a budget with this machine's devices and the size of each model. It blocks."""
    listings = {}
    for model in models.values():
        listed = dry_runner.devices(model)
        if listed is not None:
            listings[model.id] = listed
    machine = survey(listings)
    descriptions = describe_all([models[model] for model in listings])
    return SizedBudget(
        devices=budget.devices or {device: machine.usable(device) for device in machine.levels},
        pinned=budget.pinned,
        is_detected=not budget.devices,
        machine=machine,
        weights=sizes_of_weights(models.values()),
        summaries={model: files.summary for model, files in descriptions.items()},
    )


def devices_as_engines_see_them(
    budget: SizedBudget, models: Mapping[str, ModelSpec], gpus: Sequence[str]
) -> dict[str, Device]:
    """Ask the engines of `models` how full some GPUs are now. It blocks."""
    machine = budget.machine
    found: dict[str, Device] = {}
    with DryRunner(Freshness.NEW) as dry_runner:
        for model in models.values():
            our_names = machine.identify(machine.listings.get(model.id, ()))
            if any(machine.is_rpc(gpu) for gpu in our_names.values()):
                continue  # Asking an RPC server that is busy would hang.
            unread = set(gpus) - found.keys()
            if unread.isdisjoint(our_names.values()):
                continue
            for device in dry_runner.devices(model) or ():
                if our_names.get(device.name) in gpus:
                    found[our_names[device.name]] = device
    return found


def check_budget(budget: SizedBudget, models: Mapping[str, ModelSpec], report: Report) -> None:
    """Report each model that names a device which the budget lacks, or that can never fit."""
    local = [model for model in models.values() if not model.settings.ray]
    fixed_memory = {
        model.id: budget.declared_memory(model) for model in local if not model.settings.placement
    }
    for model in local:
        if model.found:
            continue  # One large download must not keep the other found models from being served.
        _check_device_names(budget, model, report)
        if model.settings.memory:
            other_pinned = budget.pinned & (fixed_memory.keys() - {model.id})
            pinned_memory = [fixed_memory[other] for other in other_pinned]
            _check_declared_memory_fits(budget, model, pinned_memory, report)
        else:
            _check_weights_fit(budget, model, report)


def _check_device_names(budget: SizedBudget, model: ModelSpec, report: Report) -> None:
    """Report each device in a model's `memory` that the budget cannot count."""
    for device in model.settings.memory.keys() - {ANY_DEVICE}:
        names = {fill(device, {"INSTANCE": index}) for index in range(model.settings.instances)}
        for name in names:
            gpu = budget.machine.gpu(name)
            shares_ram = gpu is not None and gpu.is_shared
            may_be_undetected = budget.is_detected and not budget.gpus and name.startswith("gpu")
            if name in budget.devices or shares_ram or may_be_undetected:
                continue
            message = f'there is no device "{name}"; the budget has {", ".join(budget.devices)}'
            report.error(["models", model.id, "memory", device], message)


def _check_declared_memory_fits(
    budget: SizedBudget, model: ModelSpec, pinned_memory: Sequence[Memory], report: Report
) -> None:
    """Report a model whose `memory` is more than the pinned models leave of a device.

    With `placement: auto`, all the GPUs that it may be given count as one pool.
    """
    declared = budget.declared_memory(model)
    pools = [[device] for device in declared if device in budget.devices]
    if model.settings.placement and (candidates := budget.candidate_gpus(model)):
        ram_pools = [pool for pool in pools if pool == [RAM]]
        pools = [candidates, *ram_pools]
    for pool in pools:
        wanted = _total_on(pool, declared)
        size = _total_on(pool, budget.devices)
        taken = _total_on(pool, *pinned_memory)
        if wanted + taken > size + 1:
            message = (
                f"can never fit: it needs {amount_text(wanted)} of {'+'.join(pool)}, "
                f"which has {amount_text(size)}"
            )
            if taken:
                message += f", of which pinned models take {amount_text(taken)}"
            report.error(["models", model.id, "memory"], message)


def _check_weights_fit(budget: SizedBudget, model: ModelSpec, report: Report) -> None:
    """Report a model whose weights alone are larger than all the budget's devices together."""
    if model.command.is_elsewhere:
        return
    if RAM not in budget.devices and model.backend.can_offload:
        return  # What does not fit goes into RAM, which this budget does not limit.
    weights = budget.weights[model.id]
    total = sum(budget.devices.values())
    if weights <= total:
        return
    sizes = f"its weights are {amount_text(weights)} and the budget is {amount_text(total)} in all"
    knows_the_gpus = model.id in budget.machine.listings or bool(budget.machine.gpus)
    with_all_ram = total - budget.devices.get(RAM, 0) + budget.machine.usable_ram()
    if not (budget.is_detected and model.backend.can_offload):
        advice = "if it needs less, say so with memory"
        report.error(["models", model.id], f"can never fit: {sizes}; {advice}")
    elif knows_the_gpus and weights > with_all_ram:
        report.warn(["models", model.id], f"will be read from the disk as it runs: {sizes}")


def _total_on(devices: Sequence[str], *amounts: Memory) -> float:
    return sum(memory.get(device, 0) for memory in amounts for device in devices)
