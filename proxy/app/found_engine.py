"""The engine that runs found models, and the room that it has on this machine. It blocks."""

from functools import cache
from pathlib import Path

from proxy.backends import Backend, backend_for
from proxy.backends.commands.words import split
from proxy.backends.llama_cpp import ADDRESS, SERVER
from proxy.config.schema import Settings
from proxy.config.writing import quoted
from proxy.engines.llama_cpp.dry_runs import DryRunner
from proxy.engines.llama_cpp.programs import llama_command
from proxy.memory.capacity import capacity_for
from proxy.models.hub.search import Offer, search
from proxy.models.stores.entries import Engine


def engine_for_found_models(settings: Settings, dry_runner: DryRunner) -> Engine:
    """Describe the config's `discover.cmd`, or else this machine's llama.cpp.

    With no engine at all it names llama-server, so that a request says that this is missing.
    """
    program = settings.discover.cmd.strip() or quoted(*llama_command(dry_runner) or [SERVER])
    backend = _backend_of(program)
    devices = dry_runner.devices_of(backend)

    @cache
    def can_draft(file: Path) -> bool:
        if devices is None:  # Only an engine that has listed its devices is safe to try.
            return False
        with DryRunner() as own_runner:
            return own_runner.can_draft(backend.command, file)

    if not backend.uses_gpu:
        capacity = capacity_for([], {})
    else:
        capacity = capacity_for(devices, settings.routing.router.settings.budget.devices)
    return Engine(f"{program} {ADDRESS}", capacity, can_draft)


def search_the_hub(settings: Settings, query: str, limit: int = 10) -> list[Offer]:
    """Find models on the hub that suit the room which they would have. Raises `DownloadError`."""
    with DryRunner() as dry_runner:
        capacity = engine_for_found_models(settings, dry_runner).capacity
    return search(query, capacity, limit)


def _backend_of(program: str) -> Backend:
    """Read the beginning of a `cmd`. A fault in it is reported later, for each model."""
    try:
        return backend_for(split(program) or [SERVER], {})
    except ValueError:
        return backend_for([program], {})
