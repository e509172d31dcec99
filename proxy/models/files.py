"""The files that a model's command names."""

import os
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from proxy.backends import Backend
from proxy.backends.commands.words import has_macro
from proxy.config import Config, ModelSpec
from proxy.machine import disk
from proxy.models import filenames
from proxy.models.gguf import parts_of
from proxy.models.index import summary_if_any
from proxy.models.summary import Summary


def named_paths(model: ModelSpec) -> list[Path]:
    """List a model's weights and then their companions, where this machine can see them."""
    if model.settings.ray:
        return []
    return paths_of(model.backend)


def model_in(file: Path, config: Config) -> str | None:
    """Give the id of the model whose weights begin in this file, a found one if there are two."""
    models = [model for model in config.models.values() if named_paths(model)[:1] == [file]]
    models.sort(key=lambda model: not model.found)
    return models[0].id if models else None


def paths_of(backend: Backend) -> list[Path]:
    """Find on this machine the weights that one command names, and then their companions."""
    return list(paths_by_name(backend).values())


def paths_by_name(backend: Backend) -> dict[str, Path]:
    """Give each of `paths_of` under the name that the command has for it."""
    if not backend.weights:
        return {}
    paths = {}
    for name in (backend.weights, *backend.companions):
        if has_macro(name):
            continue
        if path := backend.command.host_path(name):
            paths[name] = Path(path)
    return paths


def files_at(path: Path) -> list[Path]:
    """List the safetensors in a folder, or all the parts of a GGUF model, given its first."""
    if os.path.isdir(path):
        return sorted(path.glob("*.safetensors"))
    return parts_of(path)


def weight_files(model: ModelSpec) -> dict[Path, int]:
    """Give the size of each of a model's weight files that exists."""
    sizes = {}
    for path in named_paths(model):
        for file in files_at(path):
            if os.path.isfile(file):
                sizes[file] = file.stat().st_size
    return sizes


def sizes_of_weights(models: Collection[ModelSpec]) -> dict[str, int]:
    """Give the total size of each model's weights by its id, or 0 if its disk does not answer."""
    work = {("weights", model.key): partial(weight_files, model) for model in models}
    files = disk.shared_each(work, disk.SPIN_UP_PATIENCE)
    return {model.id: sum(files.get(("weights", model.key), {}).values()) for model in models}


def weight_files_in_time(model: ModelSpec) -> dict[Path, int]:
    """Give the size of each of a model's weight files, or no files at all if their disk is slow."""
    return disk.shared_or_default(("weights", model.key), partial(weight_files, model), {})


class WeightsDescription(NamedTuple):
    """What lists of models show of a model's weights."""

    file: Path | None = None
    summary: Summary = Summary()
    size: int = 0
    changed: float = 0
    """This is the Unix time at which `file` was last modified."""
    quantisation: str = ""


def describe(model: ModelSpec) -> WeightsDescription:
    """Describe a model's weights. The result is empty if this machine cannot see them in time."""
    return disk.shared_or_default(
        ("describe", model.key), partial(_describe, model), WeightsDescription()
    )


def describe_all(models: Collection[ModelSpec]) -> dict[str, WeightsDescription]:
    """Describe models side by side, by id, so that their slow disks do not add up."""
    work = {("describe", model.key): partial(_describe, model) for model in models}
    found = disk.shared_each(work, disk.PATIENCE)
    return {model.id: found.get(("describe", model.key), WeightsDescription()) for model in models}


def _describe(model: ModelSpec) -> WeightsDescription:
    """Describe a model's weights, however long their disk takes."""
    with suppress(OSError, IndexError):  # Its command may name no file at all.
        file = named_paths(model)[0]
        size = sum(weight_files(model).values())
        summary = summary_if_any(file, thorough=False)
        quantisation = summary.quantisation
        if filenames.is_gguf(file.name):
            # A name tells more than the header, as of a mixture like UD-Q4_K_XL.
            quantisation = filenames.quantisation(file.name) or quantisation
        return WeightsDescription(file, summary, size, file.stat().st_mtime, quantisation)
    return WeightsDescription()
