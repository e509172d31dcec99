"""The files that a model's command names."""

import os
from pathlib import Path

from proxy.config import ModelSpec
from proxy.config.commands import option, runs_in_container
from proxy.weights.gguf import parts_of


def weight_files(model: ModelSpec) -> dict[Path, int]:
    """Its weights that lie on this machine, with their sizes."""
    if not model.weights or model.settings.ray or runs_in_container(model.argv):
        return {}
    first, projector = Path(model.weights), option(model.argv, "--mmproj")
    files = sorted(first.glob("*.safetensors")) if os.path.isdir(first) else parts_of(first)
    files += [Path(projector)] if projector else []
    return {file: file.stat().st_size for file in files if os.path.isfile(file)}
