"""What the operator should hear about a model's memory. Each text follows the model's name."""

from proxy.backends.llama_cpp import LOW_MEMORY_ADVICE
from proxy.engines.model import Model
from proxy.machine.hardware.memory import RAM
from proxy.memory.needs import Need, NeedSource, on_gpus
from proxy.memory.planner import Planner
from swappers.budget import Memory, amount_text

_ENOUGH_OF_THE_PLAN = 0.9
"""A model that is measured at less than this share of its dry run's figure has lacked room."""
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


def why_it_is_slow(model: Model, planner: Planner, held: Memory) -> str | None:
    """Explain that a running model is partly on the CPU, or give None if it does not seem to be.

    Unless it is told how many layers to offload, llama.cpp leaves on the CPU what finds no room.
    """
    if layers := layers_left_out(model, planner):
        evidence = f"{layers} of its layers are there"
    elif shortfall := _describe_shortfall(model, planner, held):
        evidence = shortfall
    else:
        return None
    return f"runs partly on the CPU for want of room: {evidence}; {LOW_MEMORY_ADVICE}"


def _describe_shortfall(model: Model, planner: Planner, held: Memory) -> str | None:
    """Say how much of the GPUs a model needs and how much it got, if it got too little."""
    sizing = planner.sizings.get(model.id)
    margin = model.spec.backend.fit_margin
    gpus = planner.budget.gpus_in(planner.placed.get(model.id, {}))
    if not sizing or not gpus or margin is None:
        return None
    needed = sizing.least_on_gpus * len(model.pool.ready)
    got = on_gpus(held)
    if got:
        is_short = got < needed * _ENOUGH_OF_THE_PLAN
    else:
        got = sum(_room_left_for(model, gpu, margin, planner) for gpu in gpus)
        is_short = got < needed
    if is_short:
        return f"it needs {amount_text(needed)} of the GPUs, and got {amount_text(got)}"
    return None


def _room_left_for(model: Model, gpu: str, margin: float, planner: Planner) -> float:
    """Estimate the bytes of a GPU that llama.cpp allowed itself, where nothing can be measured."""
    budget = planner.budget
    level = budget.machine.levels.get(gpu)
    capacity = level.total - margin if level else budget.devices[gpu]
    other_programs = budget.devices[gpu] - planner.room[gpu]
    other_models = sum(
        placement.get(gpu, 0) for other, placement in planner.placed.items() if other != model.id
    )
    return max(capacity - (other_programs + other_models), 0)
