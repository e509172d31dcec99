"""Files that a config names and this machine lacks. Only warnings: it may be meant for another."""

import os
import shutil
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

from proxy.config.commands import option, runs_in_container
from proxy.config.problems import Report
from proxy.config.resolved import ModelSpec
from proxy.config.schema import Settings
from proxy.weights.gguf import read_header


def warn_of_missing_paths(
    settings: Settings, models: Mapping[str, ModelSpec], report: Report
) -> None:
    for model in models.values():
        if model.argv and not model.settings.ray:
            _check_command(model, report)
    if settings.cluster.ray and not find_spec("ray"):
        report.warn(["cluster", "ray"], "Ray is not installed; install swapyard's ray extra")
    folder = Path(os.path.expanduser(settings.store.path)).parent
    if not os.path.isdir(folder):
        report.warn(["store", "path"], f"the folder {folder} does not exist; serving creates it")


def _check_command(model: ModelSpec, report: Report) -> None:
    path = ["models", model.id, "cmd"]
    if not shutil.which(model.argv[0], path=model.env.get("PATH")):
        report.warn(path, f'"{model.argv[0]}" was not found; install it or give its full path')
    if runs_in_container(model.argv):
        return
    for file in filter(None, [model.weights, option(model.argv, "--mmproj")]):
        # Anything else may be the name of a model on a hub.
        is_path = file.startswith(("/", ".", "~")) or file.lower().endswith(".gguf")
        if is_path and not os.path.exists(file):
            hint = "no shell expands ~; write ${env.HOME}" if file[0] == "~" else "check the path"
            report.warn(path, f'the model file "{file}" does not exist; {hint}')
        elif file.lower().endswith(".gguf") and not read_header(Path(file)):
            report.warn(path, f'"{file}" is not a GGUF file; was its download complete?')
