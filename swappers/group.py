"""Eviction by groups of models."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from swappers.base import Running, Swapper


@dataclass(frozen=True, eq=False)
class Group:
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
    def __init__(self, groups: Iterable[Group] = ()) -> None:
        self._groups = {member: group for group in groups for member in group.members}

    def eviction_for(self, target: str, running: Running) -> list[str]:
        return [model for model in running if self._rule_against(model, target)]

    def explain(self, target: str, running: Running) -> str:
        rules = {rule for model in running if (rule := self._rule_against(model, target))}
        reason = " and ".join(sorted(rules)) or "conflicts with nothing that is running"
        return f'group "{self._group_of(target).name}" {reason}'

    def _rule_against(self, model: str, target: str) -> str | None:
        if model == target:
            return None
        theirs, ours = self._group_of(model), self._group_of(target)
        if theirs is ours:
            return "runs one member at a time" if ours.swap else None
        return "is exclusive" if ours.exclusive and not theirs.persistent else None

    def _group_of(self, model: str) -> Group:
        return self._groups.get(model, DEFAULT_GROUP)
