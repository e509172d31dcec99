"""What the operator should hear about a model's memory. Each text follows the model's name."""

from proxy.engines.model import Model
from proxy.hardware.memory import RAM
from proxy.memory.needs import Need, Source, on_gpus
from proxy.memory.planner import Planner
from swappers.budget import Memory, amount_text

_SQUEEZED = 0.9
_DEVICES = "routing.router.settings.budget.devices"


def why_it_runs_alone(need: Need, planner: Planner) -> str:
    if need.source is Source.UNKNOWN:
        return "holds memory that cannot be seen, so it runs alone; to lift that, set its memory"
    budget = planner.budget
    remedy = f"give each GPU's size in {_DEVICES}, as in {{gpu0: 24GiB, ram: 32GiB}}"
    if RAM not in budget.devices and need.memory.get(RAM):
        remedy = f"add ram, and any GPU that is left out, to {_DEVICES}"
    return (
        f"is on a device of unknown size, so such models run one at a time; to lift that, {remedy}"
    )


def why_it_is_slow(model: Model, planner: Planner, held: Memory) -> str | None:
    """Unless told how many layers to offload, llama.cpp leaves on the CPU what finds no room."""
    cause = None
    if left_out := max((instance.layers_left_out for instance in model.pool.instances), default=0):
        cause = f"{left_out} of its layers are there"
    elif (sizing := planner.sizings.get(model.id)) and model.spec.command.gpu_layers == "auto":
        gpus = planner.budget.gpus_in(planner.placed.get(model.id, {}))
        least = sizing.least * len(model.pool.ready)
        got = on_gpus(held) or sum(planner.room[gpu] for gpu in gpus)
        if gpus and got < least * (_SQUEEZED if on_gpus(held) else 1):
            cause = f"it needs {amount_text(least)} of the GPUs, and got {amount_text(got)}"
    remedy = "free some GPU memory, or lower its --ctx-size"
    return cause and f"runs partly on the CPU for want of room: {cause}; {remedy}"
