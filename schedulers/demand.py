"""How much a model will be wanted, going by how much it has been."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple


class _Horizon(NamedTuple):
    """A span of time over which requests fade, and its weight in the rate."""

    seconds: float
    weight: float
    least: float = 0.0
    """What a request counts for, however soon it follows the last."""


# Fitted to the first half of a production trace; docs/performance.md has the results.
_HORIZONS = (
    _Horizon(60, 1, least=0.25),
    _Horizon(600, 1.3),
    _Horizon(3 * 3600, 2),
    _Horizon(86400, 20),
    _Horizon(7 * 86400, 160),
)
_ONE_VISIT = 0.01
"""Requests within this share of a horizon count as one there. A burst says little of next week."""
_BURST_GAP = 0.05
"""A request that follows the last within this many seconds counts only on the shortest horizon."""
_SHORTEST = _HORIZONS[0]
_DAY_HORIZON = 3
"""The index of the horizon that spans a day."""
_VISITS_OF_A_REGULAR = 3.0
"""A model with fewer visits than this in a day may be a passer-by, and counts for less."""


@dataclass(slots=True)
class Demand:
    """One model's past requests, counted over several horizons from a minute to a week."""

    counts: list[float] = field(default_factory=lambda: [0.0] * len(_HORIZONS))
    """For each horizon, the requests that have not faded by `at`."""
    at: float = -math.inf

    def note(self, arrival: float) -> None:
        """Count a request, and let the earlier ones fade up to its arrival."""
        gap = arrival - self.at
        if gap < _BURST_GAP:  # Most of a busy model's requests end here.
            self.counts[0] += _SHORTEST.least
            return
        self.at = arrival
        counts = []
        for count, (seconds, _, least) in zip(self.counts, _HORIZONS, strict=False):
            faded = count * math.exp(-gap / seconds)
            share_of_a_visit = min(max(gap / (seconds * _ONE_VISIT), least), 1)
            counts.append(faded + share_of_a_visit)
        self.counts = counts

    def rate(self, now: float) -> float:
        """Estimate the model's visits a second, with the horizons weighed together."""
        gap = max(now - self.at, 0)
        total = 0.0
        for count, (seconds, weight, _) in zip(self.counts, _HORIZONS, strict=False):
            total += weight * count * math.exp(-gap / seconds) / seconds
        visits_squared = self.counts[_DAY_HORIZON] ** 2
        return total * visits_squared / (visits_squared + _VISITS_OF_A_REGULAR**2)
