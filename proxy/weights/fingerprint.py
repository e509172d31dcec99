"""A short mark that changes when a model's command, program or weights do. Blocks."""

import hashlib
import os
import shutil
from contextlib import suppress

from proxy.config.resolved import ModelSpec
from proxy.weights.files import weight_files


def fingerprint(model: ModelSpec) -> str:
    adapters = [word for word in model.argv if word.lower().endswith(".gguf")]
    facts: list[object] = [model.argv, model.settings.env, model.settings.instances]
    program = shutil.which("".join(model.argv[:1])) or ""
    for file in [program, *map(str, weight_files(model)), *adapters]:
        with suppress(OSError):
            status = os.stat(file)
            facts.append((status.st_size, status.st_mtime_ns))
    return hashlib.sha256(repr(facts).encode(errors="replace")).hexdigest()[:16]
