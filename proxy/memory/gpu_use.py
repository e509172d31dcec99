"""Where models run, in the words that the user sees: "GPU", "62% GPU" or "CPU"."""

from collections import defaultdict
from collections.abc import Iterator

from proxy.machine.caches import llama_cpp_folder
from proxy.machine.hardware.reading import Gpu
from proxy.memory.needs import NeedSource
from proxy.memory.offloading import Offload, part_on_a_shared_gpu
from proxy.memory.planner import Planner
from proxy.memory.sizing import estimate_sizing, is_divided_by_its_command
from swappers.budget import Memory

MOST_FORECASTS = 200
"""With more models than this, a server tells only where the loaded ones run, to spare its loop."""
_MOST_NAMES_IN_A_LINE = 8


def label(gpu_part: float | None) -> str | None:
    """Word the share of a model that is on GPUs, if that is known."""
    if gpu_part is None:
        return None
    if gpu_part >= 1:
        return "GPU"
    if gpu_part < 0.005:
        return "CPU"
    return f"{min(gpu_part, 0.99):.0%} GPU"


def planned_placement(planner: Planner, model: str) -> Memory:
    """Give what was set aside for a model, or else what it would get if it ran alone."""
    if model in planner.placed:
        return planner.placed[model]
    return next(iter(planner.placements(model)), {})


def planned_gpu_part(planner: Planner, model: str) -> float | None:
    """Give the share of a model that is planned to be on GPUs, or None if nothing tells."""
    spec = planner.specs.get(model)
    if spec is None:
        return None
    placement = planned_placement(planner, model)
    if isinstance(placement, Offload):
        return placement.gpu_part
    budget = planner.budget
    need = planner.need(model)
    if sizing := need.sizing or estimate_sizing(spec, budget):
        if sizing.gpu_part is None:
            return None
        return sizing.gpu_part * part_on_a_shared_gpu(spec, sizing, budget)
    if model in budget.machine.listings:
        return float(bool(budget.machine.listings[model]) and spec.backend.uses_gpu)
    if need.source in (NeedSource.FLAGS, NeedSource.MEASURED) and budget.gpus_in(need.memory):
        return 1
    return None


def where_models_run(planner: Planner) -> Iterator[str]:
    """Yield a line for each place, which names the models that are planned to run there."""
    if len(planner.specs) > MOST_FORECASTS:
        yield '"swapyard ls" says where each model will run'
        return
    models_by_place = defaultdict(list)
    for model in sorted(planner.specs):
        if (gpu_part := planned_gpu_part(planner, model)) is not None:
            place = label(gpu_part) or ""
            if "%" in place:
                models_by_place["partly on the GPU"].append(f"{model} ({place})")
            else:
                models_by_place[f"on the {place}"].append(model)
    for place, models in models_by_place.items():
        names = ", ".join(models[:_MOST_NAMES_IN_A_LINE])
        if len(models) > _MOST_NAMES_IN_A_LINE:
            names += f" and {len(models) - _MOST_NAMES_IN_A_LINE} more"
        yield f"{place}: {names}"


def idle_gpu_advice(planner: Planner) -> str | None:
    """Say in one line that llama.cpp cannot use the machine's GPU, and what to type."""
    machine = planner.budget.machine
    specs = [planner.specs[model] for model in machine.listings]
    specs = [spec for spec in specs if spec.backend.uses_gpu]
    if not (machine.idle_gpu and specs):
        return None
    advice = advice_for_an_idle_gpu(machine.idle_gpu)
    if not all(spec.found and spec.found.follows_setup for spec in specs):
        advice += f", and have the config call the llama-server in {llama_cpp_folder()}"
    return advice


def advice_for_an_idle_gpu(gpu: Gpu) -> str:
    return f'{gpu.name} lies idle, as llama.cpp cannot use it; type "swapyard setup"'


def may_be_divided(planner: Planner, model: str) -> bool:
    """Whether a model seems to run partly on a GPU, and partly on the CPU."""
    gpu_part = planned_gpu_part(planner, model)
    if is_divided_by_its_command(planner.specs[model], planner.budget):
        return gpu_part != 0
    return 0 < (gpu_part or 0) < 1
