"""Eviction by memory: the cheapest set of models whose going makes room."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from swappers.base import Resident, Running, Swapper

Memory = Mapping[str, float]
Needs = Callable[[str], Sequence[Memory]]
"""The ways in which a model could be placed. None at all: nobody knows what it needs."""

_UNMEASURED_LOAD_TIME = 10.0
_RECENT = 60.0
_SEARCH_STEPS = 2000


class _Cost(NamedTuple):
    busy: int = 0
    seconds: float = 0.0

    def plus(self, other: "_Cost") -> "_Cost":
        return _Cost(self.busy + other.busy, self.seconds + other.seconds)


class _Candidate(NamedTuple):
    cost: _Cost
    model: str
    memory: Memory


class _Plan(NamedTuple):
    falls_short: bool
    cost: _Cost
    evict: list[str]
    shortage: Memory


class BudgetSwapper(Swapper):
    def __init__(
        self,
        devices: Memory,
        needs: Needs,
        pinned: Collection[str] = (),
        elsewhere: Memory | None = None,
    ) -> None:
        """`elsewhere` has other machines' devices. It and `needs` may change between calls."""
        self._local = devices
        self._elsewhere = {} if elsewhere is None else elsewhere
        self._needs = needs
        self._pinned = pinned

    def eviction_for(self, target: str, running: Running) -> list[str]:
        return self._plan(target, running).evict

    def explain(self, target: str, running: Running) -> str:
        plan = self._plan(target, running)
        if not self._needs(target):
            return f"the budget does not know what {target} needs, so it runs alone"
        if not plan.shortage:
            return "it fits in the budget"
        lacks = ", ".join(f"{amount_text(n)} of {device}" for device, n in plan.shortage.items())
        remedy = "all that can go is not enough" if plan.falls_short else "this frees it cheapest"
        return f"the budget lacks {lacks}, and {remedy}"

    def sleepers_to_stop(self, target: str, running: Running, sleepers: Running) -> list[str]:
        held = [self._held(model, record) for model, record in running.items() if model != target]
        held += [record.memory for record in sleepers.values()]
        shortages = (self._shortage(need, held) for need in self._ways(target, running))
        shortage, stop = min(shortages, key=lambda short: sum(short.values())), []
        for model in sorted(sleepers, key=lambda model: -sleepers[model].idle_for):
            if _helps(sleepers[model].memory, shortage):
                stop.append(model)
                shortage = _less(shortage, sleepers[model].memory)
        return stop

    def _plan(self, target: str, running: Running) -> _Plan:
        others = [
            _Candidate(_cost_of(record), model, self._held(model, record))
            for model, record in running.items()
            if model != target
        ]
        candidates = sorted(other for other in others if other.model not in self._pinned)
        held = [other.memory for other in others]
        plans = (
            _cheapest(self._shortage(way, held), candidates) for way in self._ways(target, running)
        )
        return min(plans, key=lambda plan: (plan.falls_short, plan.cost))

    def _ways(self, target: str, running: Running) -> Sequence[Memory]:
        if target in running and running[target].memory:
            return [self._held(target, running[target])]
        return self._needs(target) or [self._local]

    def _held(self, model: str, record: Resident) -> Memory:
        """A model of unknown size is taken to hold everything, unless it can never be evicted."""
        unknown = {} if model in self._pinned else self._local
        return record.memory or next(iter(self._needs(model)), unknown)

    def _shortage(self, need: Memory, held: Iterable[Memory]) -> Memory:
        room = {d: size for d in need if (size := self._local.get(d, self._elsewhere.get(d)))}
        shortage = {device: need[device] for device in room if need[device]}
        for memory in held:
            for device in shortage.keys() & memory.keys():
                shortage[device] += memory[device]
        return _less(shortage, room)


def _cost_of(record: Resident) -> _Cost:
    """Its reload time, weighed by how likely a reload is: the longer idle, the less."""
    likelihood = _RECENT / (_RECENT + record.idle_for)
    return _Cost(int(record.busy), (record.load_time or _UNMEASURED_LOAD_TIME) * likelihood)


def _cheapest(shortage: Memory, candidates: list[_Candidate]) -> _Plan:
    """Branch and bound, cheapest first. With dozens of residents it settles for the best so far."""
    helpful = [candidate for candidate in candidates if _helps(candidate.memory, shortage)]
    # What even evicting everything leaves short cannot be asked for.
    unmet = shortage
    for candidate in helpful:
        unmet = _less(unmet, candidate.memory)
    best, best_cost = helpful, _Cost(len(helpful) + 1)
    stack: list[tuple[int, list[_Candidate], _Cost, Memory]] = [
        (0, [], _Cost(), _less(shortage, unmet))
    ]
    for _ in range(_SEARCH_STEPS + 2 * len(helpful)):
        if not stack:
            break
        index, taken, cost, lacking = stack.pop()
        if cost >= best_cost:
            continue
        if not lacking:
            best, best_cost = taken, cost
        elif index < len(helpful):
            option = helpful[index]
            stack.append((index + 1, taken, cost, lacking))
            if _helps(option.memory, lacking):
                rest = _less(lacking, option.memory)
                stack.append((index + 1, [*taken, option], cost.plus(option.cost), rest))
    return _Plan(bool(unmet), best_cost, [candidate.model for candidate in best], shortage)


def _helps(memory: Memory, shortage: Memory) -> bool:
    return any(memory.get(device) for device in shortage)


def _less(amounts: Memory, taken: Memory) -> Memory:
    """What is left above zero, rounding errors aside."""
    left = {device: amount - taken.get(device, 0) for device, amount in amounts.items()}
    return {device: amount for device, amount in left.items() if amount > 1e-6}


def amount_text(amount: float) -> str:
    """Small amounts are counts, such as GPUs; all others are bytes."""
    if amount < 2**20:
        return f"{amount:g}"
    return f"{amount / 2**30:.1f} GiB" if amount >= 2**30 else f"{amount / 2**20:.0f} MiB"
