"""Programs and files that a config names, and that this machine lacks or has only in part."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from proxy.config.problems import Report
from proxy.config.resolved import ModelSpec
from proxy.config.schema import Settings
from proxy.machine.system import system
from proxy.models import safetensors
from proxy.models.files import files_at, named_paths
from proxy.models.index import index


class Fault(NamedTuple):
    message: str
    is_certain: bool
    """False where a script may yet fetch the file, or find it in another place."""


def why_it_cannot_start(model: ModelSpec) -> str | None:
    return next((model.redact(fault.message) for fault in _faults(model) if fault.is_certain), None)


def warn_of_missing_paths(
    settings: Settings, models: Mapping[str, ModelSpec], report: Report
) -> None:
    """Only warnings, as the config may be meant for another machine."""
    for model in (model for model in models.values() if not model.is_absent):
        for fault in _faults(model):
            report.warn(["models", model.id, "cmd"], fault.message)
    if settings.cluster.ray and not find_spec("ray"):
        report.warn(["cluster", "ray"], "Ray is not installed; install swapyard's ray extra")
    folder = Path(os.path.expanduser(settings.store.path)).parent
    if not os.path.isdir(folder):
        report.warn(["store", "path"], f"the folder {folder} does not exist; serving creates it")


def _faults(model: ModelSpec) -> Iterator[Fault]:
    if model.is_absent:
        yield Fault("the config refers to it, but no such model was found", True)
    if not model.argv or model.settings.ray or model.is_absent:
        return
    backend = model.backend
    yield from _faults_of_programs(model)
    if model.is_external:  # A hook's words may name files on another machine.
        return
    if backend.program and not model.command.is_elsewhere:
        for flag, name in backend.small_files.items():
            if "${" not in name and not os.path.exists(model.command.host_path(name) or name):
                yield Fault(f'the file "{name}" for {flag} does not exist; check the path', True)
    if backend.downloads_weights:
        return
    for path in named_paths(model):
        is_path = path.anchor or str(path).startswith((".", "~")) or path.suffix.lower() == ".gguf"
        if is_path or not backend.takes_hub_names or os.path.lexists(path):
            files = safetensors.shards_in(path) or files_at(path)
            yield from filter(None, (_fault_of(file, model) for file in files))


def _faults_of_programs(model: ModelSpec) -> Iterator[Fault]:
    """Behind a wrapper such as sudo, a bare name may be found where we would not look."""
    wrapped = model.command.words[0] if not model.command.is_elsewhere else ""
    for program in dict.fromkeys([model.argv[0], *[wrapped] * wrapped.startswith("/")]):
        is_found = system.find_program(program, path=model.env.get("PATH"))
        if not (is_found or "${" in program or (program != model.argv[0] and "sudo" in model.argv)):
            cause = "Permission denied" if os.path.exists(program) else "No such file or directory"
            yield Fault(f'cannot run "{program}": {cause}; install it or give its full path', True)


def _is_a_placeholder(file: Path) -> bool:
    """What git without LFS, or a download from the wrong address, leaves in a model's place."""
    with suppress(OSError), file.open("rb") as opened:
        return (
            opened.read(64).lstrip().lower().startswith((b"version https://", b"<!doc", b"<html"))
        )
    return False


def _fault_of(file: Path, model: ModelSpec) -> Fault | None:
    is_known = bool(model.backend.program)
    is_script = model.argv[0].lower().endswith(("sh", ".cmd", ".bat"))
    try:
        status = file.stat()
    except (FileNotFoundError, NotADirectoryError):
        if os.path.islink(file):
            return Fault(f'the model file "{file}" is a link to nothing ({file.readlink()})', True)
        for_a_tilde = f"no shell expands ~; write ${{env.{system.HOME_VARIABLE}}}"
        hint = for_a_tilde if str(file)[0] == "~" else "check the path"
        in_sight = file.is_absolute() and os.path.isdir(file.parent) and not is_script
        # A runtime may mount what we cannot see, as when its daemon is on another machine.
        is_certain = in_sight or (is_known and not model.command.container)
        return Fault(f'the model file "{file}" does not exist; {hint}', is_certain)
    except (OSError, ValueError):
        return None  # The engine may run as someone who can read it.
    least = _least_size(file) if file.is_file() else 0
    if least is None and file.suffix.lower() == ".gguf":
        return Fault(
            f'"{file}" is not a GGUF file; was its download complete?', _is_a_placeholder(file)
        )
    if least and status.st_size < least:
        sizes = f"it has {status.st_size:,} bytes and needs at least {least:,}"
        is_certain = is_known or (status.st_size > 0 and not is_script)
        return Fault(f'the model file "{file}" is cut short: {sizes}; fetch it again', is_certain)
    return None


def _least_size(file: Path) -> int | None:
    with suppress(OSError):
        if file.suffix == ".safetensors":
            return safetensors.least_size(file)
        return index().summary_of(file).least_size
    return 0
