"""The files that a model's command names."""

import os
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from proxy.backends.commands.command import EngineCommand, Kind
from proxy.config import ModelSpec
from proxy.machine import disk
from proxy.models import filenames
from proxy.models.gguf import parts_of
from proxy.models.index import summary_if_any
from proxy.models.summary import Summary

PROJECTOR = ("-mm", "--mmproj"), "LLAMA_ARG_MMPROJ"
_COMPANIONS = [
    PROJECTOR,
    (("-md", "--model-draft", "--spec-draft-model"), "LLAMA_ARG_SPEC_DRAFT_MODEL"),
]


def weights_named(command: EngineCommand) -> str | None:
    """The model's file or folder as the command names it."""
    # Python's own -m is a module, so only a GGUF file counts after it.
    short, words = command.option("-m", env="LLAMA_ARG_MODEL") or "", command.words
    is_file = short.lower().endswith(".gguf") or "/" in short or "\\" in short
    is_file |= command.kind is Kind.LLAMA_CPP and "engine" not in words[:5]
    served = words[words.index("serve") + 1 :][:1] if "serve" in words else ()
    named = command.option("--model", "--model-path") or (short if is_file else None)
    return named or next((word for word in served if not word.startswith("-")), None)


def named_paths(model: ModelSpec) -> list[Path]:
    """Its weights, then its projector and its draft model, where this machine can see them."""
    command = model.command
    names = [weights_named(command), *(command.option(*f, env=env) for f, env in _COMPANIONS)]
    if model.settings.ray or not names[0]:
        return []
    paths = (command.host_path(name) for name in names if name and "${" not in name)
    return [Path(path) for path in paths if path]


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
