"""This request: serve, join, queue or swap? Events in, `Effects` calls out."""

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
