"""Which model is asked for next, once a given one has answered and all has gone quiet."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

_REMEMBERED = 16
_QUICK_REPEAT = 0.25
"""Requests for one model with pauses of fewer seconds than this are one run."""
_MARGIN = 1.25
_JITTER = 0.02
"""A pause is like a past one until it is `_MARGIN` times as long, plus these seconds."""
_LEAST_SEEN = 3
_LEAST_SHARE = 0.7
"""A favourite has come next at least `_LEAST_SEEN` times, and in this share of the cases."""


class Next(NamedTuple):
    """The model that was asked for next, and the seconds of quiet before that."""

    model: str
    pause: float


@dataclass
class Successions:
    """What has lately been asked for next, after one model's answers."""

    seen: deque[Next] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))

    def note(self, found: Next, *, is_a_repeat: bool) -> None:
        """Remember what came next. `is_a_repeat` says that it is the model that answered last.

        A run of quick requests for the same model counts once, or it would push all else out.
        """
        if self.seen and is_a_repeat:
            last = self.seen[-1]
            if last.model == found.model and max(last.pause, found.pause) < _QUICK_REPEAT:
                self.seen[-1] = max(last, found)
                return
        self.seen.append(found)

    def outlook(self, quiet: float) -> list[Next]:
        """List what has followed the pauses that lasted about `quiet` seconds or longer."""
        return [successor for successor in self.seen if _outlasted_at(successor) > quiet]

    def turning_points(self, quiet: float) -> Iterator[float]:
        """Give the lengths of a pause, beyond `quiet` seconds, at which its outlook changes."""
        return (end for end in sorted(map(_outlasted_at, self.seen)) if end > quiet)


def favourite(outlook: list[Next]) -> str | None:
    """Find the model that has usually come next, unless it missed two of the last three times."""
    if len(outlook) < _LEAST_SEEN:
        return None
    models = [successor.model for successor in outlook]
    model, count = Counter(models).most_common(1)[0]
    is_usual = count >= max(_LEAST_SEEN, _LEAST_SHARE * len(outlook))
    if is_usual and models[-3:].count(model) >= 2:
        return model
    return None


def _outlasted_at(successor: Next) -> float:
    """Tell from what length a pause is clearly longer than the one before this successor."""
    return successor.pause * _MARGIN + _JITTER
