"""Eviction by a matrix: named sets of models that may run together.

The combinations are never expanded. Seen from the running models, most of them look alike, so
each sub-expression is reduced to the few choices that can still make a difference.
"""

from collections.abc import Iterable, Mapping

from swappers.base import Running, Swapper
from swappers.expressions import Expression

Choice = frozenset[str]
"""The running models (and the target) that one combination keeps."""


class MatrixSwapper(Swapper):
    """Picks the combination with the target whose evictions cost least."""

    def __init__(self, sets: Mapping[str, Expression], evict_costs: Mapping[str, float]) -> None:
        self._sets = sets
        self._costs = evict_costs

    def eviction_for(self, target: str, running: Running) -> list[str]:
        _, kept = self._best_set(target, running)
        return [model for model in running if model not in kept]

    def explain(self, target: str, running: Running) -> str:
        name, kept = self._best_set(target, running)
        if name is None:
            return f"{target} is in no set of the matrix, so it runs alone"
        cost = self._cost(running.keys() - kept)
        return f'matrix set "{name}" is the cheapest that holds {target} (cost {cost:g})'

    def _best_set(self, target: str, running: Running) -> tuple[str | None, Choice]:
        """Find the set that keeps most beside `target`, and give its name and what it keeps.

        The name is None if `target` is in no set.
        """
        relevant = frozenset([target, *running])
        candidates = []
        for name, expression in self._sets.items():
            if target in expression.models:
                decisive = expression.repeated | {target}
                choices = self._choices(expression, relevant, decisive, solved={})
                candidates += [(name, choice) for choice in choices if target in choice]
        if not candidates:
            return None, frozenset([target])
        return max(candidates, key=lambda candidate: self._cost(candidate[1]))

    def _choices(
        self,
        expression: Expression,
        relevant: Choice,
        decisive: Choice,
        solved: dict[Expression, list[Choice]],
    ) -> list[Choice]:
        """List the best combinations of the `relevant` models that an expression allows.

        Choices that differ in a `decisive` model cannot be compared yet. Those are the target and
        the models that another part may keep too. `solved` caches the sub-expressions' results.
        """
        present = expression.models & relevant
        if not present or not expression.parts:
            return [present]
        if expression not in solved:
            parts = [self._choices(part, relevant, decisive, solved) for part in expression.parts]
            if expression.together:
                choices = parts[0]
                for part in parts[1:]:
                    choices = self._best_of((a | b for a in choices for b in part), decisive)
            else:
                choices = self._best_of((choice for part in parts for choice in part), decisive)
            solved[expression] = choices
        return solved[expression]

    def _best_of(self, choices: Iterable[Choice], decisive: Choice) -> list[Choice]:
        """Of the choices that agree on the decisive models, keep only the one that keeps most."""
        best: dict[Choice, Choice] = {}
        for choice in choices:
            key = choice & decisive
            if key not in best or self._cost(choice) > self._cost(best[key]):
                best.pop(key, None)  # Order settles ties, so the winner takes its own place.
                best[key] = choice
        return list(best.values())

    def _cost(self, models: Iterable[str]) -> float:
        """Add up what it costs to evict these models."""
        return sum(self._costs.get(model, 1) for model in models)
