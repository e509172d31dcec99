"""A short mark that changes when a model's command, program or weights do. Blocks.

Stored measurements and prompt caches go by it, so it must stay the same for the same model.
"""

import hashlib
import os
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath

from proxy.backends.commands.words import option, without
from proxy.config.resolved import Config, ModelSpec
from proxy.machine import disk
from proxy.machine.system import system
from proxy.models.files import files_at

_CONTEXT_IN_A_MARK = 8192


def fingerprint(model: ModelSpec) -> str:
    adapters = [word for word in model.argv if word.lower().endswith(".gguf")]
    facts: list[object] = [model.argv, model.settings.env, model.settings.instances]
    program = system.find_program("".join(model.argv[:1])) or ""
    for file in [program, *_weights(model), *adapters]:
        with suppress(OSError):
            status = os.stat(file)
            facts.append((status.st_size, status.st_mtime_ns))
    return hashlib.sha256(repr(facts).encode(errors="replace")).hexdigest()[:16]


def fingerprints(config: Config, earlier: Config | None) -> dict[str, str]:
    """By id. A model whose disk does not answer keeps the mark that it had in `earlier`."""
    models = config.models.values()
    work = {("fingerprint", model.key): partial(fingerprint, model) for model in models}
    marks = disk.each(work, disk.TO_SPIN_UP)
    if earlier:
        for model in earlier.models.values():
            marks.setdefault(("fingerprint", model.key), earlier.fingerprints[model.id])
    return {model.id: marks.get(("fingerprint", model.key), "unread") for model in models}


def cache_identity(model: ModelSpec) -> tuple[str, str]:
    """The name and the mark that its saved conversations go by.

    A found model's stay valid whatever it is called and however large its context has grown.
    """
    if not model.found:
        return model.id, fingerprint(model)
    argv = without(model.argv, "--alias")
    at = len(argv) - argv[::-1].index("--ctx-size")
    argv[at] = str(min(int(argv[at]), _CONTEXT_IN_A_MARK))
    return model.found.cache_name, fingerprint(replace(model, argv=tuple(argv)))


def _weights(model: ModelSpec) -> list[str]:
    """Fewer than `weight_files` finds, as more would change the marks that users have stored."""
    argv, short = model.argv, option(model.argv, "-m") or ""
    served = argv[argv.index("serve") + 1 :][:1] if "serve" in argv else ()
    first = option(argv, "--model") or short * short.lower().endswith(".gguf") or "".join(served)
    unseen = any(PurePath(word).name in ("docker", "podman", "nerdctl", "ssh") for word in argv[:3])
    if not first or first.startswith("-") or unseen or model.settings.ray:
        return []
    files = [*map(str, files_at(Path(first))), option(argv, "--mmproj") or ""]
    return list(dict.fromkeys(filter(os.path.isfile, files)))
