"""What a waiting model needs evicted.

A swapper may name other victims each time that it is asked, as demand shifts. If the gates followed
it, none would stay closed for long enough to drain a model. So the first choice is kept.
"""

from collections.abc import Collection
from dataclasses import dataclass

from schedulers.contract import BACKGROUND, HandlerReq
from swappers import Running, Swapper


@dataclass(frozen=True, slots=True)
class Claim:
    """A model with queued requests that cannot be served without a swap."""

    model: str
    evict: Collection[str]
    """Its victims, whose gates it closes."""
    head: HandlerReq
    since: float
    """When its oldest request arrived."""
    alternative: Collection[str] | None = None
    """Other victims, which the swapper would now prefer. They go instead if they can at once."""

    @property
    def is_background(self) -> bool:
        return self.head.priority <= BACKGROUND


def revised_victims(
    swapper: Swapper, model: str, victims: Collection[str], running: Running
) -> list[str]:
    """Bring a claim's victims up to date: add more only if needed, and drop any needless one."""
    kept = [victim for victim in victims if victim in running]
    kept += swapper.eviction_for(model, without(running, kept))
    for victim in reversed(kept.copy()):
        others = [other for other in kept if other != victim]
        if not swapper.eviction_for(model, without(running, others)):
            kept = others
    return kept


def without(running: Running, models: Collection[str]) -> Running:
    return {model: record for model, record in running.items() if model not in models}
