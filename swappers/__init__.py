"""A swapper says which models must go so that another can run. It is a pure function."""

from swappers.base import Resident, Running, Swapper
from swappers.budget import BudgetSwapper
from swappers.group import Group, GroupSwapper
from swappers.matrix import MatrixSwapper

__all__ = [
    "BudgetSwapper",
    "Group",
    "GroupSwapper",
    "MatrixSwapper",
    "Resident",
    "Running",
    "Swapper",
]
