"""Programs and files that a config names, and that this machine lacks or has only in part."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from proxy.backends.llama_cpp import SERVER
from proxy.config.problems import Report
from proxy.config.resolved import ModelSpec
from proxy.config.schema import Settings
from proxy.machine.system import system
from proxy.models import safetensors
from proxy.models.files import files_at, paths_by_name
from proxy.models.index import index, summary_if_any

_SCRIPT_ENDINGS = ("sh", ".cmd", ".bat")
_PLACEHOLDER_BEGINNINGS = (b"version https://", b"<!doc", b"<html")


class Fault(NamedTuple):
    """Something that may keep a model from starting."""

    message: str
    is_certain: bool
    """This is false where a script may yet fetch the file, or find it in another place."""


def why_it_cannot_start(model: ModelSpec) -> str | None:
    """Describe the first fault that is certain to keep a model from starting, if it has one."""
    for fault in _faults(model):
        if fault.is_certain:
            return model.redact(fault.message)
    return None


def warn_of_missing_paths(
    settings: Settings, models: Mapping[str, ModelSpec], report: Report
) -> None:
    """Report each program, file, folder and package that the config needs and cannot have here.

    These are only warnings, as the config may be meant for another machine.
    """
    for model in models.values():
        if model.is_absent:
            continue
        for fault in _faults(model):
            report.warn(["models", model.id, "cmd"], fault.message)
    if settings.cluster.ray and not find_spec("ray"):
        report.warn(["cluster", "ray"], "Ray is not installed; install swapyard's ray extra")
    folder = Path(os.path.expanduser(settings.store.path)).parent
    if not os.path.isdir(folder):
        report.warn(["store", "path"], f"the folder {folder} does not exist; serving creates it")


def _faults(model: ModelSpec) -> Iterator[Fault]:
    """Check a model's programs, then its small files, and then its weights."""
    if model.is_absent:
        yield Fault("the config refers to it, but no such model was found", is_certain=True)
        return
    if not model.argv or model.settings.ray:
        return
    backend = model.backend
    yield from _faults_of_programs(model)
    if model.is_external:  # Its server runs by itself, maybe on another machine.
        return
    if _runs_a_known_engine(model) and not model.command.is_elsewhere:
        yield from _faults_of_small_files(model)
    if not backend.downloads_weights:
        yield from _faults_of_weights(model)


def _faults_of_programs(model: ModelSpec) -> Iterator[Fault]:
    """Look for the program that begins the command, and for the one that it wraps, if any.

    Behind a wrapper such as sudo, a bare name may be found where we would not look.
    So a wrapped program is looked for only if the command gives its full path.
    """
    outermost = model.argv[0]
    programs = [outermost]
    if not model.command.is_elsewhere and not model.command.is_in_script:
        wrapped = model.command.words[0]
        if wrapped.startswith("/") and wrapped != outermost:
            programs.append(wrapped)
    for program in programs:
        is_found = system.find_program(program, path=model.env.get("PATH"))
        is_behind_sudo = program != outermost and "sudo" in model.argv
        if is_found or "${" in program or is_behind_sudo:
            continue
        cause = "No such file or directory"
        if os.path.exists(program):
            cause = "Permission denied"
        message = f'cannot run "{program}": {cause}; install it or give its full path'
        if program == SERVER:
            message += ', or type "swapyard setup"'
        yield Fault(message, is_certain=True)


def _faults_of_small_files(model: ModelSpec) -> Iterator[Fault]:
    """Look for the files other than weights that the engine needs, such as a chat template."""
    for flag, name in model.backend.small_files.items():
        if "${" not in name and not os.path.exists(model.command.host_path(name) or name):
            message = f'the file "{name}" for {flag} does not exist; check the path'
            yield Fault(message, is_certain=True)


def _faults_of_weights(model: ModelSpec) -> Iterator[Fault]:
    """Check each file of a model's weights, unless their name may be that of a model on a hub."""
    for name, path in paths_by_name(model.backend).items():
        may_be_on_a_hub = model.backend.takes_hub_names and not _looks_like_a_path(Path(name))
        if may_be_on_a_hub and not os.path.lexists(path):
            continue
        for file in safetensors.shards_in(path) or files_at(path):
            if fault := _fault_of_weight_file(file, model):
                yield fault


def _looks_like_a_path(path: Path) -> bool:
    """Whether it is written as only a path can be, and not as a hub's org/model is."""
    return bool(path.anchor) or str(path).startswith((".", "~")) or path.suffix.lower() == ".gguf"


def _fault_of_weight_file(file: Path, model: ModelSpec) -> Fault | None:
    """Check that a file exists, is of its format, and is as long as its header says."""
    try:
        size = file.stat().st_size
    except (FileNotFoundError, NotADirectoryError):
        return _fault_of_missing_file(file, model)
    except (OSError, ValueError):
        return None  # The engine may run as someone who can read it.
    if not file.is_file():
        return None
    least_size = _least_size(file)
    if least_size is None and file.suffix.lower() == ".gguf":
        message = f'"{file}" is not a GGUF file; was its download complete?'
        if fault := summary_if_any(file).fault:
            message = f'"{file}" cannot be read: {fault}'
        return Fault(message, is_certain=_is_a_placeholder(file))
    if least_size and size < least_size:
        sizes = f"it has {size:,} bytes and needs at least {least_size:,}"
        is_certain = _runs_a_known_engine(model) or (size > 0 and not _runs_a_script(model))
        return Fault(f'the model file "{file}" is cut short: {sizes}; fetch it again', is_certain)
    return None


def _fault_of_missing_file(file: Path, model: ModelSpec) -> Fault:
    """Describe a weight file that is not there, and judge whether the engine will miss it too."""
    if os.path.islink(file):
        message = f'the model file "{file}" is a link to nothing ({file.readlink()})'
        return Fault(message, is_certain=True)
    hint = "check the path"
    if str(file).startswith("~"):
        hint = f"no shell expands ~; write ${{env.{system.HOME_VARIABLE}}}"
    message = f'the model file "{file}" does not exist; {hint}'
    if file.is_absolute() and os.path.isdir(file.parent) and not _runs_a_script(model):
        return Fault(message, is_certain=True)
    # A container runtime may mount what we cannot see, as when its daemon is on another machine.
    return Fault(message, is_certain=_runs_a_known_engine(model) and not model.command.container)


def _runs_a_known_engine(model: ModelSpec) -> bool:
    return model.backend.is_called_directly


def _runs_a_script(model: ModelSpec) -> bool:
    return model.command.is_in_script or model.argv[0].lower().endswith(_SCRIPT_ENDINGS)


def _is_a_placeholder(file: Path) -> bool:
    """Whether it is what git without LFS, or a download from the wrong address, leaves behind."""
    with suppress(OSError), file.open("rb") as opened:
        beginning = opened.read(64).lstrip().lower()
        return beginning.startswith(_PLACEHOLDER_BEGINNINGS)
    return False


def _least_size(file: Path) -> int | None:
    """Tell from its header how long a file must at least be.

    Gives None if the header makes no sense, and 0 if the file cannot be read.
    """
    with suppress(OSError):
        if file.suffix == ".safetensors":
            return safetensors.least_size(file)
        return index().summary_of(file).least_size
    return 0
