"""What the operator should hear about a model's memory. Each text follows the model's name."""

import math
from typing import NamedTuple

from proxy.backends.llama_cpp import LOW_MEMORY_ADVICE
from proxy.core.numbers import MIB
from proxy.engines.model import Model
from proxy.machine.hardware.memory import ENOUGH_OF_THE_WEIGHTS, RAM, UNSEEN
from proxy.memory.gpu_use import planned_gpu_part, planned_placement
from proxy.memory.needs import Need, NeedSource, on_gpus
from proxy.memory.offloading import Offload
from proxy.memory.planner import Planner
from swappers.budget import Memory, amount_text

_ENOUGH_OF_A_DRY_RUN = 0.9
_ENOUGH_OF_AN_ESTIMATE = 0.6
"""A model that has got less than this share of its figure has lacked room."""
_DEVICES_KEY = "routing.router.settings.budget.devices"


def why_it_runs_alone(need: Need, planner: Planner) -> str:
    """Explain that a model uses memory which the budget cannot count, and how to mend that."""
    if need.source is NeedSource.UNKNOWN:
        return "holds memory that cannot be seen, so it runs alone; to lift that, set its memory"
    if RAM not in planner.budget.devices and need.memory.get(RAM):
        remedy = f"add ram, and any GPU that is left out, to {_DEVICES_KEY}"
    else:
        remedy = f"give each GPU's size in {_DEVICES_KEY}, as in {{gpu0: 24GiB, ram: 32GiB}}"
    return (
        f"is on a device of unknown size, so such models run one at a time; to lift that, {remedy}"
    )


def layers_left_out(model: Model, planner: Planner) -> int:
    """Count the layers that found no room on a GPU, as the model's engines have reported them.

    With no GPU in sight, llama.cpp reports that of every layer, which does not count.
    """
    needs_a_gpu = planner.need(model.id).on_gpus > 0
    counts = [
        instance.llama.layers_left_out
        for instance in model.pool.instances
        if needs_a_gpu or instance.llama.layers_offloaded
    ]
    return max(counts, default=0)


def why_it_is_slow(model: Model, planner: Planner, held: Memory, free: Memory) -> str | None:
    """Explain that a running model is partly on the CPU, or give None if it does not seem to be.

    Unless it is told how many layers to offload, llama.cpp leaves on the CPU what finds no room.
    """
    placement = planner.placed.get(model.id)
    if isinstance(placement, Offload) and not placement.gpu_part:
        return "runs on the CPU, as the GPU had no room beside a model that is slower to load"
    if layers := layers_left_out(model, planner):
        evidence = f"{layers} of its layers are there"
    elif shortfall := _shortfall(model, planner, held, free):
        got = amount_text(shortfall.got) if shortfall.got >= MIB else "nothing"
        evidence = f"it needs {amount_text(shortfall.needed)} of the GPUs, and got {got}"
    else:
        return None
    return f"runs partly on the CPU for want of room: {evidence}; {LOW_MEMORY_ADVICE}"


def actual_gpu_part(model: Model, planner: Planner, held: Memory, free: Memory) -> float | None:
    """Give the share of a running model that is on GPUs: the plan's, corrected by what it holds.

    Bytes count before layers, since only some loads have a log that tells of those.
    """
    planned = planned_gpu_part(planner, model.id)
    shortfall = _shortfall(model, planner, held, free)
    if planned is not None and shortfall:
        return min(planned, shortfall.got / shortfall.needed)
    for instance in model.pool.instances:
        offloaded = instance.llama.layers_offloaded
        left_out = instance.llama.layers_left_out
        if offloaded or (left_out and planned):
            by_layers = offloaded / (offloaded + left_out)
            planned = by_layers if planned is None else min(planned, by_layers)
    if planned is None:
        return _gpu_part_by_measurement(model, planner, held)
    return planned


def _gpu_part_by_measurement(model: Model, planner: Planner, held: Memory) -> float | None:
    """Judge an engine of which nothing is known but what its processes hold."""
    if got := on_gpus(held):
        weights = planner.budget.weights.get(model.id, 0)
        return 1 if got >= weights * ENOUGH_OF_THE_WEIGHTS else got / weights
    may_share_ram = any(gpu.is_shared for gpu in planner.budget.machine.gpus)
    if UNSEEN in held or may_share_ram or model.spec.command.is_elsewhere:
        return None
    return 0


class _Shortfall(NamedTuple):
    """The bytes that a model needs of the GPUs, and the fewer that it has."""

    needed: float
    got: float


def _shortfall(model: Model, planner: Planner, held: Memory, free: Memory) -> _Shortfall | None:
    """Tell how much of the GPUs a model needs and how much it got, if it got too little.

    Where the driver does not say what it holds, it got what was `free`, less its margin.
    """
    sizing = planner.need(model.id).sizing
    margin = model.spec.backend.fit_margin
    placement = planned_placement(planner, model.id)
    if not sizing or not planner.budget.gpus_in(placement) or margin is None:
        return None
    needed = sizing.least_on_gpus * len(model.pool.ready)
    got = on_gpus(held)
    enough = _ENOUGH_OF_A_DRY_RUN if model.id in planner.sizings else _ENOUGH_OF_AN_ESTIMATE
    if not got and free:
        got = sum(max(amount - margin, 1) for amount in free.values())
        if model.id in planner.sizings:
            enough = 1  # These are the very figures by which llama.cpp decides.
    if isinstance(placement, Offload) and placement.gpu_part < 1:
        got = min(got or math.inf, on_gpus(placement))
        enough = 1
    return _Shortfall(needed, got) if 0 < got < needed * enough else None
