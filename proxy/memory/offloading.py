"""Placements in which llama.cpp has less of the GPUs than it could use, and the rest in RAM.

A model that is larger than its GPUs takes what they have, but for some room that is kept for small
models. A small model that still finds no room runs on the CPU rather than evict a costly one.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

from proxy.config import ModelSpec
from proxy.core.numbers import GIB
from proxy.machine.hardware.memory import RAM
from proxy.memory.budget import SizedBudget
from proxy.memory.needs import GPU_SHARE, Need, on_gpus
from proxy.memory.sizing import Sizing
from swappers.budget import Memory, Placement, Site

_MOST_WEIGHTS_OF_A_SMALL_MODEL = 1.5 * GIB
_MOST_SHARE_OF_A_SMALL_MODEL = 1 / 3
_MOST_SHARE_KEPT_BY_A_DENSE_MODEL = 1 / 16
"""Dense layers are slow in RAM, so such a model gives up less of a GPU than one with experts."""
_MOST_SMALL_MODELS = 2
"""Apps often keep an embedder and a model for titles in use beside the main one."""
_HANDICAP_OF_THE_CPU = 2.0
"""A small model runs on the CPU rather than evict one that takes more seconds than this to load."""


class Offload(Placement):
    """A placement that the engine must be told of at its launch."""

    def __init__(
        self, memory: Memory, gpu_part: float, sites: Sequence[Site] = (), handicap: float = 0
    ) -> None:
        super().__init__(memory, sites, handicap)
        self.gpu_part = gpu_part
        """The share of the model that is on GPUs, from 0 to 1."""


def fitted(placement: Memory, sizing: Sizing, limits: Memory, kept_free: Memory) -> Offload:
    """Cut a placement down to the `limits` of its GPUs, as llama.cpp's own fitting will.

    Only a model that is partly in RAM anyway leaves `kept_free` to others.
    """
    allowed = dict(limits)
    if sizing.least_on_gpus > sum(limits.values()):
        allowed = {gpu: max(limit - kept_free.get(gpu, 0), 1) for gpu, limit in limits.items()}
    moved = max(sizing.least_on_gpus - sum(allowed.values()), 0)
    memory = {**placement, **allowed, RAM: placement.get(RAM, 0) + moved}
    sites = placement.sites if isinstance(placement, Placement) else ()
    return Offload(memory, 1 - moved / sizing.least_on_gpus, sites)


def has_small_weights(model: str, budget: SizedBudget) -> bool:
    return 0 < budget.weights.get(model, 0) <= _MOST_WEIGHTS_OF_A_SMALL_MODEL


def room_for_small_models(large: str, needs: Iterable[Memory], budget: SizedBudget) -> Memory:
    """Give what a large model leaves of each GPU, for the largest `needs` that it can afford."""
    share = _MOST_SHARE_KEPT_BY_A_DENSE_MODEL
    if budget.summaries[large].has_experts:
        share = _MOST_SHARE_OF_A_SMALL_MODEL
    kept: Counter[str] = Counter()
    count = 0
    for need in sorted(needs, key=on_gpus, reverse=True):
        gpus = budget.gpus_in(need)
        is_affordable = all(kept[gpu] + need[gpu] <= budget.devices[gpu] * share for gpu in gpus)
        if is_affordable and count < _MOST_SMALL_MODELS:
            kept.update({gpu: need[gpu] for gpu in gpus})
            count += 1
    return kept


def on_the_cpu(spec: ModelSpec, need: Need, budget: SizedBudget) -> Offload | None:
    """Give a model's placement on the CPU alone, if it is small enough to be of use there."""
    on_its_gpus = need.on_gpus or need.memory.get(GPU_SHARE, 0)
    if not (need.sizing and on_its_gpus and spec.backend.cpu_only_variables):
        return None
    if spec.id in budget.pinned or RAM not in budget.devices:
        return None
    gpu_room = on_gpus(budget.devices) or budget.gpu_share_of_ram
    has_a_small_need = on_its_gpus <= gpu_room * _MOST_SHARE_OF_A_SMALL_MODEL
    if has_a_small_need and has_small_weights(spec.id, budget):
        memory = {RAM: need.on_gpus + need.memory.get(RAM, 0)}
        return Offload(memory, gpu_part=0, handicap=_HANDICAP_OF_THE_CPU)
    return None


def part_on_a_shared_gpu(spec: ModelSpec, sizing: Sizing, budget: SizedBudget) -> float:
    """Give the share of a model that fits into what an integrated GPU may take of RAM."""
    margin = spec.backend.fit_margin
    if margin is None or not sizing.least_on_gpus:
        return 1
    limit = budget.machine.shared_gpu_limit - margin
    return min(max(limit / sizing.least_on_gpus, 0), 1)
