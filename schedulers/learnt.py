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
    """What the traffic has shown about each model."""

    demand: defaultdict[str, Demand] = field(default_factory=lambda: defaultdict(Demand))
    habits: defaultdict[str, Habits] = field(default_factory=lambda: defaultdict(Habits))
    after: defaultdict[str, Successions] = field(default_factory=lambda: defaultdict(Successions))
    """What has been asked for next, after each model's answers."""
    dismissed: set[str] = field(default_factory=set)
    """The models that an operator or a time limit unloaded, and nobody has asked for since."""

    def export(self, models: Collection[str], now: float) -> dict[str, dict[str, Any]]:
        """Give what is known of each of `models` as data for JSON.

        Times are given as ages, since the clock begins anew with each start.
        """
        return {
            model: {
                "counts": list(demand.counts),
                "age": now - demand.at,
                "swap_cost": self.habits[model].swap_cost,
                "spell": self.habits[model].spell,
                "gaps": [gap if gap < math.inf else None for gap in self.habits[model].gaps],
                "after": [list(successor) for successor in self.after[model].seen],
                "dismissed": model in self.dismissed,
            }
            for model, demand in self.demand.items()
            if model in models and demand.at > -math.inf
        }

    def restore(self, model: str, data: Mapping[str, Any], exported_at: float) -> None:
        """Take back one model's data from `export`. `exported_at` is a time on today's clock."""
        self.demand[model] = Demand(list(data["counts"]), exported_at - data["age"])
        habits = Habits(data["swap_cost"], data["spell"])
        self.habits[model] = habits
        habits.gaps.extend(math.inf if gap is None else gap for gap in data["gaps"])
        self.after[model].seen.extend(Next(*successor) for successor in data["after"])
        if data["dismissed"]:
            self.dismissed.add(model)
