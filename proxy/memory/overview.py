"""What `swapyard plan` tells: the devices, each model's need, and what fits together."""

from typing import Any

from proxy.config import ModelSpec
from proxy.machine.hardware.memory import UNSEEN
from proxy.memory.needs import Source, is_memory
from proxy.memory.planner import Planner
from swappers import Resident
from swappers.budget import Memory


def _name_of_source(source: Source, spec: ModelSpec) -> str:
    """Say where a model's figure comes from, as in "dry run" or "vllm flags"."""
    if source is Source.FLAGS:
        return f"{spec.backend.name} {source}"
    return source


def overview(planner: Planner) -> dict[str, Any]:
    budget, swapper = planner.budget, planner.swapper(pinned=())
    known = [m for m in planner.specs if planner.need(m).source not in (Source.UNKNOWN, Source.RAY)]
    pinned = _loaded(planner, {}, *(model for model in known if model in budget.pinned))
    # Once a pinned model has been seen in RAM, it no longer keeps others like it out.
    pinned = {
        model: its if planner.need(model).is_unseen else Resident(memory={**its.memory, UNSEEN: 0})
        for model, its in pinned.items()
    }
    has_its_gpus = (m for m in known if (planner.need(m).width or 1) <= max(len(budget.gpus), 1))
    fitting = [model for model in has_its_gpus if swapper.fits(model, pinned)]
    models = {}
    for model in planner.specs:
        need, beside = planner.need(model), _loaded(planner, pinned, model)
        memory = beside[model].memory if model in known else {}
        others = (other for other in fitting if other != model and model in fitting)
        models[model] = {
            "memory": {device: round(n) for device, n in memory.items() if n and is_memory(device)},
            "source": _name_of_source(need.source, planner.specs[model]),
            "fits": model in fitting if model in known else None,
            "fits_beside": [other for other in others if swapper.fits(other, beside)],
            "one_at_a_time": UNSEEN in need.memory,
        }
    return {
        "devices": {device: round(planner.room[device]) for device in budget.devices},
        "models": models,
        "together": _groups(planner, pinned, fitting),
    }


def _groups(planner: Planner, pinned: dict[str, Resident], models: list[str]) -> list[list[str]]:
    """Each model, with as many others as can join it, the smallest first."""
    swapper, groups = planner.swapper(pinned=()), list[list[str]]()
    by_size = sorted(models, key=lambda model: sum(planner.need(model).memory.values()))
    for first in reversed(by_size):
        if not any(first in group for group in groups):
            running = _loaded(planner, pinned, first)
            for model in by_size:
                running = (
                    _loaded(planner, running, model) if swapper.fits(model, running) else running
                )
            groups.append(sorted(running))
    return [group for group in groups if len(group) > 1]


def _loaded(planner: Planner, running: dict[str, Resident], *models: str) -> dict[str, Resident]:
    for model in models:
        way: Memory = planner.swapper().place(model, running)
        running = running | {model: Resident(memory=way)}
    return running
