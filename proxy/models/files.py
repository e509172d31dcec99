"""The files that a model's command names."""

import os
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from proxy.backends import Backend
from proxy.config import ModelSpec
from proxy.machine import disk
from proxy.models import filenames
from proxy.models.gguf import parts_of
from proxy.models.index import summary_if_any
from proxy.models.summary import Summary


def named_paths(model: ModelSpec) -> list[Path]:
    """List its weights and then their companions, where this machine can see them."""
    if model.settings.ray:
        return []
    return paths_of(model.backend)


def paths_of(backend: Backend) -> list[Path]:
    """Find on this machine the weights that one command names, and then their companions."""
    if not backend.weights:
        return []
    names = [name for name in (backend.weights, *backend.companions) if "${" not in name]
    return [Path(path) for name in names if (path := backend.command.host_path(name))]


def files_at(path: Path) -> list[Path]:
    return sorted(path.glob("*.safetensors")) if os.path.isdir(path) else parts_of(path)


def weight_files(model: ModelSpec) -> dict[Path, int]:
    """Those that exist, with their sizes."""
    files = (file for path in named_paths(model) for file in files_at(path))
    return {file: file.stat().st_size for file in files if os.path.isfile(file)}


def sizes_of_weights(models: Collection[ModelSpec]) -> dict[str, int]:
    """By id. A model whose disk does not answer has 0."""
    work = {("weights", model.key): partial(weight_files, model) for model in models}
    files = disk.each(work, disk.TO_SPIN_UP)
    return {model.id: sum(files.get(("weights", model.key), {}).values()) for model in models}


def weight_files_in_time(model: ModelSpec) -> dict[Path, int]:
    """None at all if their disk is slow."""
    return disk.or_else(("weights", model.key), partial(weight_files, model), {})


class Described(NamedTuple):
    file: Path | None = None
    summary: Summary = Summary()
    size: int = 0
    changed: float = 0
    quantisation: str = ""


def describe(model: ModelSpec) -> Described:
    """Its weights, as lists of models show them. Empty where this machine cannot see them."""
    return disk.or_else(("describe", model.key), partial(_describe, model), Described())


def describe_all(models: Collection[ModelSpec]) -> dict[str, Described]:
    """Describe models side by side, by id, so that their slow disks do not add up."""
    work = {("describe", model.key): partial(_describe, model) for model in models}
    found = disk.each(work, disk.PATIENCE)
    return {model.id: found.get(("describe", model.key), Described()) for model in models}


def _describe(model: ModelSpec) -> Described:
    with suppress(OSError, IndexError):
        file, size = named_paths(model)[0], sum(weight_files(model).values())
        summary = summary_if_any(file, thorough=False)
        # A name tells more than the header, as of a mixture like UD-Q4_K_XL.
        quantisation = filenames.quantisation(file.name) * filenames.is_gguf(file.name)
        return Described(
            file, summary, size, file.stat().st_mtime, quantisation or summary.quantisation
        )
    return Described()
