"""Where the scheduler's decisions meet the engines."""

from proxy.router.router import Router
from proxy.router.ticket import Kind, Ticket

__all__ = ["Kind", "Router", "Ticket"]
