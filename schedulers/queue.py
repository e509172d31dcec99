"""Waiting requests, kept so that no operation looks at more than one of them per priority."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, KeysView
from itertools import takewhile

from schedulers.contract import HandlerReq

_Line = dict[int, OrderedDict[HandlerReq, None]]
"""One model's requests by priority, oldest first."""


def rank(req: HandlerReq) -> tuple[int, float]:
    """Give the key that sorts requests by priority, highest first, and then by arrival."""
    return -req.priority, req.arrival


class Lines(ABC):
    """One line for each model, ordered by priority and then by arrival."""

    @property
    @abstractmethod
    def models(self) -> KeysView[str]:
        """The models for which any request waits."""

    @abstractmethod
    def _line(self, model: str) -> _Line: ...

    def __iter__(self) -> Iterator[HandlerReq]:
        for model in self.models:
            for level in self._line(model).values():
                yield from level

    def __contains__(self, req: HandlerReq) -> bool:
        return req in self._line(req.model).get(req.priority, ())

    def __len__(self) -> int:
        return sum(map(self.depth, self.models))

    def depth(self, model: str) -> int:
        """Count the requests that wait for `model`."""
        return sum(map(len, self._line(model).values()))

    def levels(self, model: str) -> list[Iterable[HandlerReq]]:
        """Group a model's requests by priority, highest first."""
        return [level for _, level in sorted(self._line(model).items(), reverse=True)]

    def fronts(self, model: str) -> list[HandlerReq]:
        """List a model's oldest request of each priority."""
        return [next(iter(level)) for level in self._line(model).values()]

    def head(self, model: str) -> HandlerReq:
        """Give the first request in a model's line, which must not be empty."""
        line = self._line(model)
        return next(iter(line[max(line)]))


class Queue(Lines):
    """All the waiting requests."""

    def __init__(self, requests: Iterable[HandlerReq] = ()) -> None:
        self._lines: dict[str, _Line] = {}
        self._slotless: dict[str, _Line] = {}
        """The requests that take no slot stand in these lines too."""
        self.size = 0
        for req in requests:
            self.add(req)

    @property
    def models(self) -> KeysView[str]:
        return self._lines.keys()

    def add(self, req: HandlerReq) -> None:
        """Put a request into its line by its arrival, so one that is sent again keeps its place."""
        _insert(self._lines, req)
        if req.size is None:
            _insert(self._slotless, req)
        self.size += 1

    def remove(self, req: HandlerReq) -> None:
        _delete(self._lines, req)
        if req.size is None:
            _delete(self._slotless, req)
        self.size -= 1

    def take(self, model: str) -> list[HandlerReq]:
        """Remove a model's whole line, and give its requests."""
        taken = [req for level in self._lines.pop(model, {}).values() for req in level]
        self._slotless.pop(model, None)
        self.size -= len(taken)
        return taken

    def is_behind_another(self, req: HandlerReq) -> bool:
        """Whether a request waits, and an older one of its own model and priority does too."""
        return req in self and req not in self.fronts(req.model)

    def first_slotless(self, model: str) -> HandlerReq | None:
        """Find the model's first request that takes no slot, and so need not wait for one."""
        line = self._slotless.get(model)
        if not line:
            return None
        return next(iter(line[max(line)]))

    def _line(self, model: str) -> _Line:
        return self._lines.get(model, {})


def _insert(lines: dict[str, _Line], req: HandlerReq) -> None:
    """Put a request into its model's line, among those of its priority and by its arrival."""
    level = lines.setdefault(req.model, {}).setdefault(req.priority, OrderedDict())
    later = list(takewhile(lambda other: other.arrival > req.arrival, reversed(level)))
    level[req] = None
    for other in reversed(later):
        level.move_to_end(other)


def _delete(lines: dict[str, _Line], req: HandlerReq) -> None:
    """Take a request out of its model's line, and drop whatever that leaves empty."""
    line = lines[req.model]
    del line[req.priority][req]
    if not line[req.priority]:
        del line[req.priority]
    if not line:
        del lines[req.model]


class QueueView(Lines):
    """The lines of some models only. A change to it is a change to the queue."""

    def __init__(self, queue: Queue, shows: Callable[[str], bool]) -> None:
        self._queue = queue
        self._shows = shows
        self.add = queue.add
        self.remove = queue.remove

    @property
    def models(self) -> KeysView[str]:
        return dict.fromkeys(filter(self._shows, self._queue.models)).keys()

    @property
    def size(self) -> int:
        return len(self)

    def take(self, model: str) -> list[HandlerReq]:
        return self._queue.take(model) if self._shows(model) else []

    def _line(self, model: str) -> _Line:
        return self._queue._line(model) if self._shows(model) else {}
