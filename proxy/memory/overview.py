"""What `swapyard plan` tells: the devices, each model's need, and what fits together."""

from typing import Any

from proxy.config import ModelSpec
from proxy.engines.llama_cpp.dry_runs import DryRunner
from proxy.machine.hardware.memory import UNSEEN
from proxy.memory.gpu_use import label, planned_gpu_part
from proxy.memory.launching import memory_once_fitted
from proxy.memory.needs import NeedSource, is_memory
from proxy.memory.offloading import Offload
from proxy.memory.planner import Planner
from swappers import Resident
from swappers.budget import Memory

_WITHOUT_A_FIGURE = (NeedSource.UNKNOWN, NeedSource.RAY)


def overview(planner: Planner, dry_runner: DryRunner) -> dict[str, Any]:
    """Build the JSON document that `swapyard plan` prints. It blocks."""
    swapper = planner.swapper(pinned=())
    known = [model for model in planner.specs if has_a_figure(planner, model)]
    pinned = place_the_pinned(planner)
    fitting = [model for model in known if fits(planner, model, pinned)]
    models = {}
    for model, spec in planner.specs.items():
        need = planner.need(model)
        running = _with_loaded(planner, pinned, model)
        entry: dict[str, Any] = {
            "engine": spec.backend.name,
            "memory": {},
            "source": _name_of_source(need.source, spec),
            "runs_on": label(planned_gpu_part(planner, model)),
            "fits": None,
            "fits_beside": [],
            "sends_to_the_cpu": [],
            "one_at_a_time": UNSEEN in need.memory,
        }
        if model in known:
            memory = running[model].memory
            if isinstance(memory, Offload):
                memory = memory_once_fitted(spec, memory, planner, dry_runner)
            entry["memory"] = in_whole_bytes(memory)
            entry["fits"] = model in fitting
        if model in fitting:
            entry["fits_beside"] = [
                other for other in fitting if other != model and swapper.fits(other, running)
            ]
            entry["sends_to_the_cpu"] = [
                other
                for other in entry["fits_beside"]
                if _is_sent_to_the_cpu(planner, other, running)
            ]
        models[model] = entry
    return {
        "devices": {
            device: round(min(planner.room[device], size))
            for device, size in planner.budget.devices.items()
        },
        "models": models,
        "together": _groups_that_fit(planner, pinned, fitting),
    }


def has_a_figure(planner: Planner, model: str) -> bool:
    return planner.need(model).source not in _WITHOUT_A_FIGURE


def fits(planner: Planner, model: str, pinned: dict[str, Resident]) -> bool:
    """Whether memory can hold a model beside the `pinned` ones, if need be partly on the CPU."""
    swapper = planner.swapper(pinned=pinned.keys())
    return _has_enough_gpus(planner, model) and swapper.fits(model, pinned)


def _is_sent_to_the_cpu(planner: Planner, model: str, running: dict[str, Resident]) -> bool:
    placement = planner.swapper().place(model, running)
    return isinstance(placement, Offload) and not placement.gpu_part


def _name_of_source(source: NeedSource, spec: ModelSpec) -> str:
    """Say where a model's figure comes from, as in "dry run" or "vllm flags"."""
    if source is NeedSource.FLAGS:
        return f"{spec.backend.name} {source}"
    return source


def in_whole_bytes(memory: Memory) -> dict[str, int]:
    """Round the amounts, and leave out those that are zero or are not counted in bytes."""
    return {
        device: round(amount) for device, amount in memory.items() if amount and is_memory(device)
    }


def _has_enough_gpus(planner: Planner, model: str) -> bool:
    """Whether the budget has as many GPUs as the model's command asks for. RAM can serve as one."""
    wanted = planner.need(model).gpu_count or 1
    return wanted <= max(len(planner.budget.gpus), 1)


def place_the_pinned(planner: Planner) -> dict[str, Resident]:
    """Tell a planner where the pinned models will be once they all run, and describe them."""
    running: dict[str, Resident] = {}
    for model in planner.specs:
        if model in planner.budget.pinned and has_a_figure(planner, model):
            running = _with_loaded(planner, running, model)
            planner.see_placed(model, running[model].memory)
    # Once a pinned model has been seen in RAM, it no longer keeps others like it out.
    for model, resident in running.items():
        if not planner.need(model).is_unseen:
            running[model] = Resident(memory={**resident.memory, UNSEEN: 0})
    return running


def _groups_that_fit(
    planner: Planner, pinned: dict[str, Resident], models: list[str]
) -> list[list[str]]:
    """Find groups of models that can run at the same time.

    Each begins with the largest model that is in no group yet, and others join it smallest first.
    """
    swapper = planner.swapper(pinned=())
    by_size = sorted(
        models, key=lambda model: sum(in_whole_bytes(planner.need(model).memory).values())
    )
    groups: list[list[str]] = []
    for first in reversed(by_size):
        if any(first in group for group in groups):
            continue
        running = _with_loaded(planner, pinned, first)
        for model in by_size:
            if swapper.fits(model, running):
                running = _with_loaded(planner, running, model)
        groups.append(sorted(running))
    return [group for group in groups if len(group) > 1]


def _with_loaded(planner: Planner, running: dict[str, Resident], model: str) -> dict[str, Resident]:
    """Give a copy of `running` in which `model` runs too, where the swapper would place it."""
    placement = planner.swapper().place(model, running)
    return running | {model: Resident(memory=placement)}
