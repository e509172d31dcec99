"""What the operator should hear about a model's memory. Each text follows the model's name."""

from proxy.backends.llama_cpp import CONTEXT_FLAG
from proxy.engines.model import Model
from proxy.machine.hardware.memory import RAM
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


def layers_left_out(model: Model, planner: Planner) -> int:
    """As its engines have said. With no GPU in sight, llama.cpp says so of every layer."""
    has_a_gpu = planner.need(model.id).on_gpus > 0
    instances = (i for i in model.pool.instances if has_a_gpu or i.llama.layers_offloaded)
    return max((instance.llama.layers_left_out for instance in instances), default=0)


def why_it_is_slow(model: Model, planner: Planner, held: Memory) -> str | None:
    """Unless told how many layers to offload, llama.cpp leaves on the CPU what finds no room."""
    cause = None
    sizing = planner.sizings.get(model.id)
    margin = model.spec.backend.fit_margin
    gpus = planner.budget.gpus_in(planner.placed.get(model.id, {}))
    if left_out := layers_left_out(model, planner):
        cause = f"{left_out} of its layers are there"
    elif sizing and gpus and margin is not None:
        least = sizing.least * len(model.pool.ready)
        got = on_gpus(held) or sum(_left_for(model, gpu, margin, planner) for gpu in gpus)
        if got < least * (_SQUEEZED if on_gpus(held) else 1):
            cause = f"it needs {amount_text(least)} of the GPUs, and got {amount_text(got)}"
    remedy = f"free some GPU memory, or lower its {CONTEXT_FLAG}"
    return cause and f"runs partly on the CPU for want of room: {cause}; {remedy}"


def _left_for(model: Model, gpu: str, margin: float, planner: Planner) -> float:
    """Where nothing can be measured, what llama.cpp will have allowed itself."""
    budget = planner.budget
    level = budget.machine.levels.get(gpu)
    others = budget.devices[gpu] - planner.room[gpu]
    others += sum(way.get(gpu, 0) for other, way in planner.placed.items() if other != model.id)
    return max((level.total - margin if level else budget.devices[gpu]) - others, 0)
