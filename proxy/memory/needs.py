"""What a model needs, from the best source that can account for it.

A need maps devices to bytes. It may also take one of two locks, which are counted like devices
with room for one model: `UNSEEN`, for any device that cannot be read, and an RPC server's
connection. Where the GPU shares RAM, what is on that GPU also counts toward `GPU_SHARE`.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from enum import StrEnum

from proxy.config import ModelSpec
from proxy.core.numbers import GIB
from proxy.machine.hardware.memory import ENOUGH_OF_THE_WEIGHTS, RAM, UNSEEN, accounts_for
from proxy.memory.budget import SizedBudget
from proxy.memory.sizing import Sizing, estimate_sizing
from swappers.budget import Memory

GPU_SHARE = "the GPU's share of ram"
"""An integrated GPU may take only a part of RAM. This limit is no memory of its own."""
_CONNECTION_SUFFIX = "'s connection"
"""After an RPC server's device, this names its connection. It takes one client at a time."""
_NEGLIGIBLE_BYTES = GIB
"""A model that is on none of the budget's devices goes uncounted if it needs at most this."""


class NeedSource(StrEnum):
    """Where the figure for a model's need comes from."""

    DECLARED = "declared"
    DRY_RUN = "dry run"
    FLAGS = "flags"
    MEASURED = "measured"
    WEIGHTS = "weights"
    RAY = "ray"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Need:
    """The memory that a model is expected to take, and what limits its choice of GPUs."""

    source: NeedSource
    memory: Memory = field(default_factory=dict)
    """The bytes of all its instances. With `placement: auto`, other GPUs may be chosen."""
    sizing: Sizing | None = None
    """The result of its dry runs or the estimate from its header, if the figure rests on that."""
    gpu_count: int | None = None
    """How many GPUs each instance runs on, if that is not ours to choose."""
    gpu_share: float | None = None
    """The share that it takes of each of its GPUs, if it does so whatever their size."""
    is_unseen: bool = False
    """Whether it is known to use a device that the budget cannot count."""

    @property
    def on_gpus(self) -> float:
        """The bytes that all its instances take of GPUs."""
        return on_gpus(self.memory)


def need_of(
    model: ModelSpec, budget: SizedBudget, sizing: Sizing | None, measured: Memory | None
) -> Need:
    """Work out a model's need from the first source that gives a figure.

    Those are its `memory`, its dry run, its flags, what was `measured` of it, and its weights.
    """
    weights = budget.weights.get(model.id, 0) * model.settings.instances
    gpu_count = model.backend.gpu_count
    gpu_share = model.backend.gpu_share if model.backend.uses_gpu else None
    has_been_measured = measured is not None
    trusted = _trusted_measurement(measured, weights, budget)
    if model.settings.memory:
        need = Need(NeedSource.DECLARED, budget.declared_memory(model))
    elif sizing:
        need = _raised_to_measurement(Need(NeedSource.DRY_RUN, sizing.memory, sizing), trusted)
    elif gpu_share and (memory := _memory_by_share(model, budget, gpu_share)):
        if trusted and RAM in trusted:
            memory = {RAM: trusted[RAM]} | memory
        need = Need(NeedSource.FLAGS, memory, gpu_share=gpu_share)
    elif trusted:
        scale = max(weights / sum(trusted.values()), 1)  # It needs at least its weights.
        memory = {device: amount * scale for device, amount in trusted.items()}
        need = Need(NeedSource.MEASURED, memory)
    elif estimate := estimate_sizing(model, budget):
        need = Need(NeedSource.WEIGHTS, estimate.memory, estimate)
    elif weights:
        memory = _memory_by_weights(model, budget)
        if not budget.gpus and not any(gpu.is_shared for gpu in budget.machine.gpus):
            # Until it has been seen in RAM, it may be on a GPU that nobody has told us of.
            return Need(NeedSource.WEIGHTS, {**memory, UNSEEN: 1}, is_unseen=has_been_measured)
        need = Need(NeedSource.WEIGHTS, memory)
    else:
        return Need(NeedSource.UNKNOWN, gpu_count=gpu_count, is_unseen=has_been_measured)
    if _escapes_the_budget(need.memory, budget):
        need = replace(need, memory={**need.memory, UNSEEN: 1}, is_unseen=True)
    memory = {**need.memory, **_share_of_an_integrated_gpu(model, need, budget)}
    return replace(need, memory=memory, gpu_count=gpu_count)


def on_gpus(memory: Memory) -> float:
    """Add up the bytes that are on GPUs."""
    return sum(amount for device, amount in memory.items() if device != RAM and is_memory(device))


def is_memory(device: str) -> bool:
    """Whether a device is memory of its own, rather than a lock or a limit."""
    return device not in (UNSEEN, GPU_SHARE) and not device.endswith(_CONNECTION_SUFFIX)


def ram_part(memory: Memory) -> dict[str, float]:
    """Keep only the entry for RAM, if there is one."""
    return {device: amount for device, amount in memory.items() if device == RAM}


def with_connections(memory: Memory, budget: SizedBudget) -> Memory:
    """Add the connection of each RPC server of which `memory` takes anything."""
    servers = [gpu for gpu in budget.gpus_in(memory) if budget.machine.is_rpc(gpu)]
    return {**memory, **{server + _CONNECTION_SUFFIX: 1 for server in servers}}


def bytes_of_share(budget: SizedBudget, device: str, share: float) -> float:
    """Give the bytes that an engine takes when it is told to take a share of a device.

    That is a share of the whole card, of which the budget may have a little less.
    """
    budgeted = budget.devices[device]
    level = budget.machine.levels.get(device)
    total = level.total if level else budgeted
    return min(share * total, budgeted)


def _share_of_an_integrated_gpu(model: ModelSpec, need: Need, budget: SizedBudget) -> Memory:
    """Give how much of a need lies on a GPU that shares RAM. Without a sizing, all of it may."""
    if not budget.gpu_share_of_ram or not model.backend.uses_gpu:
        return {}
    amount = need.memory.get(RAM, 0)
    if need.sizing:
        amount = need.sizing.on_gpus * model.settings.instances
        if (margin := model.backend.fit_margin) is not None:
            amount = min(amount, budget.gpu_share_of_ram, budget.machine.shared_gpu_limit - margin)
    return {GPU_SHARE: amount} if amount > 0 else {}


def _escapes_the_budget(memory: Memory, budget: SizedBudget) -> bool:
    """Whether a model takes memory that the budget cannot count, and that is not negligible."""
    if UNSEEN in memory:
        return True
    is_uncounted = memory.keys().isdisjoint(budget.devices)
    return is_uncounted and sum(memory.values()) > _NEGLIGIBLE_BYTES


def _trusted_measurement(
    measured: Memory | None, weights: float, budget: SizedBudget
) -> Memory | None:
    """Put a measurement in terms of the budget's devices. Gives None if it may miss a part."""
    if not measured or not accounts_for(measured, weights):
        return None
    counted: Counter[str] = Counter()
    for device, amount in measured.items():
        if amount and budget.device_for(device) == UNSEEN and not budget.machine.gpu(device):
            return None  # That card has gone since.
        if amount or device in budget.devices:
            counted.update({budget.device_for(device): amount})
    # A device that could not be read must not pass for an empty one.
    covers_every_device = budget.devices.keys() <= counted.keys()
    if covers_every_device or on_gpus(counted) >= max(weights, 1):
        return dict(counted)
    return None


def _raised_to_measurement(planned: Need, measured: Memory | None) -> Need:
    """Raise a dry run's figures to what a real run took, but never lower them.

    A run may show more than the plan, such as the driver's share. Less means that it lacked room.
    """
    if not measured:
        return planned
    scale: float = 1
    if planned.on_gpus:
        scale = max(on_gpus(measured) / planned.on_gpus, 1)
    memory = dict(planned.memory)
    for device in memory.keys() - {RAM}:
        memory[device] *= scale
    # The RAM of a run that lacked room also holds what it could not put on the GPUs.
    had_room = on_gpus(measured) >= planned.on_gpus * ENOUGH_OF_THE_WEIGHTS
    if had_room:
        memory[RAM] = max(memory.get(RAM, 0), measured.get(RAM, 0))
    if sum(memory.values()) > sum(planned.memory.values()):
        return replace(planned, source=NeedSource.MEASURED, memory=memory)
    return planned


def _memory_by_weights(model: ModelSpec, budget: SizedBudget) -> dict[str, float]:
    """Estimate what all of a model's instances take, from the size of its weights alone."""
    per_instance = model.backend.estimate(budget.weights[model.id])
    total: Counter[str] = Counter()
    for instance in range(model.settings.instances):
        gpus = budget.allowed_gpus(model, instance) if model.backend.uses_gpu else []
        if gpus is None:
            gpus = budget.gpus
        total.update(budget.spread(per_instance, model.backend.gpus_among(gpus)))
    return dict(total)


def _memory_by_share(model: ModelSpec, budget: SizedBudget, share: float) -> dict[str, float]:
    """Add up what a model's instances take, if each takes a share of its GPUs."""
    default_devices = budget.gpus
    a_gpu_shares_ram = any(gpu.is_shared for gpu in budget.machine.gpus)
    if not budget.gpus and a_gpu_shares_ram and RAM in budget.devices:
        default_devices = [RAM]
    total: Counter[str] = Counter()
    for instance in range(model.settings.instances):
        devices = budget.allowed_gpus(model, instance)
        if devices is None:
            devices = default_devices
        for device in model.backend.gpus_among(devices)[: model.backend.gpu_count or 1]:
            if device in budget.devices:
                total.update({device: bytes_of_share(budget, device, share)})
            else:
                total.update({device: 1})  # Its size is unknown, so this only marks it as used.
    return dict(total)
