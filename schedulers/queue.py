"""Waiting requests, kept so that no operation looks at more than one of them per priority."""

from collections import OrderedDict
from collections.abc import Iterator, KeysView

from schedulers.contract import HandlerReq


def rank(req: HandlerReq) -> tuple[int, float]:
    return -req.priority, req.arrival


class Queue:
    """One line for each model, ordered by priority and then by arrival."""

    def __init__(self) -> None:
        self._lines: dict[str, dict[int, OrderedDict[HandlerReq, None]]] = {}
        self.size = 0

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[HandlerReq]:
        for line in self._lines.values():
            for level in line.values():
                yield from level

    def __contains__(self, req: HandlerReq) -> bool:
        return req in self._lines.get(req.model, {}).get(req.priority, ())

    @property
    def models(self) -> KeysView[str]:
        return self._lines.keys()

    def depth(self, model: str) -> int:
        return sum(map(len, self._lines.get(model, {}).values()))

    def add(self, req: HandlerReq) -> None:
        self._lines.setdefault(req.model, {}).setdefault(req.priority, OrderedDict())[req] = None
        self.size += 1

    def remove(self, req: HandlerReq) -> None:
        line = self._lines[req.model]
        del line[req.priority][req]
        self.size -= 1
        if not line[req.priority]:
            del line[req.priority]
        if not line:
            del self._lines[req.model]

    def fronts(self, model: str) -> list[HandlerReq]:
        """The oldest request of each priority."""
        return [next(iter(level)) for level in self._lines.get(model, {}).values()]

    def head(self, model: str) -> HandlerReq:
        return min(self.fronts(model), key=rank)

    def take(self, model: str) -> list[HandlerReq]:
        """Remove a model's whole line."""
        taken = [req for level in self._lines.pop(model, {}).values() for req in level]
        self.size -= len(taken)
        return taken
