"""Eviction by memory: the cheapest set of models whose going makes room."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from swappers.base import Resident, Running, Swapper

Memory = Mapping[str, float]
Site = tuple[str, ...]
"""Where one engine runs: some GPUs, or a node."""
Needs = Callable[[str], Sequence[Memory]]
"""The ways in which a model could be placed. None at all: nobody knows what it needs."""

_UNMEASURED_LOAD_TIME = 10.0
_RECENT = 60.0
_SEARCH_STEPS = 2000


class Placement(dict[str, float]):
    """One way to run a model: the memory that it takes, and the sites where it does so."""

    def __init__(self, memory: Memory, sites: Sequence[Site] = ()) -> None:
        super().__init__(memory)
        self.sites = tuple(sites)
        """One for each instance."""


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
    way: Memory
    shortage: Memory
    evict: list[str]
    cost: _Cost
    unmet: Memory
    """What is short even so."""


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

    def place(self, target: str, running: Running) -> Memory:
        """The way to run `target` that `eviction_for` makes room for."""
        return self._plan(target, running).way

    def fits(self, target: str, running: Running) -> bool:
        """Whether there is room for it with no eviction."""
        return not self._plan(target, running).shortage

    def explain(self, target: str, running: Running) -> str:
        plan = self._plan(target, running)
        if not self._needs(target):
            return f"the budget does not know what {target} needs, so it runs alone"
        sites = plan.way.sites if isinstance(plan.way, Placement) else ()
        where = f" on {' and '.join('+'.join(site) for site in sites)}" if sites else ""
        if not plan.shortage:
            return f"it fits in the budget{where}"
        lacks = ", ".join(f"{amount_text(n)} of {device}" for device, n in plan.shortage.items())
        remedy = "all that can go is not enough" if plan.unmet else "this frees it cheapest"
        return f"the budget lacks {lacks}{where and ' to run it' + where}, and {remedy}"

    def sleepers_to_stop(self, target: str, running: Running, sleepers: Running) -> list[str]:
        held = [*self._holdings(target, running).values()]
        held += [record.memory for record in sleepers.values()]
        shortages = (self._shortage(need, held) for need in self._ways(target, running))
        shortage, stop = min(shortages, key=lambda short: sum(short.values())), []
        for model in sorted(sleepers, key=lambda model: -sleepers[model].idle_for):
            if _helps(sleepers[model].memory, shortage):
                stop.append(model)
                shortage = _less(shortage, sleepers[model].memory)
        return stop

    def _plan(self, target: str, running: Running) -> _Plan:
        held = self._holdings(target, running)
        candidates = sorted(
            _Candidate(_cost_of(running[model]), model, memory)
            for model, memory in held.items()
            if model not in self._pinned
        )
        shortages = [
            (way, self._shortage(way, held.values())) for way in self._ways(target, running)
        ]
        # Where some way needs no eviction, the search for the others' can be spared.
        shortages = [pair for pair in shortages if not pair[1]] or shortages
        plans = (_cheapest(way, shortage, candidates) for way, shortage in shortages)
        return min(plans, key=lambda p: (bool(p.unmet), p.cost, self._fit(p, held)))

    def _fit(self, plan: _Plan, held: Mapping[str, Memory]) -> tuple[float, ...]:
        """Instances spread out, and each goes where it leaves the least room unused."""
        if not isinstance(way := plan.way, Placement):
            return ()
        staying = [way, *(memory for model, memory in held.items() if model not in plan.evict)]
        unused = sum(
            size - sum(memory.get(device, 0) for memory in staying)
            for device, size in self._room(way).items()
        )
        return -len({part for site in way.sites for part in site}), abs(unused)

    def _holdings(self, target: str, running: Running) -> dict[str, Memory]:
        """One that has yet to be placed is put where it would go."""
        held = {m: record.memory for m, record in running.items() if m != target and record.memory}
        for model in running:
            if model != target and model not in held:
                ways = self._needs(model)
                if len(ways) > 1:
                    placed = {m: replace(running[m], memory=n) for m, n in held.items() if n}
                    ways = [self.place(model, placed)]
                # One of unknown size is taken to hold everything, unless it can never be evicted.
                held[model] = next(iter(ways), {} if model in self._pinned else self._local)
        return held

    def _ways(self, target: str, running: Running) -> Sequence[Memory]:
        if target in running and running[target].memory:
            return [running[target].memory]
        return self._needs(target) or [self._local]

    def _room(self, need: Memory) -> Memory:
        return {d: size for d in need if (size := self._local.get(d, self._elsewhere.get(d)))}

    def _shortage(self, need: Memory, held: Iterable[Memory]) -> Memory:
        room = self._room(need)
        shortage = {device: need[device] for device in room if need[device]}
        for memory in held:
            for device in shortage.keys() & memory.keys():
                shortage[device] += memory[device]
        return _less(shortage, room)


def _cost_of(record: Resident) -> _Cost:
    """Its reload time, weighed by how likely a reload is. With no `demand`, idle time tells."""
    likelihood = record.demand
    if likelihood is None:
        likelihood = _RECENT / (_RECENT + record.idle_for)
    return _Cost(int(record.busy), (record.load_time or _UNMEASURED_LOAD_TIME) * likelihood)


def _cheapest(way: Memory, shortage: Memory, candidates: list[_Candidate]) -> _Plan:
    """Branch and bound, cheapest first. With dozens of residents it settles for the best so far."""
    if not shortage:
        return _Plan(way, shortage, [], _Cost(), {})
    helpful = [candidate for candidate in candidates if _helps(candidate.memory, shortage)]
    # What even evicting everything leaves short cannot be asked for.
    unmet = shortage
    for candidate in helpful:
        if not (unmet := _less(unmet, candidate.memory)):
            break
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
    return _Plan(way, shortage, [candidate.model for candidate in best], best_cost, unmet)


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
