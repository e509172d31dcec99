"""`swapyard doctor`: what a bug report needs, and each problem with its cure.

It prints no command line and no variable, since those may hold keys.
"""

import platform
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version
from os.path import expanduser, isdir
from typing import Any

import click

from proxy.app.loading import load_for_a_plan, load_text
from proxy.backends import Backend, backend_for
from proxy.backends.llama_cpp import EMBEDDED_PROGRAM
from proxy.cli.client import Client, is_a_swapyard
from proxy.cli.loaded import loaded_models
from proxy.cli.options import config_options, flag, parse_address, source_of
from proxy.cli.plan import planner_for
from proxy.cli.terminal import say
from proxy.config import Config, ConfigError, ConfigSource
from proxy.config.schema import OLLAMAS_ADDRESS
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness
from proxy.engines.llama_cpp.programs import NO_ENGINE, llama_command
from proxy.engines.llama_cpp.setup.builds import Builds
from proxy.machine.hardware import memory, nvidia
from proxy.machine.hardware.gpus import best_gpu, read_gpus
from proxy.machine.system import system
from proxy.memory.gpu_use import advice_for_an_idle_gpu, idle_gpu_advice, where_models_run
from proxy.memory.machine import gpu_missing_from
from proxy.memory.overview import fits, has_a_figure, place_the_pinned
from proxy.memory.sizer import refine_estimates
from swappers.budget import amount_text

_ANOTHER_PROGRAM = "in use by another program"


@click.command()
@config_options
@flag("listen", default="8080", help="Where the server is to listen.")
def doctor(listen: str, **source_options: Any) -> None:
    """Show the devices, engine, stores and ports, and each problem with its cure."""
    source = source_of(**source_options)
    host, port = parse_address(listen)
    with DryRunner(Freshness.NEW_DEVICES) as dry_runner:
        examination = _Examination(source, dry_runner)
        sections = {
            "Versions": list(_versions()),
            "Devices": list(_devices()),
            "Engine": list(examination.engines()),
            "Models": list(examination.models(listen)),
            "Ports": list(examination.ports(host or "127.0.0.1", port)),
            "Problems": list(dict.fromkeys(examination.problems)) or ["none"],
        }
    for heading, lines in sections.items():
        say(heading)
        for line in lines:
            say(f"  {examination.without_secrets(line)}")


def _versions() -> Iterator[str]:
    yield f"swapyard {version('swapyard')}, Python {platform.python_version()}"
    yield platform.platform()


def _devices() -> Iterator[str]:
    """Describe RAM and each GPU, as the system and the vendors' tools see them."""
    ram = memory.ram()
    yield f"RAM: {amount_text(ram.total)}, of which {amount_text(ram.used)} is in use"
    gpus = read_gpus()
    if (best := best_gpu()) and not any(gpu.name == best.name for gpu in gpus):
        gpus.append(best)
    for gpu in gpus:
        size = amount_text(gpu.total) if gpu.total else "size unknown"
        kind = "integrated" if gpu.is_shared else "a card"
        if gpu.borrowable:
            kind = f"integrated, which may borrow {amount_text(gpu.borrowable)} more of RAM"
        yield f"{gpu.name}: {size}, {kind}"
    if not gpus:
        yield "no GPU is known to a vendor's tool or to Vulkan"
    if driver := nvidia.driver_version():
        yield f"NVIDIA's driver: {driver}"


class _Examination:
    """Describes a config on this machine, and collects the problems that it meets on the way."""

    def __init__(self, source: ConfigSource, dry_runner: DryRunner) -> None:
        self.problems: list[str] = []
        self._source = source
        self._dry_runner = dry_runner
        self._config: Config | None = None
        try:
            checked = load_text(source.read(), with_advice=True, freshness=Freshness.NEW_DEVICES)
            self.problems += map(str, checked.warnings)
            self._config = load_for_a_plan(source, dry_runner)
        except ConfigError as error:
            # An error may quote what was typed, and a config that is broken tells of no keys.
            places = dict.fromkeys(problem.place for problem in error.problems if problem.is_error)
            self.problems += [
                f'{place}: an error; "swapyard check" explains it' for place in places
            ]

    def engines(self) -> Iterator[str]:
        """Describe each llama.cpp that the models would run on, with the devices that it lists."""
        builds = Builds()
        if builds.name:
            yield f'installed by "swapyard setup": {builds.name}'
        for refusal in builds.refusals:
            yield f"the last setup said: {refusal}"
        backends = self._backends()
        for program, backend in backends.items():
            devices = self._dry_runner.devices_of(backend)
            if devices is None:
                yield f"{program}: it lists no devices, or was not asked"
                continue
            yield f"{program}: {'it sees these' if devices else 'it sees no GPU'}"
            for device in devices:
                sizes = f"{amount_text(device.total)}, {amount_text(device.free)} free"
                yield f"  {device.name}: {device.description} ({sizes})"
            has_no_models = not (self._config and self._config.models)
            if has_no_models and (gpu := gpu_missing_from(devices)):
                self.problems.append(advice_for_an_idle_gpu(gpu))
        if not backends:
            yield "no llama.cpp was found"
            if not (self._config and self._config.models):
                self.problems.append(NO_ENGINE)

    def _backends(self) -> dict[str, Backend]:
        """Find the models' engines that are installed here, or else the one for found models."""
        backends = [model.backend for model in self._config.models.values()] if self._config else []
        backends = [each for each in backends if each.program and not each.command.is_elsewhere]
        if not backends and (command := llama_command(self._dry_runner)):
            backends = [backend_for(command, {})]
        by_program = {}
        for backend in backends:
            if backend.program == EMBEDDED_PROGRAM:
                by_program["the embedded llama.cpp"] = backend
            elif path := system.find_program(backend.program[0]):
                by_program[path] = backend
        return by_program

    def models(self, listen: str) -> Iterator[str]:
        """Describe the config, the stores that it searches, and where its models would run."""
        config = self._config
        yield f"from: {self._source}"
        if not config:
            return
        counts = Counter(model.folder for model in config.findings.provenance.values())
        for folder in config.findings.folders:
            yield f"{folder}: {f'{counts[folder]} found' if isdir(folder) else 'not there'}"
        if config.findings.skipped:
            yield f'{len(config.findings.skipped)} skipped; "swapyard ls" says why'
        planner = planner_for(config, listen)
        refine_estimates(planner)
        pinned = place_the_pinned(planner)
        yield from where_models_run(planner)
        for model, state in (loaded_models(config, listen) or {}).items():
            yield f"loaded now: {model} ({state.get('runs_on') or 'place unknown'})"
            if state.get("warning"):
                self.problems.append(f"{model} {state['warning']}")
        for model in config.models:
            if has_a_figure(planner, model) and not fits(planner, model, pinned):
                cure = "take a smaller quantisation or context, or close other programs"
                self.problems.append(f"{model} is too large for this machine's memory; {cure}")
        if advice := idle_gpu_advice(planner):
            self.problems.append(advice)
        if not config.models and not config.peer_models:
            self.problems.append('there is no model; "swapyard pull ORG/REPO" fetches one')

    def ports(self, host: str, port: int) -> Iterator[str]:
        """Say who has swapyard's port, and Ollama's."""
        holder = _holder_of(host, port)
        yield f"{host}:{port}: {holder}"
        if holder == _ANOTHER_PROGRAM:
            self.problems.append(f"another program has port {port}; choose another with --listen")
        ollama_host, ollama_port = parse_address(OLLAMAS_ADDRESS)
        yield f"{OLLAMAS_ADDRESS} (for --ollama): {_holder_of(ollama_host or '', ollama_port)}"

    def without_secrets(self, line: str) -> str:
        """Hide the user's home folder, and any key that a warning has quoted."""
        if self._config:
            keys = [key.key for key in self._config.settings.api_keys]
            keys += [model.backend.api_key or "" for model in self._config.models.values()]
            for key in filter(None, set(keys)):
                line = line.replace(key, "***")
        home = expanduser("~")
        return line.replace(home, "~") if len(home) > 1 else line


def _holder_of(host: str, port: int) -> str:
    with suppress(OSError), socket.create_connection((host, port), timeout=2):
        is_ours = is_a_swapyard(Client.at(host, port))
        return "swapyard is listening" if is_ours else _ANOTHER_PROGRAM
    return "free"
