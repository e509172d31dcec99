"""What a model needs, from the best source that can account for it."""

from collections import Counter
from dataclasses import dataclass, field, replace
from enum import StrEnum

from proxy.config import ModelSpec
from proxy.machine.hardware.memory import ENOUGH_OF_THE_WEIGHTS, RAM, UNSEEN, accounts_for
from proxy.memory.budget import SizedBudget
from proxy.memory.sizing import Sizing
from swappers.budget import Memory

CONNECTION = "'s connection"
"""Of an RPC server, which takes one client at a time."""
_WORTH_COUNTING = 2**30


class Source(StrEnum):
    DECLARED = "declared"
    DRY_RUN = "dry run"
    FLAGS = "flags"
    MEASURED = "measured"
    WEIGHTS = "weights"
    RAY = "ray"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Need:
    source: Source
    memory: Memory = field(default_factory=dict)
    """Of all its instances. With `placement: auto`, other GPUs may be chosen than these."""
    sizing: Sizing | None = None
    width: int | None = None
    """How many GPUs each instance runs on, if that is not ours to choose."""
    share: float | None = None
    """Of each of those GPUs, if it takes a share whatever their size."""
    is_unseen: bool = False
    """It is known to use a device that the budget cannot count."""

    @property
    def on_gpus(self) -> float:
        return on_gpus(self.memory)


def need_of(
    model: ModelSpec, budget: SizedBudget, sizing: Sizing | None, measured: Memory | None
) -> Need:
    weights = budget.weights.get(model.id, 0) * model.settings.instances
    width = model.backend.gpu_count
    share = model.backend.gpu_share
    reading = _if_it_accounts(measured, weights, budget)
    if model.settings.memory:
        need = Need(Source.DECLARED, budget.declared(model))
    elif sizing:
        need = _raised(Need(Source.DRY_RUN, sizing.memory, sizing), reading)
    elif share and (claim := _claim_by_flags(model, budget, width or 1, share)):
        in_ram = {RAM: reading[RAM]} if reading and RAM in reading else {}
        need = Need(Source.FLAGS, in_ram | claim, share=share)
    elif reading:
        scale = max(weights / sum(reading.values()), 1)
        need = Need(Source.MEASURED, {device: n * scale for device, n in reading.items()})
    elif weights:
        memory = _for_its_weights(model, budget)
        if not budget.gpus and not any(gpu.is_shared for gpu in budget.machine.gpus):
            # Until it has been seen in RAM, it may be on a GPU that nobody has told us of.
            return Need(Source.WEIGHTS, {**memory, UNSEEN: 1}, is_unseen=measured is not None)
        need = Need(Source.WEIGHTS, memory)
    else:
        return Need(Source.UNKNOWN, width=width, is_unseen=measured is not None)
    is_uncounted = not need.memory.keys() & budget.devices.keys()
    if UNSEEN in need.memory or (is_uncounted and sum(need.memory.values()) > _WORTH_COUNTING):
        need = replace(need, memory={**need.memory, UNSEEN: 1}, is_unseen=True)
    return replace(need, width=width)


def on_gpus(memory: Memory) -> float:
    return sum(amount for device, amount in memory.items() if device != RAM and is_memory(device))


def is_memory(device: str) -> bool:
    """The others have room for one model."""
    return device != UNSEEN and not device.endswith(CONNECTION)


def claim_by_share(budget: SizedBudget, device: str, share: float) -> float:
    """It takes its share of the whole card, of which the budget may have a little less."""
    level, size = budget.machine.levels.get(device), budget.devices[device]
    return min(share * (level.total if level else size), size)


def _if_it_accounts(measured: Memory | None, weights: float, budget: SizedBudget) -> Memory | None:
    if not measured or not accounts_for(measured, weights):
        return None
    counted: Counter[str] = Counter()
    for device, amount in measured.items():
        if amount or device in budget.devices:
            counted.update({budget.device_for(device): amount})
    # A device that could not be read must not pass for an empty one.
    is_whole = budget.devices.keys() <= counted.keys() or on_gpus(counted) >= max(weights, 1)
    return dict(counted) if is_whole else None


def _raised(need: Need, reading: Memory | None) -> Need:
    """A run may show more than the plan, such as the driver's share. Less means it was squeezed."""
    if not reading:
        return need
    scale = max(on_gpus(reading) / need.on_gpus, 1) if need.on_gpus else 1
    memory = {device: n * (1 if device == RAM else scale) for device, n in need.memory.items()}
    if (
        on_gpus(reading) >= need.on_gpus * ENOUGH_OF_THE_WEIGHTS
    ):  # Or its RAM holds what was squeezed out.
        memory[RAM] = max(memory.get(RAM, 0), reading.get(RAM, 0))
    is_more = sum(memory.values()) > sum(need.memory.values())
    return replace(need, source=Source.MEASURED, memory=memory) if is_more else need


def _for_its_weights(model: ModelSpec, budget: SizedBudget) -> dict[str, float]:
    size = model.backend.estimate(budget.weights[model.id])
    need: Counter[str] = Counter()
    for instance in range(model.settings.instances):
        gpus = budget.gpus_of(model, instance) if model.backend.uses_gpu else []
        if gpus is None:
            gpus = budget.gpus
        need.update(budget.spread(size, gpus[: model.backend.gpu_count]))
    return dict(need)


def _claim_by_flags(
    model: ModelSpec, budget: SizedBudget, width: int, share: float
) -> dict[str, float]:
    is_shared = any(gpu.is_shared for gpu in budget.machine.gpus) and RAM in budget.devices
    need: Counter[str] = Counter()
    for instance in range(model.settings.instances):
        gpus = budget.gpus_of(model, instance)
        for gpu in (budget.gpus or [RAM] * is_shared if gpus is None else gpus)[:width]:
            need.update({gpu: claim_by_share(budget, gpu, share) if gpu in budget.devices else 1})
    return dict(need)
