"""A short hash that changes when a model's command, program or weights do. Every call blocks.

Stored measurements, abilities and saved conversations go by it, so it must stay the same for the
same model.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from proxy.backends.old_weights import weights_before_0_3
from proxy.config.resolved import Config, ModelSpec
from proxy.machine import disk
from proxy.machine.system import system
from proxy.models.files import files_at, paths_of

_UNREAD = "unread"
"""This stands for the fingerprint of a model whose disk did not answer."""


def fingerprint(model: ModelSpec) -> str:
    return _hash(model, fingerprinted_files(model))


def old_fingerprint(model: ModelSpec) -> str:
    """Compute a fingerprint as versions before 0.3.0 did, to take over what they stored."""
    weights: list[Path] = []
    if not model.settings.ray:
        names = weights_before_0_3(model.argv)
        if names:
            first, *companions = map(Path, names)
            weights = _existing([*files_at(first), *companions])
    mentioned = [Path(word) for word in model.argv if word.lower().endswith(".gguf")]
    return _hash(model, [*weights, *mentioned])


def fingerprinted_files(model: ModelSpec) -> list[Path]:
    """List the files that a model's fingerprint covers.

    They are its weights, and then every GGUF file that its command mentions, such as an adapter.
    """
    if model.settings.ray:
        return []
    backends = model.backends
    weights = []
    for backend in backends:
        for path in paths_of(backend):
            weights += files_at(path)
    mentioned = []
    for backend in backends:
        for word in backend.command.words:
            if word.lower().endswith(".gguf"):
                mentioned.append(Path(backend.command.host_path(word) or word))
    return [*_existing(weights), *mentioned]


def fingerprints(config: Config, earlier: Config | None) -> dict[str, str]:
    """Give each model's fingerprint by its id.

    An unchanged model whose disk does not answer keeps the one that it had in the `earlier` config.
    """
    found = _compute_in_time(fingerprint, config.models.values())
    if earlier:
        for model in config.models.values():
            before = earlier.models.get(model.id)
            if before and before.key == model.key:
                found.setdefault(model.id, earlier.fingerprints[model.id])
    return {model_id: found.get(model_id, _UNREAD) for model_id in config.models}


def old_fingerprints(config: Config, current: Mapping[str, str]) -> dict[str, str]:
    """Give the fingerprints of versions before 0.3.0 by id, where they differ from `current`."""
    models = [model for model in config.models.values() if current[model.id] != _UNREAD]
    found = _compute_in_time(old_fingerprint, models)
    return {model_id: old for model_id, old in found.items() if old != current[model_id]}


def _compute_in_time(
    compute: Callable[[ModelSpec], str], models: Iterable[ModelSpec]
) -> dict[str, str]:
    """Compute each model's fingerprint by its id, leaving out those whose disk does not answer."""
    by_key = {(compute.__name__, model.key): model for model in models}
    work = {key: partial(compute, model) for key, model in by_key.items()}
    results = disk.shared_each(work, disk.SPIN_UP_PATIENCE)
    return {by_key[key].id: result for key, result in results.items()}


def _existing(files: Iterable[Path]) -> list[Path]:
    """List the files that exist, each once, in their order."""
    return list(dict.fromkeys(filter(os.path.isfile, files)))


def _hash(model: ModelSpec, files: Iterable[Path]) -> str:
    """Hash a model's command, with the size and the time of its program and of each of `files`."""
    facts: list[object] = [model.argv, model.settings.env, model.settings.instances]
    program_name = model.argv[0] if model.argv else ""
    program = system.find_program(program_name) or ""
    for file in [program, *map(str, files)]:
        with suppress(OSError):
            status = os.stat(file)
            facts.append((status.st_size, status.st_mtime_ns))
    return hashlib.sha256(repr(facts).encode(errors="replace")).hexdigest()[:16]
