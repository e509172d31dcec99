"""What can be learnt about a model from watching it: its swap cost and its clients' follow-ups."""

import math
from collections import deque
from dataclasses import dataclass, field

_GAPS_REMEMBERED = 16
_MARGIN, _JITTER = 1.25, 0.02


@dataclass
class Habits:
    swap_cost: float | None = None
    """Seconds from the start of a swap until it was ready."""
    spell: float = 0.0
    """Seconds that it stays busy, once it is: one answer, or a run of overlapping ones."""
    busy_since: float = math.inf
    priority: int = 0
    """Of its latest request."""
    idle_since: float | None = None
    """Set while the end of a gap is awaited."""
    gaps: deque[float] = field(default_factory=lambda: deque(maxlen=_GAPS_REMEMBERED))
    """From going idle to the next request. Infinite where that was no follow-up."""

    def saw_swap(self, seconds: float) -> None:
        # A first load reads from disk or compiles, so a quicker one is believed at once.
        known = self.swap_cost
        self.swap_cost = seconds if known is None else min(seconds, (known + seconds) / 2)

    def end_spell(self, at: float) -> None:
        seconds, self.busy_since = at - self.busy_since, math.inf
        self.spell += (seconds - self.spell) / 4 if self.spell else seconds

    def end_gap(self, at: float = math.inf) -> None:
        if self.idle_since is not None:
            self.gaps.append(at - self.idle_since)
            self.idle_since = None

    def patience(self, round_trip: float, waiters: int) -> float:
        """The wait for a follow-up that would have saved most time in past gaps; 0 if none would.

        A follow-up that is caught saves itself a round trip. All who wait pay for the gap, and
        for the busy spell that follows.
        """
        best_wait = best_gain = 0.0
        for gap in self.gaps:
            if gap < round_trip:
                wait = gap * _MARGIN + _JITTER
                caught = [other for other in self.gaps if other <= wait]
                # One miss more than was seen, so that a single lucky gap does not decide.
                missed = len(self.gaps) - len(caught) + 1
                delay = sum(caught) + len(caught) * self.spell + missed * wait
                gain = len(caught) * round_trip - sum(caught) - waiters * delay
                if gain > best_gain:
                    best_wait, best_gain = wait, gain
        return best_wait
