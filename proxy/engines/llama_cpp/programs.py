"""Which of this machine's llama.cpp servers runs the found models. Every call blocks."""

import os
import re
from importlib.util import find_spec
from pathlib import Path

from proxy.backends import backend_for
from proxy.backends.gpus import Device
from proxy.backends.llama_cpp import EMBEDDED_PACKAGE, EMBEDDED_PROGRAM, INSTALLED_PROGRAMS, SERVER
from proxy.engines.llama_cpp.dry_runs import DryRunner
from proxy.machine.caches import llama_cpp_folder
from proxy.machine.files import script_of
from proxy.machine.system import system

NO_ENGINE = 'no llama.cpp server found: type "swapyard setup", or put llama-server on PATH'

_ABOUT_AS_LARGE = 0.85
"""Two backends may differ by so much on the size of one card."""
_PYTHON_NAMESAKE = re.compile(r"^from llama_\w+[\w.]* import", re.MULTILINE)
"""Meta's Python packages install a `llama` command too, which is no server."""


def server_in(folder: Path) -> str | None:
    """Find the server's program in the folder of a build."""
    return system.find_program(str(folder / SERVER))


def llama_command(dry_runner: DryRunner | None = None) -> list[str] | None:
    """Find how to call llama.cpp's server here.

    The build from `swapyard setup` gives way only to one on PATH that sees as good a GPU. The
    embedded engine comes last.
    """
    on_path = _users_own_command()
    if ours := server_in(llama_cpp_folder()):
        if on_path and _sees_as_good_a_gpu(on_path, ours, dry_runner):
            return on_path
        # Its bare name keeps a config that `init` writes free of this machine's paths.
        return [SERVER] if system.find_program(SERVER) == ours else [ours]
    if not on_path and find_spec(EMBEDDED_PACKAGE):
        return list(EMBEDDED_PROGRAM)
    return on_path


def _users_own_command() -> list[str] | None:
    """Find a llama.cpp on PATH, other than the build from `swapyard setup`."""
    for program in INSTALLED_PROGRAMS:
        found = system.find_program(program[0])
        if not found or os.path.dirname(found) == str(llama_cpp_folder()):
            continue
        if not _PYTHON_NAMESAKE.search(script_of(Path(found))):
            return list(program)
    return None


def _sees_as_good_a_gpu(command: list[str], ours: str, dry_runner: DryRunner | None) -> bool:
    """Whether a command's engine sees a GPU, and a card about as large as any that ours sees."""
    with DryRunner() as own_runner:
        list_devices = (dry_runner or own_runner).devices_of
        devices = list_devices(backend_for(command, {}))
        if not devices:
            return False
        our_devices = list_devices(backend_for([ours], {})) or []
    return _largest_card(devices) >= _largest_card(our_devices) * _ABOUT_AS_LARGE


def _largest_card(devices: list[Device]) -> int:
    return max((device.total for device in devices if not device.shares_ram), default=0)
