"""The calls that put an engine to sleep and wake it, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Call:
    """One HTTP call to an engine. It has failed unless its status is 2xx."""

    method: str
    path: str
    body: object = None
    expects: Mapping[str, object] = field(default_factory=dict)
    """Fields that its JSON answer must have."""
    otherwise: str = ""
    """What is wrong if the answer lacks them."""
    api_key: str | None = field(default=None, repr=False)
    """The key that it must carry, if that is not the engine's usual one."""


@dataclass(frozen=True)
class SleepPlan:
    """How one model's engine gives up its GPU memory, and takes it back."""

    sleep: Sequence[Call]
    wake: Sequence[Call]
    moves_weights_to_ram: bool = False
    env: Mapping[str, str] = field(default_factory=dict)
    """Variables that the engine must be started with."""
    warning: str = ""
    """What its command lacks for the sleep to work."""
