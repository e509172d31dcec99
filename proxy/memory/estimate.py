"""A first guess at the memory of a llama.cpp model, from its GGUF header and its flags. Blocks."""

import os
from collections.abc import Mapping
from typing import Any

from proxy.config.commands import fill, option
from proxy.config.resolved import ModelSpec
from proxy.hardware.memory import RAM
from proxy.weights.files import named_paths, weight_files
from proxy.weights.gguf import read_header

_WORKING_SHARE, _WORKING_BYTES = 0.05, 256 * 2**20
"""Compute buffers and the program itself."""
_CACHE_BYTES = {"f32": 4, "q8_0": 1.07, "q5_1": 0.75, "q5_0": 0.69, "q4_1": 0.63, "q4_0": 0.57}


def estimate(
    model: ModelSpec, devices: Mapping[str, float], instance: int
) -> dict[str, float] | None:
    weights = sum(weight_files(model).values())
    header = read_header(named_paths(model)[0]) if weights else {}
    try:
        layers = header["block_count"]
        size = weights * (1 + _WORKING_SHARE) + _WORKING_BYTES + _cache_size(model, header)
        offloaded = option(model.argv, "-ngl", "--gpu-layers", "--n-gpu-layers") or ""
        share = min(int(offloaded) / layers, 1) if offloaded.isdecimal() else 1
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return None
    gpus = chosen_gpus(model, devices, instance)
    gpus = all_gpus(devices) if gpus is None else gpus
    on_gpus = size * share if gpus else 0
    return {RAM: max(size - on_gpus, _WORKING_BYTES), **spread(on_gpus, gpus)}


def _cache_size(model: ModelSpec, header: Mapping[str, Any]) -> float:
    """As if every layer attended to the whole context, which errs high."""

    def largest(key: str, default: Any = None) -> Any:
        value = header.get(key, default)
        return max(value) if isinstance(value, list) else value

    context = int(option(model.argv, "-c", "--ctx-size") or 0) or header["context_length"]
    heads = largest("attention.head_count")
    width = largest("attention.key_length") or header["embedding_length"] / heads
    per_number = sum(
        _CACHE_BYTES.get(option(model.argv, f"-ct{side}", f"--cache-type-{side}") or "", 2)
        for side in "kv"
    )
    numbers = context * header["block_count"] * largest("attention.head_count_kv", heads) * width
    return float(numbers * per_number)


def all_gpus(devices: Mapping[str, float]) -> dict[str, float]:
    return {device: capacity for device, capacity in devices.items() if device != RAM}


def chosen_gpus(
    model: ModelSpec, devices: Mapping[str, float], instance: int
) -> dict[str, float] | None:
    """Those that CUDA_VISIBLE_DEVICES leaves it, or None if that names none that we know."""
    visible = model.env.get("CUDA_VISIBLE_DEVICES", os.environ.get("CUDA_VISIBLE_DEVICES", "?"))
    if visible in ("", "-1"):
        return {}
    named = [f"gpu{index.strip()}" for index in fill(visible, {"INSTANCE": instance}).split(",")]
    return {gpu: devices[gpu] for gpu in named if gpu in devices} or None


def spread(size: float, gpus: Mapping[str, float]) -> dict[str, float]:
    """In proportion to their memory, as llama.cpp does."""
    return {gpu: size * capacity / sum(gpus.values()) for gpu, capacity in gpus.items()}
