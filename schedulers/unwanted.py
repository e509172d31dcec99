"""Loads that nobody waits for: a guess, a load whose clients have left, and a load for a job.

Such a load runs on, since it may yet be of use, until a live request needs its memory. Then it is
called off, and the request waits only for its engine to stop.
"""

from dataclasses import dataclass, field

_MOST_IN_A_ROW = 2
_REMEMBERED_FOR = 300.0


@dataclass
class CalledOff:
    """The loads that were called off lately.

    A client whose time-out is shorter than a load hangs up and asks again. If every such load were
    called off, that client would never be served.
    """

    _times: dict[str, list[float]] = field(default_factory=dict)

    def note(self, model: str, now: float) -> None:
        """Remember that a load of `model` was called off after its client had hung up."""
        times = [*self._times.get(model, ()), now]
        self._times[model] = times[-_MOST_IN_A_ROW:]

    def forget(self, model: str) -> None:
        self._times.pop(model, None)

    def must_finish(self, model: str, load_began: float) -> bool:
        """Whether a model's load runs to its end, because the ones before it were called off."""
        times = self._times.get(model, [])
        return len(times) == _MOST_IN_A_ROW and load_began < times[-1] + _REMEMBERED_FOR
