"""All that has been learnt from the traffic, and the plain data in which it outlasts a restart."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from schedulers.demand import Demand
from schedulers.habits import Habits
from schedulers.successions import Next, Successions


@dataclass
class Learnt:
    demand: defaultdict[str, Demand] = field(default_factory=lambda: defaultdict(Demand))
    habits: defaultdict[str, Habits] = field(default_factory=lambda: defaultdict(Habits))
    after: defaultdict[str, Successions] = field(default_factory=lambda: defaultdict(Successions))
    dismissed: set[str] = field(default_factory=set)
    """Unloaded by an operator or a time limit, and not asked for since."""

    def export(self, models: Collection[str], now: float) -> dict[str, dict[str, Any]]:
        """By model. Times are given as ages, since the clock begins anew with each start."""
        return {
            model: {
                "counts": list(demand.counts),
                "age": now - demand.at,
                "swap_cost": self.habits[model].swap_cost,
                "spell": self.habits[model].spell,
                "gaps": [gap if gap < math.inf else None for gap in self.habits[model].gaps],
                "after": [list(found) for found in self.after[model].seen],
                "dismissed": model in self.dismissed,
            }
            for model, demand in self.demand.items()
            if model in models and demand.at > -math.inf
        }

    def restore(self, model: str, data: Mapping[str, Any], exported_at: float) -> None:
        self.demand[model] = Demand(list(data["counts"]), exported_at - data["age"])
        habits = self.habits[model] = Habits(data["swap_cost"], data["spell"])
        habits.gaps.extend(math.inf if gap is None else gap for gap in data["gaps"])
        self.after[model].seen.extend(Next(*found) for found in data["after"])
        self.dismissed |= {model} if data["dismissed"] else set()
