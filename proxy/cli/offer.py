"""Offering `swapyard setup` to someone at a terminal whose models would need it."""

import sys
from contextlib import suppress

import click

from proxy.backends.llama_cpp import SERVER
from proxy.cli.terminal import show_error
from proxy.config import Config
from proxy.engines.llama_cpp.programs import llama_command, server_in
from proxy.machine.caches import llama_cpp_folder, make_private_folder, state_folder
from proxy.machine.system import system
from proxy.memory.budget import SizedBudget


def offer_setup(config: Config) -> bool:
    """Offer to fetch llama.cpp if there is none, or none that sees the GPU. Say if that was done.

    Once the user has made do with an engine that is there, the question does not come again.
    """
    if not (sys.stdin.isatty() and sys.stdout.isatty()) or server_in(llama_cpp_folder()):
        return False
    declined = state_folder() / "setup-declined"
    idle_gpu = _idle_gpu(config)
    if _lacks_an_engine(config):
        question = "There is no llama.cpp here to run your models."
    elif idle_gpu and not declined.exists():
        question = f"Your llama.cpp cannot use {idle_gpu}, so models would run on the CPU."
    else:
        return False
    if click.confirm(f'{question} Run "swapyard setup" now?', default=True):
        from proxy.cli.setup import run_setup  # It is slow to import.

        try:
            run_setup()
        except click.ClickException as error:
            show_error(error)
            return False
        return True
    with suppress(OSError):
        make_private_folder(declined.parent)
        declined.touch()
    return False


def _lacks_an_engine(config: Config) -> bool:
    """Whether a model is to run on a llama.cpp that the build from `swapyard setup` would be."""
    if _has_our_choice_of_engine(config) and not llama_command():
        return True
    is_called = any(model.command.words[:1] == (SERVER,) for model in config.models.values())
    return is_called and not system.find_program(SERVER)


def _idle_gpu(config: Config) -> str | None:
    """Name the GPU that the found models' engine cannot use."""
    budget = config.outlook or config.swapper_plan
    if _has_our_choice_of_engine(config) and isinstance(budget, SizedBudget):
        return budget.machine.idle_gpu.name if budget.machine.idle_gpu else None
    return None


def _has_our_choice_of_engine(config: Config) -> bool:
    discover = config.settings.discover
    return discover.is_on and not discover.cmd
