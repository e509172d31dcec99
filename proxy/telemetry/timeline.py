"""What each model was doing over the last hour."""

from collections import defaultdict, deque
from itertools import pairwise
from typing import NamedTuple

from proxy.core.clock import monotonic

KEPT_SECONDS = 3600
_MOST_MARKS = 4000
_UNSEEN_GAP = 0.25


class Span(NamedTuple):
    doing: str
    """loading, serving, idle, stopping or asleep."""
    start: float
    """In seconds from now, so it is negative."""
    end: float


class Timeline:
    def __init__(self) -> None:
        self._marks: defaultdict[str, deque[tuple[str, float]]] = defaultdict(
            lambda: deque(maxlen=_MOST_MARKS)
        )

    def mark(self, model: str, doing: str) -> None:
        """From now on. Empty: it is stopped."""
        marks, now = self._marks[model], monotonic()
        resumes = doing == "serving" and len(marks) > 1 and marks[-2][0] == "serving"
        if resumes and now - marks[-1][1] < _UNSEEN_GAP:
            marks.pop()
        else:
            marks.append((doing, now))

    def lanes(self, seconds: float) -> dict[str, list[Span]]:
        now, lanes = monotonic(), {}
        for model, marks in sorted(self._marks.items()):
            spans = [
                Span(doing, round(max(start - now, -seconds), 3), round(end - now, 3))
                for (doing, start), (_, end) in pairwise([*marks, ("", now)])
                if doing and end > now - seconds
            ]
            if spans:
                lanes[model] = spans
        return lanes


def share_lost(lanes: dict[str, list[Span]]) -> float:
    """Of the time that models spent loading or serving, the part spent loading."""
    spent: defaultdict[str, float] = defaultdict(float)
    for spans in lanes.values():
        for span in spans:
            spent[span.doing] += span.end - span.start
    return spent["loading"] / (spent["loading"] + spent["serving"] or 1)
