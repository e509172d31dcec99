"""How much a model will be wanted, going by how much it has been."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple


class _Horizon(NamedTuple):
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
_MOMENT = 0.05
_FIRST = _HORIZONS[0]
_OF_REGULARS, _A_REGULAR = 3, 3.0
"""A model with fewer visits than this on that horizon may be a passer-by, and counts for less."""


@dataclass(slots=True)
class Demand:
    counts: list[float] = field(default_factory=lambda: [0.0] * len(_HORIZONS))
    """For each horizon, the requests that have not faded by `at`."""
    at: float = -math.inf

    def note(self, arrival: float) -> None:
        if (gap := arrival - self.at) < _MOMENT:  # Most of a busy model's requests end here.
            self.counts[0] += _FIRST.least
            return
        self.at = arrival
        self.counts = [
            count * math.exp(-gap / seconds) + min(max(gap / (seconds * _ONE_VISIT), least), 1)
            for count, (seconds, _, least) in zip(self.counts, _HORIZONS, strict=False)
        ]

    def rate(self, now: float) -> float:
        """Visits a second, the horizons weighed together."""
        gap, total = max(now - self.at, 0), 0.0
        for count, (seconds, weight, _) in zip(self.counts, _HORIZONS, strict=False):
            total += weight * count * math.exp(-gap / seconds) / seconds
        return total * (visits := self.counts[_OF_REGULARS] ** 2) / (visits + _A_REGULAR**2)
