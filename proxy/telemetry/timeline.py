"""What each model was doing over the last hour."""

from collections import defaultdict, deque
from itertools import pairwise
from typing import NamedTuple

from proxy.core.clock import monotonic

KEPT_SECONDS = 3600
_MOST_MARKS = 4000
_SHORTEST_PAUSE = 0.25
"""A pause in serving of fewer seconds than this is not shown."""


class Span(NamedTuple):
    """A stretch of time in which a model did one thing."""

    doing: str
    """This is loading, serving, idle, stopping or asleep, or else a phase of a swap."""
    start: float
    """Like `end`, this is in seconds from now, so it is negative."""
    end: float


class Timeline:
    """Records when each model began to do something else, and turns that into spans."""

    def __init__(self) -> None:
        self._marks: defaultdict[str, deque[tuple[str, float]]] = defaultdict(
            lambda: deque(maxlen=_MOST_MARKS)
        )
        """Each of a model's marks has what it began to do, and when."""
        self._phases: defaultdict[str, deque[Span]] = defaultdict(lambda: deque(maxlen=_MOST_MARKS))
        """These are the phases of the swaps to each model, with the clock's own times."""
        self._first_load_began: dict[str, float] = {}

    def mark(self, model: str, doing: str) -> None:
        """Record what a model is doing from now on. An empty `doing` means that it is stopped."""
        marks = self._marks[model]
        now = monotonic()
        if doing == "loading":
            self._first_load_began.setdefault(model, now)
        if doing == "serving" and len(marks) > 1:
            before_pause, _ = marks[-2]
            _, pause_began = marks[-1]
            if before_pause == "serving" and now - pause_began < _SHORTEST_PAUSE:
                marks.pop()
                return
        marks.append((doing, now))

    def add_phase(self, model: str, phase: str, began: float, ended: float) -> None:
        self._phases[model].append(Span(phase, began, ended))

    def phases(self, model: str, seconds: float) -> list[Span]:
        """Give the phases of the swaps to a model in the last `seconds`."""
        now = monotonic()
        return [
            Span(phase, round(max(began - now, -seconds), 3), round(ended - now, 3))
            for phase, began, ended in self._phases.get(model, ())
            if ended > now - seconds
        ]

    def lanes(self, seconds: float) -> dict[str, list[Span]]:
        """Give the spans of the last `seconds` for each model that was not stopped throughout."""
        now = monotonic()
        lanes = {}
        for model, marks in sorted(self._marks.items()):
            spans = []
            for (doing, began), (_, ended) in pairwise([*marks, ("", now)]):
                if doing and ended > now - seconds:
                    start = max(began - now, -seconds)
                    spans.append(Span(doing, round(start, 3), round(ended - now, 3)))
            if spans:
                lanes[model] = spans
        return lanes

    def share_lost(self, seconds: float) -> float:
        """Give the share that went to loading, of the time that models spent loading or serving.

        A model's first load is left out, since no scheduler could have saved it.
        """
        now = monotonic()
        spent: defaultdict[str, float] = defaultdict(float)
        for model, marks in self._marks.items():
            first_load = ("loading", self._first_load_began.get(model))
            for (doing, began), (_, ended) in pairwise([*marks, ("", now)]):
                if ended > now - seconds and (doing, began) != first_load:
                    spent[doing] += ended - max(began, now - seconds)
        busy = spent["loading"] + spent["serving"]
        if not busy:
            return 0.0
        return spent["loading"] / busy
