"""A short mark that changes when a model's command, program or weights do. Every call blocks.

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
from proxy.backends.registry import backends_in_script
from proxy.config.resolved import Config, ModelSpec
from proxy.machine import disk
from proxy.machine.system import system
from proxy.models.files import files_at, paths_of

_UNREAD = "unread"


def fingerprint(model: ModelSpec) -> str:
    return _mark(model, marked_files(model))


def old_fingerprint(model: ModelSpec) -> str:
    """Compute the mark of versions before 0.3.0, so that what they stored can be taken over."""
    weights: list[Path] = []
    if not model.settings.ray and (names := weights_before_0_3(model.argv)):
        first, *companions = map(Path, names)
        weights = _existing([*files_at(first), *companions])
    mentioned = [Path(word) for word in model.argv if word.lower().endswith(".gguf")]
    return _mark(model, [*weights, *mentioned])


def marked_files(model: ModelSpec) -> list[Path]:
    """List its weights, and then every GGUF file that its command mentions, such as an adapter."""
    if model.settings.ray:
        return []
    backends = [model.backend, *backends_in_script(model.argv, model.settings.variables)]
    weights = [
        file for backend in backends for path in paths_of(backend) for file in files_at(path)
    ]
    mentioned = [
        Path(backend.command.host_path(word) or word)
        for backend in backends
        for word in backend.command.words
        if word.lower().endswith(".gguf")
    ]
    return [*_existing(weights), *mentioned]


def fingerprints(config: Config, earlier: Config | None) -> dict[str, str]:
    """Give each model's mark by its id. One whose disk does not answer keeps its `earlier` mark."""
    marks = _marks_in_time(fingerprint, config.models.values())
    for model in config.models.values():
        before = earlier.models.get(model.id) if earlier else None
        if earlier and before and before.key == model.key:
            marks.setdefault(model.id, earlier.fingerprints[model.id])
    return {model_id: marks.get(model_id, _UNREAD) for model_id in config.models}


def old_fingerprints(config: Config, current: Mapping[str, str]) -> dict[str, str]:
    """Give the marks of versions before 0.3.0 by id, where they differ from the `current` ones."""
    models = [model for model in config.models.values() if current[model.id] != _UNREAD]
    marks = _marks_in_time(old_fingerprint, models)
    return {model_id: mark for model_id, mark in marks.items() if mark != current[model_id]}


def _marks_in_time(mark: Callable[[ModelSpec], str], models: Iterable[ModelSpec]) -> dict[str, str]:
    """Compute a mark for each model by its id, leaving out those whose disk does not answer."""
    by_key = {(mark.__name__, model.key): model for model in models}
    work = {key: partial(mark, model) for key, model in by_key.items()}
    return {by_key[key].id: found for key, found in disk.each(work, disk.TO_SPIN_UP).items()}


def _existing(files: Iterable[Path]) -> list[Path]:
    return list(dict.fromkeys(filter(os.path.isfile, files)))


def _mark(model: ModelSpec, files: Iterable[Path]) -> str:
    """Hash a model's command, with the size and the time of its program and of each of `files`."""
    facts: list[object] = [model.argv, model.settings.env, model.settings.instances]
    program = system.find_program("".join(model.argv[:1])) or ""
    for file in [program, *map(str, files)]:
        with suppress(OSError):
            status = os.stat(file)
            facts.append((status.st_size, status.st_mtime_ns))
    return hashlib.sha256(repr(facts).encode(errors="replace")).hexdigest()[:16]
