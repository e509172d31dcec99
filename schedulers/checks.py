"""Whether a stopped model can start: its files are there, and its size is known.

A model is checked once for all who wait for it, and nothing is evicted for it meanwhile. The check
itself is I/O, so the scheduler only starts it, and hears the result in `on_checked`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

BRIEF = 0.25
"""For so many seconds, a model that is being checked keeps its turn. Then others may pass it."""


@dataclass
class Checks:
    """The checks that are under way, and those that have been passed."""

    start: Callable[[str], None] | None = None
    """This begins a model's check, and returns at once. Without it, no model is checked."""
    under_way: dict[str, float] = field(default_factory=dict)
    """When each of these checks began."""
    passed: set[str] = field(default_factory=set)
    """The models that have passed. That holds until the load begins, or nobody waits any more."""

    def require(self, model: str, now: float) -> bool:
        """Whether `model` may load. If that is not known yet, its check begins."""
        if self.start is None or model in self.passed:
            return True
        if model not in self.under_way:
            self.under_way[model] = now
            self.start(model)
        return False

    def is_brief(self, model: str, now: float) -> bool:
        """Whether `model` is being checked, and that has not taken long so far."""
        return model in self.under_way and now < self.under_way[model] + BRIEF
