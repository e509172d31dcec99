"""To run a model, which others must go? Pure functions of their arguments."""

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
