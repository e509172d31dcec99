"""Where the scheduler's decisions meet the engines."""

from proxy.router.effects import Lease, Ticket
from proxy.router.router import Router

__all__ = ["Lease", "Router", "Ticket"]
