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
    owner: str
    """`owned_by` in the list of models, by which some clients tell what server this is."""
    has_own_events: bool
    """Whether `/api/events` is the dashboard's stream, or llama-swap's."""
    metadata_wins: bool
    """Over a key of the same name that we put into `meta.llamaswap`."""
    least_start_timeout: float
    shares_fixed_ports: bool
    """Whatever answers there is taken for the engine."""
    spares_children: bool
    """Of a command that `cmdStop` has ended."""


OURS = Conventions(
    owner="swapyard",
    has_own_events=True,
    metadata_wins=True,
    least_start_timeout=0,
    shares_fixed_ports=False,
    spares_children=False,
)
LLAMA_SWAPS = Conventions(
    owner="llama-swap",
    has_own_events=False,
    metadata_wins=False,
    least_start_timeout=15,
    shares_fixed_ports=True,
    spares_children=True,
)


def conventions_for(settings: Settings) -> Conventions:
    """The config decides, or else the name under which this program was run."""
    chosen = settings.compat.llama_swap
    if chosen is None:
        chosen = PurePath("".join(sys.argv[:1])).stem.lower() == "llama-swap"
    return LLAMA_SWAPS if chosen else OURS


def warn_if_it_seems_needed(settings: Settings, report: Report) -> None:
    if settings.compat.llama_swap is None and conventions_for(settings) is OURS:
        for path, sign in _signs(settings):
            report.warn(path, f"{sign}; to have that here, set compat: {{llamaSwap: true}}")


def _signs(settings: Settings) -> Iterator[tuple[KeyPath, str]]:
    if 0 < settings.health_check_timeout < LLAMA_SWAPS.least_start_timeout:
        yield ["healthCheckTimeout"], f"llama-swap raises this to {LLAMA_SWAPS.least_start_timeout}"
    for name, model in settings.models.items():
        if "vllm-wrapper" in model.cmd + model.cmd_stop:
            yield ["models", name, "cmd"], "llama-swap lets this wrapper's daemon outlive it"
        elif not model.is_external and "${PORT}" not in model.cmd and ends_by_idling(model.cmd):
            yield ["models", name, "cmd"], "llama-swap uses whatever already answers on its port"
