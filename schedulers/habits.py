"""What can be learnt about a model from watching it: its swap cost and its clients' follow-ups."""

import math
from collections import deque
from dataclasses import dataclass, field

_GAPS_REMEMBERED = 16
_MARGIN = 1.25
_JITTER = 0.02
"""To catch a gap like a past one, a wait is `_MARGIN` times as long, plus these seconds."""


@dataclass
class Habits:
    """How long one model takes to swap in, stays busy, and is idle before a follow-up."""

    swap_cost: float | None = None
    """Seconds from the start of a swap until it was ready."""
    spell: float = 0.0
    """Seconds that it stays busy, once it is: one answer, or a run of overlapping ones."""
    busy_since: float = math.inf
    priority: int = 0
    """The priority of its latest request."""
    idle_since: float | None = None
    """When its present gap began, or None if it is in none."""
    gaps: deque[float] = field(default_factory=lambda: deque(maxlen=_GAPS_REMEMBERED))
    """The seconds from going idle to the next request, or infinity where that was no follow-up."""

    def saw_swap(self, seconds: float) -> None:
        """Update the swap cost with the time that one more swap took."""
        if self.swap_cost is None:
            self.swap_cost = seconds
        else:
            # A first load reads from disk or compiles, so a quicker one is believed at once.
            self.swap_cost = min(seconds, (self.swap_cost + seconds) / 2)

    def end_spell(self, at: float) -> None:
        """Take the busy spell that ends now into the moving average of their lengths."""
        seconds = at - self.busy_since
        self.busy_since = math.inf
        if self.spell:
            self.spell += (seconds - self.spell) / 4
        else:
            self.spell = seconds

    def end_gap(self, at: float = math.inf) -> None:
        """Record the idle gap that a request ends. Without `at`, no follow-up has come."""
        if self.idle_since is not None:
            self.gaps.append(at - self.idle_since)
            self.idle_since = None

    def patience(self, round_trip: float, waiters: int) -> float:
        """Find the wait for a follow-up that would have saved most time in past gaps, or else 0.

        A follow-up that is caught saves itself a round trip. All who wait pay for the gap, and
        for the busy spell that follows.
        """
        best_wait = 0.0
        best_gain = 0.0
        for gap in self.gaps:
            if gap < round_trip:
                wait = gap * _MARGIN + _JITTER
                caught = [other for other in self.gaps if other <= wait]
                # One miss more than was seen, so that a single lucky gap does not decide.
                missed = len(self.gaps) - len(caught) + 1
                delay = sum(caught) + len(caught) * self.spell + missed * wait
                gain = len(caught) * round_trip - sum(caught) - waiters * delay
                if gain > best_gain:
                    best_wait = wait
                    best_gain = gain
        return best_wait
