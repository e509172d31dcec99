"""A scheduler decides whether a request is served, joins a load, queues or causes a swap.

Events go in, and `Effects` calls come out.
"""

from schedulers.adaptive import AdaptiveScheduler
from schedulers.base import Scheduler
from schedulers.board import Board
from schedulers.contract import (
    BACKGROUND,
    Decision,
    Effects,
    HandlerReq,
    ModelState,
    Refusal,
    RefusalKind,
    Settings,
)
from schedulers.fifo import FifoScheduler

__all__ = [
    "BACKGROUND",
    "AdaptiveScheduler",
    "Board",
    "Decision",
    "Effects",
    "FifoScheduler",
    "HandlerReq",
    "ModelState",
    "Refusal",
    "RefusalKind",
    "Scheduler",
    "Settings",
]
