"""`compat.llamaSwap`: each behaviour in which swapyard and llama-swap clash, side by side."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePath

from proxy.backends.commands.idling import ends_by_idling
from proxy.config.problems import Report
from proxy.config.schema import Settings
from proxy.config.tree import KeyPath


@dataclass(frozen=True)
class Conventions:
    """One program's choice in each behaviour in which the two clash."""

    owner: str
    """This is `owned_by` in the list of models, by which some clients tell what server this is."""
    has_own_events: bool
    """Whether `/api/events` is the dashboard's stream, rather than llama-swap's."""
    metadata_wins: bool
    """Whether a model's `metadata` overrides the keys that we put into `meta.llamaswap`."""
    min_start_timeout: float
    """A shorter `healthCheckTimeout` is raised to this."""
    shares_fixed_ports: bool
    """Whether a server that already answers on a model's fixed port is taken for its engine."""
    spares_children: bool
    """Whether the children of a command live on once `cmdStop` has ended it."""


SWAPYARD = Conventions(
    owner="swapyard",
    has_own_events=True,
    metadata_wins=True,
    min_start_timeout=0,
    shares_fixed_ports=False,
    spares_children=False,
)
LLAMA_SWAP = Conventions(
    owner="llama-swap",
    has_own_events=False,
    metadata_wins=False,
    min_start_timeout=15,
    shares_fixed_ports=True,
    spares_children=True,
)


def conventions_for(settings: Settings) -> Conventions:
    """Choose conventions by `compat.llamaSwap`, or else by the name that this program runs as."""
    as_llama_swap = settings.compat.llama_swap
    if as_llama_swap is None:
        program = PurePath("".join(sys.argv[:1]))
        as_llama_swap = program.stem.lower() == "llama-swap"
    return LLAMA_SWAP if as_llama_swap else SWAPYARD


def warn_if_it_seems_needed(settings: Settings, report: Report) -> None:
    """Suggest `compat.llamaSwap`, if it is unset and the config seems to rely on llama-swap."""
    if settings.compat.llama_swap is None and conventions_for(settings) is SWAPYARD:
        for path, sign in _signs_of_llama_swap(settings):
            report.warn(path, f"{sign}; to have that here, set compat: {{llamaSwap: true}}")


def _signs_of_llama_swap(settings: Settings) -> Iterator[tuple[KeyPath, str]]:
    """Yield each setting that llama-swap would treat differently, and what it would do."""
    if 0 < settings.health_check_timeout < LLAMA_SWAP.min_start_timeout:
        yield ["healthCheckTimeout"], f"llama-swap raises this to {LLAMA_SWAP.min_start_timeout}"
    for name, model in settings.models.items():
        if "vllm-wrapper" in model.cmd + model.cmd_stop:
            yield ["models", name, "cmd"], "llama-swap lets this wrapper's daemon outlive it"
        elif not model.is_external and "${PORT}" not in model.cmd and ends_by_idling(model.cmd):
            yield ["models", name, "cmd"], "llama-swap uses whatever already answers on its port"
