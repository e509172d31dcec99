"""What every swapper is told, and what it answers."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

log = logging.getLogger("swapyard")


@dataclass(frozen=True, slots=True)
class Resident:
    """A model that holds memory, or is about to."""

    idle_for: float = 0.0
    """Seconds since its last use."""
    load_time: float | None = None
    """Seconds that bringing it back would take, once that has been measured."""
    memory: Mapping[str, float] = field(default_factory=dict)
    """What it holds, by device."""
    busy: bool = False
    """Whether it serves or loads for a live request. A job's lines make no model busy."""
    reserved_for: float = 0.0
    """Seconds for which a person is still expected back."""
    demand: float | None = None
    """How often it is expected to be wanted, as a rate. Only its ratio to the others' counts."""


Running = Mapping[str, Resident]


class Swapper(ABC):
    """The rule for which models may run together, and which of them give way."""

    @abstractmethod
    def eviction_for(self, target: str, running: Running) -> Collection[str]:
        """Name the models in `running` that must go before `target` may serve.

        This is asked speculatively and often, so it neither logs nor changes anything. `running`
        may hold `target` itself, which is never part of the answer.
        """

    def explain(self, target: str, running: Running) -> str:
        """Give the rule behind `eviction_for`, in words for the operator."""
        return f"decided by {type(self).__name__}"

    def sleepers_to_stop(self, target: str, running: Running, sleepers: Running) -> Collection[str]:
        """Name the sleeping models that must stop before `target` starts.

        They are not in `running`, but hold some memory.
        """
        return ()

    def on_swap_start(self, target: str, running: Running) -> None:
        """Log the decision. This is called once for each swap that really happens."""
        evicted = ", ".join(sorted(self.eviction_for(target, running))) or "nothing"
        log.info("swap to %s, evicting %s: %s", target, evicted, self.explain(target, running))
