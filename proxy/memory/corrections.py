"""What a model's processes show can be too little or too much, and this corrects for both."""

from proxy.core.numbers import MIB
from proxy.engines.model import Model
from proxy.machine.hardware.memory import ENOUGH_OF_THE_WEIGHTS, RAM, UNSEEN, accounts_for
from proxy.memory.gpu_use import planned_placement
from proxy.memory.needs import on_gpus
from proxy.memory.planner import Planner
from swappers.budget import Memory

_NOISE = 256 * MIB
"""A device's level moves by this much for other reasons than a load."""


def without_offloaded_weights(
    model: Model, planner: Planner, held: dict[str, float], gpu_part: float
) -> dict[str, float]:
    """Take off RAM the pages of weights that have gone to a card, if they still show there.

    Windows keeps them in a process's working set, as any system does for a model whose experts
    stay behind. The system takes them back when it needs them.
    """
    placement = planned_placement(planner, model.id)
    weights = planner.budget.weights.get(model.id, 0) * len(model.pool.instances)
    is_on_a_card = planner.need(model.id).sizing and on_gpus(placement)
    if not is_on_a_card or held.get(RAM, 0) < weights * ENOUGH_OF_THE_WEIGHTS:
        return held
    planned = min(placement.get(RAM, 0), held.get(RAM, 0))
    return held | {RAM: max(held.get(RAM, 0) - weights * gpu_part, planned)}


def with_growth(
    model: Model, planner: Planner, in_processes: Memory, growth: Memory
) -> dict[str, float]:
    """Complete what a model's processes show with how much the devices filled as it loaded.

    The result has `UNSEEN` if part of the model may still be missing from it.
    """
    budget = planner.budget
    held = {**growth, **in_processes}
    a_gpu_shares_ram = any(gpu.is_shared for gpu in budget.machine.gpus)
    if a_gpu_shares_ram and not accounts_for(in_processes, budget.weights.get(model.id, 0)):
        held[RAM] = in_processes.get(RAM, 0) + growth.get(RAM, 0)
    showed_on_gpus = on_gpus(growth) > _NOISE
    showed_in_ram = growth.get(RAM, 0) > _NOISE and (a_gpu_shares_ram or not in_processes)
    if showed_on_gpus or showed_in_ram:
        held.pop(UNSEEN, None)
    elif not in_processes:
        held[UNSEEN] = 1
    return held
