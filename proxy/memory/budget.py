"""The budget swapper's settings resolved: the devices, and what each model is said to need."""

from collections import Counter
from collections.abc import Mapping

from proxy.config.commands import fill
from proxy.config.model_schema import ANY_DEVICE
from proxy.config.problems import Report
from proxy.config.resolved import Budget, ModelSpec
from proxy.hardware import memory
from proxy.memory.estimate import all_gpus, chosen_gpus, estimate, spread
from proxy.weights.files import weight_files
from swappers.budget import Memory, amount_text

_USABLE_RAM, _USABLE_GPU = 0.9, 0.95


def complete_budget(budget: Budget, models: Mapping[str, ModelSpec], report: Report) -> Budget:
    devices: Memory = budget.devices or {
        device: size * (_USABLE_RAM if device == memory.RAM else _USABLE_GPU)
        for device, size in memory.total().items()
    }
    models = {model.id: model for model in models.values() if not model.settings.ray}
    pinned = budget.pinned
    declared = {m.id: _declared(m, devices, report) for m in models.values() if m.settings.memory}
    estimated = {
        model.id: guess
        for model in models.values()
        if model.id not in declared and (guess := _estimated(model, devices, report))
    }
    for model, need in declared.items():
        _check_fit(model, need, {m: declared.get(m, {}) for m in pinned - {model}}, devices, report)
    return Budget(devices, pinned, declared, estimated)


def _declared(model: ModelSpec, devices: Memory, report: Report) -> Memory:
    need: Counter[str] = Counter()
    for instance in range(model.settings.instances):
        for device, size in model.settings.memory.items():
            if device == ANY_DEVICE:
                gpus = chosen_gpus(model, devices, instance)
                gpus = dict([*all_gpus(devices).items()][:1]) if gpus is None else gpus
                need.update(spread(size, gpus or {memory.RAM: 1}))
            else:
                need.update({fill(device, {"INSTANCE": instance}): size})
    for device in need.keys() - devices.keys():
        message = f'there is no device "{device}"; the budget has {", ".join(devices)}'
        report.error(["models", model.id, "memory", device], message)
    return dict(need)


def _estimated(model: ModelSpec, devices: Memory, report: Report) -> Memory:
    """An estimate may be too high, so only the weights' own size can rule a model out."""
    weights, everything = sum(weight_files(model).values()), sum(devices.values())
    if weights > everything:
        report.error(
            ["models", model.id],
            f"can never fit: its weights are {amount_text(weights)} and the budget is "
            f"{amount_text(everything)} in all; if it needs less, say so with memory",
        )
    need: Counter[str] = Counter()
    for instance in range(model.settings.instances):
        need.update(estimate(model, devices, instance))
    return dict(need)


def _check_fit(
    model: str, need: Memory, pinned: Mapping[str, Memory], devices: Memory, report: Report
) -> None:
    for device in need.keys() & devices.keys():
        taken = sum(held.get(device, 0) for held in pinned.values())
        if need[device] + taken > devices[device]:
            beside = f", of which pinned models take {amount_text(taken)}" if taken else ""
            report.error(
                ["models", model, "memory"],
                f"can never fit: it needs {amount_text(need[device])} of {device}, "
                f"which has {amount_text(devices[device])}{beside}",
            )
