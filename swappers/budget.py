"""Eviction by memory: the cheapest set of models whose going makes room."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from swappers.base import Resident, Running, Swapper

Memory = Mapping[str, float]
"""An amount for each device."""
Site = tuple[str, ...]
"""Where one engine runs: some GPUs, or a node."""
Needs = Callable[[str], Sequence[Memory]]
"""This lists a model's possible placements. It lists none if nobody knows what the model needs."""

_UNMEASURED_LOAD_TIME = 10.0
_RECENT = 60.0
"""A model that has been idle for this many seconds is half as likely to be wanted again."""
_NO_LONGER_IN_USE = 900.0
"""No other model runs slowly for the sake of one that has been idle for so many seconds."""
_SEARCH_STEPS = 2000


class Placement(dict[str, float]):
    """One way to run a model: the memory that it takes, and the sites where it does so."""

    def __init__(self, memory: Memory, sites: Sequence[Site] = (), handicap: float = 0) -> None:
        super().__init__(memory)
        self.sites = tuple(sites)
        """The site of each instance."""
        self.handicap = handicap
        """If this is set, the model runs slowly here, and does so only to save a longer reload."""


class _Cost(NamedTuple):
    """What some evictions cost. One busy model outweighs any expected time for reloads."""

    busy: int = 0
    seconds: float = 0.0

    def plus(self, other: "_Cost") -> "_Cost":
        return _Cost(self.busy + other.busy, self.seconds + other.seconds)


class _Candidate(NamedTuple):
    """A model that could be evicted, and the memory that this would free."""

    cost: _Cost
    model: str
    memory: Memory


class _Plan(NamedTuple):
    """One placement of a model, and the evictions that make room for it."""

    placement: Memory
    shortage: Memory
    """What is short if nothing is evicted."""
    evict: list[str]
    cost: _Cost
    unmet: Memory
    """What is still short after the evictions."""


class BudgetSwapper(Swapper):
    """Lets models run together while they fit in the devices' memory, and evicts the cheapest."""

    def __init__(
        self,
        devices: Memory,
        needs: Needs,
        pinned: Collection[str] = (),
        elsewhere: Memory | None = None,
    ) -> None:
        """Take the sizes of this machine's `devices`, and of other machines' in `elsewhere`.

        `elsewhere` and `needs` may change between calls. A `pinned` model is never evicted.
        """
        self._local = devices
        self._elsewhere = {} if elsewhere is None else elsewhere
        self._needs = needs
        self._pinned = pinned

    def eviction_for(self, target: str, running: Running) -> list[str]:
        return self._plan(target, running).evict

    def place(self, target: str, running: Running) -> Memory:
        """Give the placement of `target` that `eviction_for` makes room for."""
        return self._plan(target, running).placement

    def fits(self, target: str, running: Running) -> bool:
        """Whether there is room for `target` with no eviction."""
        return not self._plan(target, running).shortage

    def explain(self, target: str, running: Running) -> str:
        """Say where `target` would run, and what the budget lacks for that."""
        plan = self._plan(target, running)
        if not self._needs(target):
            return f"the budget does not know what {target} needs, so it runs alone"
        where = ""
        if isinstance(plan.placement, Placement) and plan.placement.sites:
            where = " on " + " and ".join("+".join(site) for site in plan.placement.sites)
        if not plan.shortage and _handicap_of(plan.placement):
            return "it fits in the budget if it runs more slowly, which costs less than an eviction"
        if not plan.shortage:
            return f"it fits in the budget{where}"
        lacks = ", ".join(f"{amount_text(n)} of {device}" for device, n in plan.shortage.items())
        if where:
            lacks += f" to run it{where}"
        remedy = "all that can go is not enough" if plan.unmet else "this frees it cheapest"
        return f"the budget lacks {lacks}, and {remedy}"

    def sleepers_to_stop(self, target: str, running: Running, sleepers: Running) -> list[str]:
        """Name the sleepers whose memory `target` needs, those idle for longest first."""
        held = list(self._holdings(target, running).values())
        held += [record.memory for record in sleepers.values()]
        shortages = [self._shortage(need, held) for need in self._placements(target, running)]
        shortage = min(shortages, key=lambda amounts: sum(amounts.values()))
        to_stop = []
        for model in sorted(sleepers, key=lambda model: -sleepers[model].idle_for):
            if _helps(sleepers[model].memory, shortage):
                to_stop.append(model)
                shortage = _less(shortage, sleepers[model].memory)
        return to_stop

    def _plan(self, target: str, running: Running) -> _Plan:
        """Choose the placement of `target` whose evictions are enough and cost least.

        One with a handicap is chosen only if it fits, and saves a reload that takes longer.
        """
        held = self._holdings(target, running)
        candidates = sorted(
            _Candidate(_cost_of(running[model]), model, memory)
            for model, memory in held.items()
            if model not in self._pinned
        )
        options = [
            (placement, self._shortage(placement, held.values()))
            for placement in self._placements(target, running)
        ]
        # If some placement needs no eviction, no evictions are searched for the others.
        usual = [option for option in options if not _handicap_of(option[0])] or options
        fitting = [(placement, shortage) for placement, shortage in usual if not shortage]
        plans = [
            _cheapest(placement, shortage, candidates) for placement, shortage in fitting or usual
        ]
        best = min(plans, key=lambda plan: (bool(plan.unmet), plan.cost, self._misfit(plan, held)))
        reload_time = sum(_reload_time_of(running[model]) for model in best.evict)
        if best.unmet or best.cost.busy:
            reload_time = math.inf
        for placement, shortage in options:
            if not shortage and 0 < _handicap_of(placement) < reload_time:
                return _cheapest(placement, shortage, candidates)
        return best

    def _misfit(self, plan: _Plan, held: Mapping[str, Memory]) -> tuple[float, ...]:
        """Give the key that decides between plans of equal cost. The lowest wins.

        Instances spread out, and each goes where it leaves the least memory unused.
        """
        placement = plan.placement
        if not isinstance(placement, Placement):
            return ()
        staying: list[Memory] = [placement]
        staying += [memory for model, memory in held.items() if model not in plan.evict]
        unused = sum(
            size - sum(memory.get(device, 0) for memory in staying)
            for device, size in self._sizes(placement).items()
        )
        spread = len({part for site in placement.sites for part in site})
        return -spread, abs(unused)

    def _holdings(self, target: str, running: Running) -> dict[str, Memory]:
        """Tell what memory each running model but `target` holds, or will once it is placed."""
        others = [model for model in running if model != target]
        held = {model: running[model].memory for model in others if running[model].memory}
        for model in others:
            if model not in held:
                held[model] = self._likely_holding(model, held, running)
        return held

    def _likely_holding(self, model: str, held: Mapping[str, Memory], running: Running) -> Memory:
        """Tell what a model that has yet to be placed would hold, beside those in `held`."""
        placements = self._needs(model)
        if len(placements) > 1:
            placed = {
                other: replace(running[other], memory=memory)
                for other, memory in held.items()
                if memory
            }
            return self.place(model, placed)
        if placements:
            return next(iter(placements))
        # One of unknown size is taken to hold everything, unless it can never be evicted.
        return {} if model in self._pinned else self._local

    def _placements(self, target: str, running: Running) -> Sequence[Memory]:
        """List where `target` could run. One of unknown size takes the whole machine."""
        if target in running and running[target].memory:
            return [running[target].memory]
        return self._needs(target) or [self._local]

    def _sizes(self, need: Memory) -> Memory:
        """Give the budget of each device in `need`, leaving out those that have none."""
        sizes = {}
        for device in need:
            if size := self._local.get(device, self._elsewhere.get(device)):
                sizes[device] = size
        return sizes

    def _shortage(self, need: Memory, held: Iterable[Memory]) -> Memory:
        """Tell by how much each device is too small for `need`, beside what is `held`."""
        sizes = self._sizes(need)
        wanted = {device: need[device] for device in sizes if need[device]}
        for memory in held:
            for device in wanted.keys() & memory.keys():
                wanted[device] += memory[device]
        return _less(wanted, sizes)


def _handicap_of(placement: Memory) -> float:
    return placement.handicap if isinstance(placement, Placement) else 0


def _reload_time_of(record: Resident) -> float:
    """Give the seconds that a model takes to load, or 0 if nobody seems to want it any more."""
    if record.demand == 0 or record.idle_for > _NO_LONGER_IN_USE:
        return 0
    return record.load_time or _UNMEASURED_LOAD_TIME


def _cost_of(record: Resident) -> _Cost:
    """Give the cost of evicting a model: its load time, weighed by how likely a reload is.

    If its demand is not known, its idle time tells.
    """
    likelihood = record.demand
    if likelihood is None:
        likelihood = _RECENT / (_RECENT + record.idle_for)
    load_time = record.load_time or _UNMEASURED_LOAD_TIME
    return _Cost(int(record.busy), load_time * likelihood)


def _cheapest(placement: Memory, shortage: Memory, candidates: list[_Candidate]) -> _Plan:
    """Find the cheapest set of candidates whose eviction covers the shortage.

    The search is a branch and bound, cheapest first. With dozens of residents it settles for the
    best so far.
    """
    if not shortage:
        return _Plan(placement, shortage, [], _Cost(), {})
    helpful = [candidate for candidate in candidates if _helps(candidate.memory, shortage)]
    # What even evicting everything leaves short cannot be asked for.
    unmet = shortage
    for candidate in helpful:
        unmet = _less(unmet, candidate.memory)
        if not unmet:
            break
    best = helpful
    best_cost = _Cost(busy=len(helpful) + 1)  # Any real choice costs less.
    # An entry holds the next candidate's index, those taken, their cost, and what is still short.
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
            best = taken
            best_cost = cost
        elif index < len(helpful):
            option = helpful[index]
            stack.append((index + 1, taken, cost, lacking))
            if _helps(option.memory, lacking):
                rest = _less(lacking, option.memory)
                stack.append((index + 1, [*taken, option], cost.plus(option.cost), rest))
    return _Plan(placement, shortage, [candidate.model for candidate in best], best_cost, unmet)


def _helps(memory: Memory, shortage: Memory) -> bool:
    """Whether any of `memory` is on a device that is short."""
    return any(memory.get(device) for device in shortage)


def _less(amounts: Memory, taken: Memory) -> Memory:
    """Subtract by device, and keep what is left above zero, rounding errors aside."""
    left = {device: amount - taken.get(device, 0) for device, amount in amounts.items()}
    return {device: amount for device, amount in left.items() if amount > 1e-6}


def amount_text(amount: float) -> str:
    """Write an amount for people. A small one is a count, as of GPUs, and any other is bytes."""
    if amount < 2**20:
        return f"{amount:g}"
    if amount >= 2**30:
        return f"{amount / 2**30:.1f} GiB"
    return f"{amount / 2**20:.0f} MiB"
