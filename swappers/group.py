"""Eviction by groups of models."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from swappers.base import Running, Swapper


@dataclass(frozen=True, eq=False)
class Group:
    """Some models, and the rules for running them beside each other and beside the rest."""

    name: str
    members: Collection[str] = ()
    swap: bool = True
    """Its members run one at a time."""
    exclusive: bool = True
    """Running a member evicts the other groups."""
    persistent: bool = False
    """Other groups cannot evict it."""


DEFAULT_GROUP = Group("(default)")


class GroupSwapper(Swapper):
    """Evicts by the rules of the target's group. Models in no group run one at a time."""

    def __init__(self, groups: Iterable[Group] = ()) -> None:
        self._groups = {member: group for group in groups for member in group.members}

    def eviction_for(self, target: str, running: Running) -> list[str]:
        return [model for model in running if self._rule_against(model, target)]

    def explain(self, target: str, running: Running) -> str:
        rules = set()
        for model in running:
            if rule := self._rule_against(model, target):
                rules.add(rule)
        reason = " and ".join(sorted(rules)) or "conflicts with nothing that is running"
        return f'group "{self._group_of(target).name}" {reason}'

    def _rule_against(self, model: str, target: str) -> str | None:
        """Say which rule of the target's group evicts `model`, or give None if it may stay."""
        if model == target:
            return None
        model_group = self._group_of(model)
        target_group = self._group_of(target)
        if model_group is target_group:
            if target_group.swap:
                return "runs one member at a time"
        elif target_group.exclusive and not model_group.persistent:
            return "is exclusive"
        return None

    def _group_of(self, model: str) -> Group:
        return self._groups.get(model, DEFAULT_GROUP)
