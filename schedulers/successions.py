"""Which model is asked for next, once a given one has answered and all has gone quiet."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

_REMEMBERED = 16
_SAME_ERRAND = 0.25
_MARGIN, _JITTER = 1.25, 0.02
_LEAST_SEEN, _LEAST_SHARE = 3, 0.7


class Next(NamedTuple):
    model: str
    pause: float


@dataclass
class Successions:
    seen: deque[Next] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))

    def note(self, found: Next, *, is_a_repeat: bool) -> None:
        """A run of quick requests for the same model counts once, or it would push all else out."""
        last = self.seen[-1] if self.seen and is_a_repeat else None
        if last and last.model == found.model and max(last.pause, found.pause) < _SAME_ERRAND:
            self.seen[-1] = max(last, found)
        else:
            self.seen.append(found)

    def outlook(self, quiet: float) -> list[Next]:
        """What has followed a pause that was as long as this one is already."""
        return [found for found in self.seen if _end_of(found) > quiet]

    def turning_points(self, quiet: float) -> Iterator[float]:
        """The later moments of this pause at which the outlook changes."""
        return (end for end in sorted(map(_end_of, self.seen)) if end > quiet)


def favourite(outlook: list[Next]) -> str | None:
    """One that has usually come next. Two misses in three end that at once."""
    if len(outlook) < _LEAST_SEEN:
        return None
    ((model, count),) = Counter(found.model for found in outlook).most_common(1)
    lately = sum(found.model == model for found in outlook[-3:])
    is_usual = count >= max(_LEAST_SEEN, _LEAST_SHARE * len(outlook))
    return model if is_usual and lately >= 2 else None


def _end_of(found: Next) -> float:
    return found.pause * _MARGIN + _JITTER
